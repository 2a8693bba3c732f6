"""Reading NIfTI, Analyze and MGH files, through nibabel."""

from __future__ import annotations

from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from femopt.imaging.formats.headers import MILLIMETERS_PER_UNIT
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.progress import warn

GEOMETRIES = ("affine", "voxel-size")
trusted_geometry: ContextVar[str | None] = ContextVar("trusted_geometry", default=None)
"""Which of `GEOMETRIES` decides when a header's affine and its voxel size disagree."""


def decode_nibabel(path: Path) -> tuple[Any, Array]:
    """The voxels are read when they are indexed."""
    if path.name.lower().endswith((".nii", ".nii.gz")) and not {".nii", ".NII"} & set(
        path.suffixes
    ):
        # nibabel would look for the same name with the extension in one case.
        stored = nibabel.Nifti1Image.from_file_map({"image": nibabel.FileHolder(path)}, mmap=False)
    else:
        stored = nibabel.load(path, mmap=False)
    header, affine = stored.header, np.array(stored.affine, dtype=float)
    if "sform_code" in header:
        _compare_affines(path, header)
        affine = _settle_geometry(path, header, affine)
        affine[:3] *= MILLIMETERS_PER_UNIT.get(header.get_xyzt_units()[0], 1.0)
    if isinstance(stored, nibabel.AnalyzeImage) and not (
        header.get("sform_code") or header.get("qform_code")
    ):
        warn(
            f"{path}: the header gives no orientation; taking it as centered, "
            "left-anterior-superior"
        )
    return stored.dataobj, affine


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
            "choose with `--trust affine` or `--trust voxel-size`"
        )
    if header["qform_code"]:
        return header.get_qform()
    affine[:3, axes] *= stated / implied
    return affine
