"""Reading NIfTI, Analyze and MGH files, through nibabel."""

from __future__ import annotations

import itertools
from contextlib import suppress
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from femopt.io.headers import (
    MILLIMETERS_PER_UNIT,
    SECONDS_PER_UNIT,
    Decoded,
    check_size,
)
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.progress import warn

_NOTICEABLE = 0.1
GEOMETRIES = ("affine", "voxel-size")


def _opened(path: Path) -> Any:
    is_nifti = path.name.lower().endswith((".nii", ".nii.gz"))
    if is_nifti and not {".nii", ".NII"} & set(path.suffixes):
        # nibabel would look for the same name with the extension in one case.
        return nibabel.Nifti1Image.from_file_map({"image": nibabel.FileHolder(path)}, mmap=False)
    return nibabel.load(path, mmap=False)


def intent_of(path: Path) -> str | None:
    return intent_in(_opened(path))


def intent_in(stored: Any) -> str | None:
    header = stored.header
    if header.get_data_dtype().names:
        return "color"
    return header.get_intent()[0] if "intent_code" in header else None


def rounding_of(path: Path) -> float:
    """How far the header's scaling may have moved a value."""
    with suppress(OSError, ValueError, nibabel.filebasedimages.ImageFileError):
        stored = _opened(path).dataobj
        return abs(getattr(stored, "slope", 0)) / 2 if stored.dtype.kind in "iu" else 0.0
    return 0.0


def may_differ_for_itk(path: Path) -> bool:
    """Whether a NIfTI header has a shear, or two affines of which ITK may take the other."""
    with suppress(OSError, ValueError, KeyError, nibabel.filebasedimages.ImageFileError):
        header = _opened(path).header
        if header.get("sform_code"):
            sform = header.get_sform()
            axes = sform[:3, :3] / np.linalg.norm(sform[:3, :3], axis=0)
            is_sheared = not np.allclose(axes.T @ axes, np.eye(3), atol=1e-4)
            return is_sheared or bool(header["qform_code"] and _apart(header) > _NOTICEABLE)
    return False


def decode_nibabel(path: Path, trust: str | None) -> Decoded:
    return decode_opened(_opened(path), path, trust)


def decode_opened(stored: Any, path: Path, trust: str | None) -> Decoded:
    header = stored.header
    affine = np.array(header.get_best_affine() if stored.affine is None else stored.affine, float)
    if "sform_code" in header:
        if not trust:
            _compare_affines(path, header)
        affine = _settle_geometry(path, header, affine, trust)
        affine[:3] *= MILLIMETERS_PER_UNIT.get(_units(header)[0], 1.0)
    if isinstance(stored, nibabel.AnalyzeImage) and not (
        header.get("sform_code") or header.get("qform_code")
    ):
        warn(
            f"{path}: the header gives no orientation; taking it as centered, "
            "left-anterior-superior"
        )
    array = stored.dataobj
    if array.dtype.names:
        check_size(path, stored.shape)
        array = np.stack([np.asanyarray(array)[name] for name in array.dtype.names], axis=-1)
        array = array[:, :, None] if array.ndim == 3 else array
    space = int(header["sform_code"] or header["qform_code"]) if "sform_code" in header else 1
    return Decoded(array, affine, _interval(stored), space if 1 <= space <= 5 else 1)


def _units(header: Any) -> tuple[str, str]:
    """nibabel fails on a code for time that it does not know."""
    code, names = int(header["xyzt_units"]), nibabel.nifti1.unit_codes.label
    return names.get(code & 0o7, "unknown"), names.get(code & 0o70, "unknown")


def _interval(stored: Any) -> float | None:
    if len(stored.shape) < 4 or stored.shape[3] < 2:
        return None
    step, seconds = float(stored.header.get_zooms()[3]), 1e-3
    if not isinstance(stored, nibabel.MGHImage):
        unit = _units(stored.header)[1] if "xyzt_units" in stored.header else "unknown"
        # A step of 1 without a unit is its writer's default.
        seconds = (SECONDS_PER_UNIT | {"unknown": step != 1}).get(unit, 0)
    return step * seconds if 0 < step * seconds < np.inf else None


def _apart(header: Any) -> float:
    """How far the sform and the qform put a corner apart, in voxels."""
    with suppress(ValueError, nibabel.spatialimages.HeaderDataError):
        shape, sform = (*header.get_data_shape(), 1, 1)[:3], header.get_sform()[:3]
        corners = np.array([*itertools.product(*((0, n - 1) for n in shape), [1])])
        gaps = np.linalg.norm(corners @ (sform - header.get_qform()[:3]).T, axis=1)
        return float(gaps.max() / max(np.linalg.norm(sform[:, :3], axis=0).min(), 1e-9))
    return 0.0


def _compare_affines(path: Path, header: Any) -> None:
    """A qform cannot shear, so it may differ by as much as the sform does from the nearest one."""
    if not (header["sform_code"] and header["qform_code"]):
        return
    with suppress(ValueError, np.linalg.LinAlgError, nibabel.spatialimages.HeaderDataError):
        nearest = header.copy()
        nearest.set_qform(header.get_sform())
        is_same_size = np.allclose(nearest["pixdim"][1:4], header["pixdim"][1:4], rtol=0.2)
        if is_same_size and _apart(header) > _apart(nearest) + _NOTICEABLE:
            warn(
                f"{path}: the sform and the qform place the image differently; taking the sform, "
                "where ITK and ANTs may take the qform"
            )


def _settle_geometry(path: Path, header: Any, affine: Array, choice: str | None) -> Array:
    axes = [axis for axis, n in enumerate(header.get_data_shape()[:3]) if n > 1]
    stated, implied = np.abs(header["pixdim"][1:4][axes]), np.linalg.norm(affine[:3, axes], axis=0)
    if np.allclose(stated, implied, rtol=0.01, atol=0) or not implied.all() or choice == "affine":
        return affine
    if choice is None:
        first, second = ("x".join(f"{x:.3g}" for x in sizes) for sizes in (implied, stated))
        raise InputError(
            f"{path}: the affine gives voxels of {first} but the voxel size says {second}; "
            "choose with `--trust affine` or `--trust voxel-size`"
        )
    if header["qform_code"]:
        return header.get_qform()
    affine[:3, axes] *= stated / implied
    return affine
