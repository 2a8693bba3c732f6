"""Reading NRRD, MetaImage, pictures and DICOM volumes, through ITK."""

from __future__ import annotations

import locale
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from femopt.imaging.formats.headers import MILLIMETERS_PER_UNIT, check_size
from femopt.imaging.formats.pictures import PICTURE_SUFFIXES, as_gray, first_channel, is_for_display
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError

# NRRD's and MetaImage's, which ITK ignores.
_UNIT_FIELD = re.compile(rb"^(?:space units:|units:|DistanceUnits *=)(.*)$", re.MULTILINE)
_HEADER_END = re.compile(rb"\n\r?\n|\nElementDataFile")
ITK_SUFFIXES = (".nrrd", ".nhdr", ".mha", ".mhd", ".dcm", *PICTURE_SUFFIXES)
_RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])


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


def decode_itk(path: Path) -> tuple[Array, Array]:
    import SimpleITK as itk

    # ITK does not know gray with transparency.
    if (gray := first_channel(path, ("LA",))) is not None:
        return gray, _RAS_TO_LPS.copy()
    reader = itk.ImageFileReader()
    reader.SetFileName(str(path))
    # ITK picks some readers by a lower-case suffix only.
    readers = {
        ".nrrd": "NrrdImageIO",
        ".nhdr": "NrrdImageIO",
        ".mha": "MetaImageIO",
        ".mhd": "MetaImageIO",
    }
    readers |= {".jpg": "JPEGImageIO", ".jpeg": "JPEGImageIO", ".png": "PNGImageIO"}
    reader.SetImageIO(readers.get(path.suffix.lower(), ""))
    reader.ReadImageInformation()
    check_size(path, reader.GetSize())
    image = reader.Execute()
    array, affine = _from_itk(itk, image)
    if path.suffix.lower() in PICTURE_SUFFIXES:
        if image.GetNumberOfComponentsPerPixel() > 1:
            array = as_gray(array).reshape(image.GetSize())
        if is_for_display(pixel := np.array(image.GetSpacing()[:2])):
            affine[:, :2] /= pixel
    if reader.GetImageIO() in ("NrrdImageIO", "MetaImageIO"):
        affine[:3] *= _stated_unit(path)
    return array, affine


def _stated_unit(path: Path) -> float:
    """In millimeters, from a header of text."""
    with path.open("rb") as stream:
        header = _HEADER_END.split(stream.read(2**16), maxsplit=1)[0]
    stated = b" ".join(_UNIT_FIELD.findall(header)[:1]).decode(errors="replace")
    # Units of time or of components may follow those of space.
    names = [name.lower().removesuffix("s") for name in re.findall(r"[^\s\"?]+", stated)[:3]]
    sizes = {MILLIMETERS_PER_UNIT.get(name) for name in names} or {1.0}
    if len(sizes) > 1 or (size := sizes.pop()) is None:
        raise InputError(f"{path}: the units{stated.rstrip()} are not one of m, cm, mm and um")
    return size


def decode_dicom(folder: Path) -> tuple[Array, Array]:
    import SimpleITK as itk

    itk.ProcessObject.SetGlobalWarningDisplay(False)
    series = itk.ImageSeriesReader.GetGDCMSeriesIDs(str(folder))
    if len(series) != 1:
        raise InputError(
            f"{folder}: a folder must hold one DICOM series, and this holds {len(series)}"
        )
    files = itk.ImageSeriesReader.GetGDCMSeriesFileNames(str(folder), series[0])
    array, affine = _from_itk(itk, itk.ReadImage(files))
    if len(files) == 1:
        return array, affine
    origins = []
    for file in files:
        reader = itk.ImageFileReader()
        reader.SetFileName(file)
        reader.ReadImageInformation()
        origins.append(_RAS_TO_LPS[:3, :3] @ reader.GetOrigin())
    steps = np.diff(origins, axis=0)
    # The mean step also carries a tilted gantry's shear, which ITK drops.
    affine[:3, 2] = steps.mean(axis=0)
    if np.abs(steps - affine[:3, 2]).max() >= 0.05 * np.linalg.norm(affine[:3, 2]):
        raise InputError(
            f"{folder}: the slices are not evenly spaced; one is missing, or they are "
            "several frames"
        )
    return array, affine


def _from_itk(itk: Any, image: Any) -> tuple[Array, Array]:
    dim = image.GetDimension()
    space = min(dim, 3)
    array = itk.GetArrayFromImage(image)
    array = array.transpose(*reversed(range(dim)), *range(dim, array.ndim))
    if dim == 2 and array.ndim > 2:
        array = array[:, :, None]
    affine = np.eye(4)
    affine[:space, :space] = (np.reshape(image.GetDirection(), (dim, dim)) * image.GetSpacing())[
        :space, :space
    ]
    affine[:space, 3] = image.GetOrigin()[:space]
    return array, _RAS_TO_LPS @ affine
