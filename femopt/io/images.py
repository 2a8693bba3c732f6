"""Reading and writing images."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from femopt.imaging.image import Grid, Image
from femopt.io import itk, neuroimaging, nrrd
from femopt.io.dicom.stacks import is_dicom
from femopt.io.dicom.volumes import decode_dicom
from femopt.io.headers import LPS_TO_RAS, Decoded, check_size
from femopt.io.microscopy import BIG_SUFFIXES, decode_calibrated
from femopt.io.neuroimaging import GEOMETRIES
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError, reason
from femopt.runtime.files import write_whole

FilePath = str | PathLike[str]
ImageSource = Image | FilePath

_WRITABLE = (".nii", ".nii.gz", ".mgz", ".mgh", ".img", ".hdr")


def read_image(source: ImageSource, *, trust: str | None = None) -> Image:
    """Read an image file or a DICOM folder.

    Parameters
    ----------
    source : Image or path
        The file or folder, or an image of nibabel or SimpleITK. An `Image` is returned with finite
        values.
    trust : {"affine", "voxel-size"}, optional
        Which of the two decides in a header where they disagree.

    Returns
    -------
    Image
        A single slice gives a 2D image. NaN and infinity become 0, and `image_misfit` leaves
        those voxels out. Complex values stay complex.

    Examples
    --------
    >>> image = femopt.read_image("t1.nii.gz")
    """
    if is_foreign(source):
        return _finite(from_foreign(source, trust))
    image = _read_part(source, lambda _: None, trust)[0]
    if isinstance(source, Image) or image.array.shape[image.grid.dim :] != (image.grid.dim,):
        return image
    return replace(image, intent=stated_intent(source))


def read_real(source: ImageSource) -> Image:
    return _require_real(read_image(source))


def _require_real(image: Image) -> Image:
    if image.array.dtype.kind == "c":
        raise InputError(f"{image.name}: voxels of type {image.array.dtype} are not real numbers")
    return image


def read_part(
    source: ImageSource, part: Callable[[Grid], Sequence[slice] | None], trust: str | None = None
) -> tuple[Image, Grid]:
    """The `part` of a volume that its grid calls for, or else the whole image; and that grid."""
    image, grid = _read_part(source, part, trust)
    return _require_real(image), grid


def _read_part(
    source: ImageSource, part: Callable[[Grid], Sequence[slice] | None], trust: str | None
) -> tuple[Image, Grid]:
    if isinstance(source, Image):
        box = part(source.grid)
        if box is None:
            return _finite(source), source.grid
        # As MPI can send it.
        own = source.crop(box)
        kind = np.float32 if own.array.dtype == np.float16 else own.array.dtype.newbyteorder("=")
        return _finite(own.with_array(own.array.astype(kind, copy=False))), source.grid
    if trust not in (None, *GEOMETRIES):
        raise InputError(f"trust must be one of {', '.join(GEOMETRIES)}, not {trust!r}")
    if not isinstance(source, str | PathLike):
        hint = "; use Image.from_array(array, affine)" if isinstance(source, np.ndarray) else ""
        raise InputError(f"expected an image or its path, not {type(source).__name__}{hint}")
    path = Path(source) if Path(source).is_dir() else existing_file(source)
    try:
        return _decoded(path, part, trust or getattr(source, "trust", None))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each decoder has its own errors for a damaged file.
        raise InputError(f"{path}: cannot be read as an image ({reason(error)})") from error


def _decoded(
    path: Path, part: Callable[[Grid], Sequence[slice] | None], trust: str | None
) -> tuple[Image, Grid]:
    return _from_decoded(_decode_by_format(path, trust), path, part)


def is_foreign(item: object) -> bool:
    """Whether it is an image of nibabel's or of SimpleITK's."""
    is_itk = isinstance(item, getattr(sys.modules.get("SimpleITK"), "Image", ()))
    return is_itk or isinstance(item, nibabel.spatialimages.SpatialImage)


def from_foreign(item: Any, trust: str | None = None) -> Image:
    """As its file would be read, but with any vectors in RAS, as an `Image` of a warp has them."""
    if isinstance(item, nibabel.spatialimages.SpatialImage):
        name = Path(item.get_filename() or "image")
        decoded, intent = (
            neuroimaging.decode_opened(item, name, trust),
            neuroimaging.intent_in(item),
        )
    else:
        name, decoded = Path("image"), Decoded(*itk.from_itk(item))
        intent = "vector" if item.GetNumberOfComponentsPerPixel() == item.GetDimension() else None
    image = _from_decoded(decoded, name, lambda _: None)[0]
    count = image.array.shape[-1]
    if intent != "vector" or image.array.ndim == image.grid.dim or count > 3:
        return replace(image, intent=intent)
    return image.with_array(image.array * LPS_TO_RAS[:count].astype(np.float32))


def _from_decoded(
    decoded: Decoded, path: Path, part: Callable[[Grid], Sequence[slice] | None]
) -> tuple[Image, Grid]:
    stored, affine, interval, space = decoded
    shape = tuple(map(int, stored.shape))
    if sum(n > 1 for n in shape[:3]) < 2 or 0 in shape:
        raise InputError(f"{path}: shape {shape} is neither a slice nor a volume")
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise InputError(f"{path}: the header's affine is singular")
    whole = replace(Grid.in_space(shape[:3], affine), space=space)
    box = part(whole)
    grid = whole if box is None else whole.window(box)
    check_size(path, shape, math.prod(grid.shape) / math.prod(whole.shape))
    array = np.asanyarray(stored if box is None else stored[tuple(box)])
    if array.dtype.kind not in "buifc":
        raise InputError(f"{path}: voxels of type {array.dtype} are not numbers")
    array = array.reshape(grid.shape + tuple(n for n in shape[3:] if n > 1))
    array = np.ascontiguousarray(array, array.dtype.newbyteorder("="))
    return _finite(Image(array, grid, str(path), interval=interval)), whole


def _decode_by_format(path: Path, trust: str | None) -> Decoded:
    if is_dicom(path):
        return decode_dicom(path)
    if path.suffix.lower() in nrrd.SUFFIXES:
        return nrrd.decode_nrrd(path)
    if path.suffix.lower() in (*itk.SUFFIXES, *BIG_SUFFIXES):
        return decode_calibrated(path) or itk.decode_itk(path)
    return neuroimaging.decode_nibabel(path, trust)


def read_scalar(source: ImageSource) -> Image:
    """Read an image that must have one value per voxel."""
    return require_scalar(read_real(source))


def require_scalar(image: Image) -> Image:
    if image.array.ndim != image.grid.dim:
        raise InputError(f"{image.name}: expected one value per voxel, found {image.array.shape}")
    return image


def stated_intent(source: ImageSource) -> str | None:
    """What the header of a file that has been read says the values are, in NIfTI's words.

    A "vector" has LPS components, as in ITK.
    """
    if isinstance(source, Image):
        # A program that has read the vectors itself has seen to their axes.
        return None if source.intent == "vector" else source.intent
    if is_dicom(path := Path(source)):
        return None
    if path.suffix.lower() in nrrd.SUFFIXES:
        return nrrd.intent_of(path)
    if path.suffix.lower() in BIG_SUFFIXES:
        return None
    return (itk if path.suffix.lower() in itk.SUFFIXES else neuroimaging).intent_of(path)


def image_format(path: FilePath) -> None:
    if not str(path).lower().endswith(_WRITABLE):
        raise InputError(f"{path}: an image to write must end in {', '.join(_WRITABLE)}")


def write_image(image: Image, path: FilePath) -> None:
    """Write an image as NIfTI or MGZ. All ranks call this, and the first one writes.

    Parameters
    ----------
    image : Image
        What to write.
    path : path
        Its ending chooses the format. A file of that name is replaced.

    Examples
    --------
    >>> femopt.write_image(result.images["warped"], "warped.nii.gz")
    """
    image_format(path)
    write_whole(
        Path(path), partial(store_image, from_foreign(image) if is_foreign(image) else image)
    )


def store_image(image: Image, path: FilePath) -> None:
    image_format(path)
    stored = as_stored(image)
    if str(path).lower().endswith((".mgz", ".mgh")):
        if stored.ndim > 4:
            raise InputError(f"{Path(path).name}: this format holds 4 axes at most; use .nii.gz")
        # Converting the header would make floats of labels.
        kind = np.float32 if stored.dataobj.dtype.kind == "f" else np.int32
        stored = nibabel.MGHImage(stored.dataobj.astype(kind), stored.affine)
        stored.header["tr"] = 1000 * (image.interval or 0)
    nibabel.save(stored, path)


def as_stored(image: Image) -> nibabel.Nifti1Image:
    """In the shape and place that its grid was read from, and in a type that every tool reads."""
    shape, affine = image.grid.stored or (image.grid.shape, image.grid.in_3d().affine)
    components = image.array.shape[image.grid.dim :]
    array = image.array.reshape((*shape, 1)[:3] + components if components else shape)
    narrower: dict[str, type] = {"float64": np.float32, "bool": np.uint8, "int64": np.int32}
    narrower["complex128"] = np.complex64
    if (
        array.dtype == np.int64
        and array.size
        and not -(2**31) <= array.min() <= array.max() < 2**31
    ):
        del narrower["int64"]
    stored = nifti(
        array.astype(narrower.get(array.dtype.name, array.dtype), copy=False),
        affine,
        image.grid.space,
    )
    if image.interval and components:
        stored.header["pixdim"][4] = image.interval
        stored.header.set_xyzt_units("mm", "sec")
    return stored


def nifti(array: Array, affine: Array, space: int = 1) -> nibabel.Nifti1Image:
    """A NIfTI image whose two affines agree, so that every tool places it alike."""
    image = nibabel.Nifti1Image(array, affine, dtype=array.dtype)
    image.set_qform(affine, space)
    image.set_sform(affine, space)
    image.header.set_xyzt_units("mm")
    return image


def existing_file(source: FilePath) -> Path:
    path = Path(source)
    if not path.is_file():
        raise InputError(
            f"{path}: {'is a folder, not a file' if path.is_dir() else 'no such file'}"
        )
    return path


def _finite(image: Image) -> Image:
    if image.array.dtype.kind not in "fc" or (finite := np.isfinite(image.array)).all():
        return image
    zero = image.array.dtype.type(0)
    return replace(image, array=np.where(finite, image.array, zero), missing=~finite)
