"""Tissue maps from the named regions of a user's mesh."""

from __future__ import annotations

import re

import numpy as np
from scipy import ndimage

from femopt.imaging.image import Grid, Image
from femopt.imaging.interpolation.resampling import sample
from femopt.imaging.tissue import BRAIN_LEVEL, Tissue
from femopt.meshing.locating import locate_voxels
from femopt.meshing.mesh import Mesh
from femopt.runtime.progress import note

_WHITE = re.compile(r"white|(?<![a-z])wm(?![a-z])", re.IGNORECASE)
_GRAY = re.compile(r"gr[ae]y|pial|cortex|(?<![a-z])gm(?![a-z])", re.IGNORECASE)
# A mesh of the atlas agrees with it in more of its volume than this, and one of a person in less.
_SAME_BRAIN = 0.8
_FEWEST_VOXELS_ACROSS = 100


def tissue_of(mesh: Mesh, atlas: Tissue) -> Tissue:
    """The mesh's own gray and white matter, if it names them and is not a mesh of the atlas."""
    white = [name for name in mesh.regions if _WHITE.search(name)]
    if not (white or any(map(_GRAY.search, mesh.regions))):
        return atlas
    is_white = np.isin(mesh.tags, [mesh.regions[name] for name in white])
    if mesh.dim == atlas.grid.dim:
        light, dark = (sample(image, mesh.centroids()) for image in (atlas.white, atlas.gray))
        agrees = (light + dark >= BRAIN_LEVEL) & ((light > dark) == is_white)
        if np.average(agrees, weights=mesh.volumes()) > _SAME_BRAIN:
            return atlas
    named = f"white matter in {', '.join(white)}, and gray elsewhere" if white else "all is gray"
    note(f"The tissue comes from the mesh's regions: {named}")

    extent = np.ptp(mesh.points, axis=0)
    spacing = min(1.0, extent.max() / _FEWEST_VOXELS_ACROSS)
    affine = np.diag([spacing] * mesh.dim + [1.0])
    affine[:-1, -1] = spacing * (np.floor(mesh.points.min(axis=0) / spacing) - 3)
    grid = Grid(tuple(int(n) + 8 for n in extent / spacing), affine)
    held = locate_voxels(mesh.points, mesh.cells, grid, np.arange(np.prod(grid.shape)))
    kinds = np.zeros(grid.shape, np.int8)
    kinds.flat[held.voxels] = 1 + is_white[held.cells]
    # One more voxel keeps the tissue from fading out at the mesh's boundary.
    kinds = np.where(kinds, kinds, ndimage.maximum_filter(kinds, 3))
    return Tissue(*(Image((kinds == n).astype(np.float32), grid, "the mesh") for n in (2, 1)))
