"""Bring boundary vertices onto their walls, and mend the worst cells."""

from __future__ import annotations

import itertools

import numpy as np
from scipy import sparse

from femopt.meshing.levelset import LevelSet
from femopt.meshing.mesh import Mesh
from femopt.meshing.quality import boundary_normals, qualities, try_moves
from femopt.runtime.arrays import Array

_GOOD = np.sin(np.radians(15))
_ACCEPTABLE = np.sin(np.radians(10.5))
_MENDING_STEPS = (0.05, 0.1, 0.2, 0.1, 0.3, 0.1, 0.05, 0.2, 0.1, 0.05, 0.02, 0.1, 0.02)


def relax(mesh: Mesh, domain: LevelSet) -> Mesh:
    """A mesh with open walls and no angle under 10 degrees. Moves the given mesh's points."""
    stars = _stars(mesh)
    for _ in range(2):
        _move_to_walls(mesh, stars, domain)
    mend(mesh)
    # The rare cell beyond repair is a sliver at a wall, whose loss leaves a negligible dent.
    return mesh.select(qualities(mesh.points, mesh.cells) >= _ACCEPTABLE)


def _stars(mesh: Mesh) -> tuple[Array, Array]:
    """The cells around each vertex, in compressed rows."""
    owners = np.repeat(np.arange(len(mesh.cells)), mesh.dim + 1)
    incidence = sparse.csr_array((np.ones(len(owners), bool), (mesh.cells.ravel(), owners)))
    return incidence.indptr.astype(np.int64), incidence.indices.astype(np.int64)


def _move_to_walls(mesh: Mesh, stars: tuple[Array, Array], domain: LevelSet) -> None:
    normals, heights = boundary_normals(mesh.points, mesh.cells)
    lengths = np.linalg.norm(normals, axis=1)
    vertices = np.flatnonzero(lengths > 0.1)
    inward = -normals[vertices] * (heights[vertices] / lengths[vertices])[:, None]
    # Looking from just inside tells a vertex on its own wall from one on the opposite wall.
    starts = mesh.points[vertices] + 0.03 * inward
    stranded = ~domain.contains(starts)
    vertices, starts, inward = vertices[stranded], starts[stranded], inward[stranded]
    depth = 0.03 + np.nan_to_num(domain.crossings(starts, starts + inward)[:, 0], nan=0.1)
    moves = np.array([1, 0.75, 0.5, 0.25, 0.1])[:, None] * (depth[:, None] * inward)[:, None]
    try_moves(mesh.points, mesh.cells, stars, vertices, moves, _GOOD)


def mend(mesh: Mesh, held: Array | None = None, good: float = _GOOD) -> None:
    """A pattern search on the vertices, but for the `held` ones, of cells of less than `good`
    quality.
    """
    stars = _stars(mesh)
    pattern = np.array([d for d in itertools.product((-1.0, 0.0, 1.0), repeat=mesh.dim) if any(d)])
    pattern /= np.linalg.norm(pattern, axis=1, keepdims=True)
    heights = np.abs(boundary_normals(mesh.points, mesh.cells)[1])
    for step in _MENDING_STEPS:
        vertices = np.unique(mesh.cells[qualities(mesh.points, mesh.cells) < good]).astype(np.int64)
        vertices = vertices if held is None else np.setdiff1d(vertices, held)
        if not len(vertices):
            return
        moves = step * heights[vertices, None, None] * pattern
        try_moves(mesh.points, mesh.cells, stars, vertices, moves, 1.0)
