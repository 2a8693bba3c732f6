"""FSL's coordinates, which are an image's voxel indices times its voxel sizes."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np

from femopt.imaging.image import Grid
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError


class Ends(NamedTuple):
    """The grids of a transform's fixed and moving images, where they are known."""

    fixed: Grid | None = None
    moving: Grid | None = None


def from_fsl(grid: Grid | None, path: Path) -> Array:
    """The matrix from FSL's coordinates in an image to its world's."""
    if grid is None:
        raise InputError(
            f"{path}: FSL's transforms hold no world coordinates, so give only this one, with "
            "the image that it was made for and the other as `--reference`; or convert it with "
            "femopt convert"
        )
    shape, affine = grid.stored or (grid.in_3d().shape, grid.in_3d().affine)
    to_fsl = np.diag([*np.linalg.norm(affine[:3, :3], axis=0), 1])
    if np.linalg.det(affine) > 0:
        to_fsl[0] *= -1
        to_fsl[0, 3] = -(shape[0] - 1) * to_fsl[0, 0]
    return affine @ np.linalg.inv(to_fsl)
