"""Decoding image files into an array and a 4x4 affine to RAS millimeters."""

from __future__ import annotations

import locale
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from femopt.arrays import Array
from femopt.errors import InputError
from femopt.imaging.cines import read_cines
from femopt.imaging.pictures import PICTURE_SUFFIXES, as_gray, first_channel, is_for_display
from femopt.memory import require_memory
from femopt.progress import warn

GEOMETRIES = ("affine", "voxel-size")
trusted_geometry: ContextVar[str | None] = ContextVar("trusted_geometry", default=None)
"""Which of `GEOMETRIES` decides when a header's affine and its voxel size disagree."""

_MILLIMETERS_PER_UNIT = {
    **dict.fromkeys(("m", "meter", "metre"), 1000.0),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 10.0),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1.0),
    **dict.fromkeys(("um", "µm", "μm", "micron", "micrometer", "micrometre"), 0.001),
}
# NRRD's and MetaImage's, which ITK ignores.
_UNIT_FIELD = re.compile(rb"^(?:space units:|units:|DistanceUnits *=)(.*)$", re.MULTILINE)
_HEADER_END = re.compile(rb"\n\r?\n|\nElementDataFile")
ITK_SUFFIXES = (".nrrd", ".nhdr", ".mha", ".mhd", ".dcm", *PICTURE_SUFFIXES)
_RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])


def decode(path: Path) -> tuple[Array, Array]:
    """Space is on the array's first axes, at most three; components or frames follow."""
    if not path.is_dir() and path.suffix.lower() not in ITK_SUFFIXES:
        return _decode_nibabel(path)
    with _contained():
        # ITK does not know gray with transparency.
        if (gray := first_channel(path, ("LA",))) is not None:
            return gray, _RAS_TO_LPS.copy()
        if not path.is_dir():
            return _decode_itk(path)
        try:
            return _decode_dicom(path)
        except InputError as error:
            refusal = error
    if (cines := read_cines(path)) and cines[0].times is not None:
        return cines[0].array, cines[0].affine
    raise refusal


@contextmanager
def _contained() -> Iterator[None]:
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


def _check_size(path: Path, shape: tuple[int, ...]) -> None:
    # Decoded, then held as floats.
    require_memory(
        f"{path}: its header's shape {shape}",
        "is the file damaged?",
        each_rank=12 * math.prod(map(int, shape)),
    )


def _decode_nibabel(path: Path) -> tuple[Array, Array]:
    if path.name.lower().endswith((".nii", ".nii.gz")) and not {".nii", ".NII"} & set(
        path.suffixes
    ):
        # nibabel would look for the same name with the extension in one case.
        stored = nibabel.Nifti1Image.from_file_map({"image": nibabel.FileHolder(path)}, mmap=False)
    else:
        stored = nibabel.load(path, mmap=False)
    _check_size(path, tuple(map(int, stored.shape)))
    header, affine = stored.header, np.array(stored.affine, dtype=float)
    if "sform_code" in header:
        _compare_affines(path, header)
        affine = _settle_geometry(path, header, affine)
        affine[:3] *= _MILLIMETERS_PER_UNIT.get(header.get_xyzt_units()[0], 1.0)
    if isinstance(stored, nibabel.AnalyzeImage) and not (
        header.get("sform_code") or header.get("qform_code")
    ):
        warn(
            f"{path}: the header gives no orientation; taking it as centered, "
            "left-anterior-superior"
        )
    return np.asanyarray(stored.dataobj), affine


def _compare_affines(path: Path, header: Any) -> None:
    """The qform cannot shear, so only a shift or a large turn tells them apart."""
    if not (header["sform_code"] and header["qform_code"]) or trusted_geometry.get():
        return
    with suppress(ValueError, nibabel.spatialimages.HeaderDataError):
        sform, qform = header.get_sform()[:3], header.get_qform()[:3]
        lengths = [np.linalg.norm(form[:, :3], axis=0) for form in (sform, qform)]
        turned = (sform * qform).sum(axis=0)[:3] < 0.8 * lengths[0] * lengths[1]
        shifted = np.linalg.norm((sform - qform)[:, 3]) > lengths[0].max()
        if np.allclose(lengths[0], lengths[1], rtol=0.2) and (turned.any() or shifted):
            warn(f"{path}: the sform and the qform place the image differently; taking the sform")


def _settle_geometry(path: Path, header: Any, affine: Array) -> Array:
    axes = [axis for axis, n in enumerate(header.get_data_shape()[:3]) if n > 1]
    stated, implied = np.abs(header["pixdim"][1:4][axes]), np.linalg.norm(affine[:3, axes], axis=0)
    choice = trusted_geometry.get()
    if np.allclose(stated, implied, rtol=0.01, atol=0) or not implied.all() or choice == "affine":
        return affine
    if choice is None:
        first, second = ("x".join(f"{x:.3g}" for x in sizes) for sizes in (implied, stated))
        raise InputError(
            f"{path}: the affine gives voxels of {first} but the voxel size says {second}; "
            "choose with --trust affine or --trust voxel-size"
        )
    if header["qform_code"]:
        return header.get_qform()
    affine[:3, axes] *= stated / implied
    return affine


def _decode_itk(path: Path) -> tuple[Array, Array]:
    import SimpleITK as itk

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
    _check_size(path, reader.GetSize())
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
    sizes = {_MILLIMETERS_PER_UNIT.get(name) for name in names} or {1.0}
    if len(sizes) > 1 or (size := sizes.pop()) is None:
        raise InputError(f"{path}: the units{stated.rstrip()} are not one of m, cm, mm and um")
    return size


def _decode_dicom(folder: Path) -> tuple[Array, Array]:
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
