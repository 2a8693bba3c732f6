"""A mesh of a box whose cells follow nested surfaces inside it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from femopt.meshing.domains.levelset import LevelSet
from femopt.meshing.mesh import Mesh
from femopt.meshing.smoothing import smooth
from femopt.meshing.stuffing.isosurface import conform
from femopt.meshing.stuffing.lattice import graded_lattice
from femopt.runtime.arrays import Array
from femopt.runtime.errors import FemoptError

SURROUNDING, MUSCLE, CAVITY = range(3)
"""The tags when the layers are a heart's outer and inner walls."""


def layered_mesh(
    layers: Sequence[LevelSet],
    region: Array,
    size: float,
    margin: float,
    beside: Array | None = None,
) -> Mesh:
    """Cells of `size` around `region`'s points, and twice that out to `margin` mm from them.

    The mesh also covers the points `beside`, with half that margin.
    A cell's tag is the number of layers, from the outermost on, that contain it.
    """
    lower, upper = region.min(axis=0) - margin, region.max(axis=0) + margin
    if beside is not None and len(beside):
        lower = np.minimum(lower, beside.min(axis=0) - margin / 2)
        upper = np.maximum(upper, beside.max(axis=0) + margin / 2)
    points, cells = graded_lattice(lower, upper, 2 * size, 1, region)
    mesh = Mesh(points, cells, np.zeros(len(cells), np.int32))
    mesh = mesh.select(((mesh.centroids() > lower) & (mesh.centroids() < upper)).all(axis=1))
    points, cells = mesh.points, mesh.cells
    for layer in layers:
        points, cells, *_ = conform(points, cells, layer.contains(points), layer)
    mesh = Mesh(points, cells, np.zeros(len(cells), np.int32))
    inside = np.ones(len(cells), bool)
    for layer in layers:
        inside &= layer.contains(mesh.centroids())
        mesh.tags[inside] += 1
    smooth(mesh)
    if mesh.volumes().min() <= 0:
        raise FemoptError("the walls are too thin or ragged to mesh; try another `--size`")
    return mesh.tidied()
