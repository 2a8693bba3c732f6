"""Reading MetaImage, pictures and DICOM without a place for each slice, through ITK."""

from __future__ import annotations

import locale
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from femopt.io.headers import LPS_TO_RAS, Decoded, check_size, millimeters_in
from femopt.io.pictures import PICTURE_SUFFIXES, as_gray, first_channel, is_for_display
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError

# MetaImage's, which ITK ignores.
_UNIT_FIELD = re.compile(rb"^DistanceUnits *=(.*)$", re.MULTILINE)
_THREE_CHANNELS = re.compile(rb"^ElementNumberOfChannels *= *[23]\s*$", re.MULTILINE)
_META_SUFFIXES = (".mha", ".mhd")
SUFFIXES = (*_META_SUFFIXES, ".dcm", *PICTURE_SUFFIXES)
# ITK picks some readers by a lower-case suffix only.
_READERS = {
    **dict.fromkeys(_META_SUFFIXES, "MetaImageIO"),
    **dict.fromkeys((".jpg", ".jpeg"), "JPEGImageIO"),
    ".png": "PNGImageIO",
}
_RAS_TO_LPS = np.diag([*LPS_TO_RAS, 1.0])


@contextmanager
def contained() -> Iterator[None]:
    """ITK's readers print beside the errors that they raise, and reset the process's locale."""
    earlier, errors = locale.setlocale(locale.LC_ALL), os.dup(2)
    try:
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(errors, 2)
        os.close(errors)
        locale.setlocale(locale.LC_ALL, earlier)


def intent_of(path: Path) -> str | None:
    is_vector = path.suffix.lower() in _META_SUFFIXES and _THREE_CHANNELS.search(_header(path))
    return "vector" if is_vector else None


@contained()
def placement(path: Path) -> Array | None:
    """The affine to RAS by which ITK places a volume, if it opens it at all."""
    try:
        return _affine(_opened(path))
    except RuntimeError:
        return None


@contained()
def decode_itk(path: Path, kind: str = "") -> Decoded:
    # ITK does not know gray with transparency.
    if (gray := first_channel(path, ("LA",))) is not None:
        return Decoded(gray, _RAS_TO_LPS.copy())
    reader = _opened(path, kind or _READERS.get(path.suffix.lower(), ""))
    check_size(path, reader.GetSize())
    image = reader.Execute()
    array, affine = from_itk(image)
    if path.suffix.lower() in PICTURE_SUFFIXES:
        if image.GetNumberOfComponentsPerPixel() > 1:
            array = as_gray(array).reshape(image.GetSize())
        if is_for_display(pixel := np.array(image.GetSpacing()[:2])):
            affine[:, :2] /= pixel
    if reader.GetImageIO() == "MetaImageIO":
        affine[:3] *= _stated_unit(path)
    return Decoded(array, affine, image.GetSpacing()[3] if image.GetDimension() > 3 else None)


def _opened(path: Path | str, kind: str = "") -> Any:
    """A reader that has read the header. Without a `kind`, ITK chooses one."""
    import SimpleITK as itk

    reader = itk.ImageFileReader()
    reader.SetFileName(str(path))
    reader.SetImageIO(kind)
    reader.ReadImageInformation()
    return reader


def _header(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(2**16).split(b"\nElementDataFile")[0]


def _stated_unit(path: Path) -> float:
    stated = b"".join(_UNIT_FIELD.findall(_header(path))[:1]).decode(errors="replace").strip("? \r")
    if (size := millimeters_in(stated or "mm")) is None:
        raise InputError(f"{path}: the unit {stated} is not one of m, cm, mm and um")
    return size


@contained()
def decode_itk_series(folder: Path) -> Decoded:
    import SimpleITK as itk

    itk.ProcessObject.SetGlobalWarningDisplay(False)
    series = itk.ImageSeriesReader.GetGDCMSeriesIDs(str(folder))
    if len(series) != 1:
        raise InputError(
            f"{folder}: a folder must hold one DICOM series, and this holds {len(series)}"
        )
    files = itk.ImageSeriesReader.GetGDCMSeriesFileNames(str(folder), series[0])
    first = itk.ReadImage(files[0])
    # ITK would give all slices the first one's type, which need not hold their values.
    kind = itk.sitkFloat32 if first.GetNumberOfComponentsPerPixel() == 1 else first.GetPixelID()
    array, affine = from_itk(itk.ReadImage(files, kind))
    if len(files) == 1:
        return Decoded(array, affine)
    origins = [_RAS_TO_LPS[:3, :3] @ _opened(file).GetOrigin() for file in files]
    steps = np.diff(origins, axis=0)
    # The mean step also carries a tilted gantry's shear, which ITK drops.
    affine[:3, 2] = steps.mean(axis=0)
    if np.abs(steps - affine[:3, 2]).max() >= 0.05 * np.linalg.norm(affine[:3, 2]):
        raise InputError(
            f"{folder}: the slices are not evenly spaced; one is missing, or they are "
            "several frames"
        )
    return Decoded(array, affine)


def from_itk(image: Any) -> tuple[Array, Array]:
    import SimpleITK as itk

    dim = image.GetDimension()
    array = itk.GetArrayFromImage(image)
    array = array.transpose(*reversed(range(dim)), *range(dim, array.ndim))
    if dim == 2 and array.ndim > 2:
        array = array[:, :, None]
    return array, _affine(image)


def _affine(image: Any) -> Array:
    dim = image.GetDimension()
    space, affine = min(dim, 3), np.eye(4)
    affine[:space, :space] = (np.reshape(image.GetDirection(), (dim, dim)) * image.GetSpacing())[
        :space, :space
    ]
    affine[:space, 3] = image.GetOrigin()[:space]
    return _RAS_TO_LPS @ affine
