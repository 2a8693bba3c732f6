"""The maps once more, for images that ITK and ANTs place otherwise than their sform does."""

from __future__ import annotations

from os import PathLike
from pathlib import Path

import numpy as np

from femopt.imaging.image import Grid, Image
from femopt.imaging.slabs import Slab
from femopt.imaging.transforms.warps import plus_affine
from femopt.io import nrrd
from femopt.io.images import ImageSource
from femopt.io.itk import placement
from femopt.io.neuroimaging import may_differ_for_itk
from femopt.runtime.arrays import Array
from femopt.runtime.progress import warn

# In voxels.
_NOTICEABLE = 0.05


def itk_warps(fixed: ImageSource, moving: ImageSource, images: dict[str, Slab]) -> dict[str, Slab]:
    """They join the same voxels as the result's warps. None are needed as a rule."""
    warp, inverse = images["warp"], images["inverse_warp"]
    frames = _to_itk(fixed, warp.whole), _to_itk(moving, inverse.whole)
    if all(np.array_equal(frame, np.eye(len(frame))) for frame in frames):
        return {}
    warn(
        "ITK and ANTs place an input by its qform, or without its shear or its unit; with them, "
        "use itk_warp.nii.gz and itk_inverse_warp.nii.gz, and not the other warps or an affine.tfm"
    )
    return {
        "itk_warp": _between(warp, *frames),
        "itk_inverse_warp": _between(inverse, *frames[::-1]),
    }


def _to_itk(source: ImageSource, grid: Grid) -> Array:
    """From femopt's world of an image to ITK's."""
    same = np.eye(grid.dim + 1)
    if grid.dim < 3 or not isinstance(source, str | PathLike):
        return same
    # ITK ignores the units of an NRRD file.
    is_nrrd = Path(source).suffix.lower() in nrrd.SUFFIXES
    if not (is_nrrd or may_differ_for_itk(Path(source))):
        return same
    if (affine := placement(Path(source))) is None:
        if is_nrrd:
            return same
        warn(f"{source}: ITK and ANTs cannot open it, and may not open warps on its sheared grid")
        return same
    gap = np.abs(Grid(grid.shape, affine).corners() - grid.corners()).max() / grid.spacing.min()
    return affine @ np.linalg.inv(grid.affine) if gap > _NOTICEABLE else same


def _between(warp: Slab, start: Array, end: Array) -> Slab:
    grid = Grid(warp.grid.shape, start @ warp.affine)
    rotated = Image(warp.array @ end[:3, :3].T.astype(np.float32), grid)
    array = plus_affine(rotated, end @ np.linalg.inv(start)).array
    return Slab.around(array, Grid(warp.whole.shape, start @ warp.whole.affine))
