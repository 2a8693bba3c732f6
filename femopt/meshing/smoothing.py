"""Moving vertices one at a time, as far as the quality of their cells allows."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from femopt.meshing.mesh import Mesh
from femopt.meshing.quality import boundary_normals, qualities, sine_of, try_moves
from femopt.runtime.arrays import Array, distinct

GOOD, ACCEPTABLE = sine_of(15), sine_of(10.5)
_STEPS = (0.05, 0.1, 0.2, 0.1, 0.3, 0.1, 0.05, 0.2, 0.1, 0.05, 0.02, 0.1, 0.02)

Stars = tuple[Array, Array]
"""The cells around each vertex, in compressed rows."""


def stars(cells: Array) -> Stars:
    owners = np.repeat(np.arange(len(cells)), cells.shape[1])
    incidence = sparse.csr_array((np.ones(len(owners), bool), (cells.ravel(), owners)))
    return incidence.indptr.astype(np.int64), incidence.indices.astype(np.int64)


def move_up_to(mesh: Mesh, around: Stars, vertices: Array, steps: Array, enough: float) -> None:
    """Move each vertex by as much of its step as leaves its cells `enough` good."""
    moves = np.array([1, 0.75, 0.5, 0.25, 0.1])[:, None] * steps[:, None]
    try_moves(mesh.points, mesh.cells, around, vertices.astype(np.int64), moves, enough)


def smooth(
    mesh: Mesh,
    held: Array | None = None,
    good: float | Array = GOOD,
    mobility: Array | None = None,
    steps: Sequence[float] = _STEPS,
    around: Stars | None = None,
) -> None:
    """A pattern search on the vertices of the cells whose quality is less than `good`.

    The `held` vertices stay. `mobility` has a matrix for each vertex, which scales its moves.
    The `steps` are fractions of a vertex's height above its cells.
    """
    pattern = np.array([d for d in itertools.product((-1.0, 0.0, 1.0), repeat=mesh.dim) if any(d)])
    pattern /= np.linalg.norm(pattern, axis=1, keepdims=True)
    around, near = around or stars(mesh.cells), np.arange(len(mesh.cells))
    floors = np.broadcast_to(good, len(near))
    heights = np.abs(boundary_normals(mesh.points, mesh.cells)[1])
    for step in steps:
        cells = mesh.cells[near]
        vertices = np.unique(cells[qualities(mesh.points, cells) < floors[near]]).astype(np.int64)
        vertices = vertices if held is None else np.setdiff1d(vertices, held)
        if not len(vertices):
            return
        moves = step * heights[vertices, None, None] * pattern
        moves = moves if mobility is None else moves @ mobility[vertices]
        try_moves(mesh.points, mesh.cells, around, vertices, moves, 1.0)
        near = cells_around(around, vertices)


def cells_around(around: Stars, vertices: Array) -> Array:
    starts, members = around
    counts = starts[vertices + 1] - starts[vertices]
    firsts = np.repeat(starts[vertices] - (np.cumsum(counts) - counts), counts)
    return distinct(members[firsts + np.arange(counts.sum())])
