"""Writing maps from fixed to moving RAS millimeters in other tools' conventions."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import nibabel
import numpy as np

from femopt.imaging.image import Grid, Image, transform
from femopt.io.images import nifti
from femopt.io.nifti import vector_image
from femopt.io.transforms.fields import DISPLACEMENT, FNIRT_FIELD
from femopt.io.transforms.files import write_affine
from femopt.io.transforms.fsl import Ends, from_fsl
from femopt.runtime.arrays import Array


def _flirt(affine: Array, ends: Ends, path: Path) -> None:
    fixed, moving = (from_fsl(grid, path) for grid in ends)
    rows = np.linalg.inv(affine @ fixed) @ moving
    path.write_text("".join("".join(f"{x:.10f}  " for x in row) + "\n" for row in rows))


def _lta(affine: Array, ends: Ends, path: Path) -> None:
    lines = ["type      = 1 # LINEAR_RAS_TO_RAS", "nxforms   = 1"]
    lines += ["mean      = 0.0000 0.0000 0.0000", "sigma     = 1.0000", "1 4 4"]
    lines += map(_numbers, np.linalg.inv(affine))
    for name, grid in (("src", ends.moving), ("dst", ends.fixed)):
        assert grid is not None
        lines += [f"{name} volume info", "valid = 1  # volume info valid", "filename = none"]
        lines += _volume(grid)
    path.write_text("\n".join(lines) + "\n")


def _volume(grid: Grid) -> list[str]:
    axes = (grid.affine[:3, :3] / grid.spacing).T
    return [
        f"volume = {' '.join(map(str, grid.shape))}",
        f"voxelsize = {_numbers(grid.spacing)}",
        *(f"{name}ras   = {_numbers(axis)}" for name, axis in zip("xyz", axes, strict=True)),
        f"cras   = {_numbers(grid.to_world(np.array(grid.shape) / 2))}",
    ]


def _numbers(values: Array) -> str:
    return " ".join(f"{x:.15e}" for x in values)


def _tfm(affine: Array, ends: Ends, path: Path) -> None:
    assert ends.fixed is not None
    write_affine(affine, ends.fixed, path)


def _fnirt(warp: Image, ends: Ends, path: Path) -> None:
    """Relative displacements in FSL's coordinates, as applywarp takes them."""
    fixed, moving = (np.linalg.inv(from_fsl(grid, path)) for grid in ends)
    points = warp.grid.points()
    shifts = transform(moving, points + warp.array) - transform(fixed, points)
    _save(shifts, warp.grid, FNIRT_FIELD, path)


def _ras(warp: Image, _: Ends, path: Path) -> None:
    """As mri_warp_convert takes them."""
    _save(warp.array[:, :, :, None], warp.grid, DISPLACEMENT, path)


def _lps(warp: Image, _: Ends, path: Path) -> None:
    nibabel.save(vector_image(warp), path)


def _save(vectors: Array, grid: Grid, intent: int, path: Path) -> None:
    stored = nifti(vectors.astype(np.float32), grid.affine, grid.space)
    stored.header["intent_code"] = intent
    nibabel.save(stored, path)


AFFINE_WRITERS: dict[str, tuple[str, Callable[[Array, Ends, Path], None]]] = {
    "fsl": (".mat", _flirt),
    "freesurfer": (".lta", _lta),
    "itk": (".tfm", _tfm),
}
FIELD_WRITERS = {"fsl": _fnirt, "freesurfer": _ras, "itk": _lps}
