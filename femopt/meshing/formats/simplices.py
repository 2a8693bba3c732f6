"""Cutting cells of other shapes into triangles or tetrahedra."""

from __future__ import annotations

import numpy as np

from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError

_CORNERS = {"line": 2, "triangle": 3, "tetra": 4}
# The facets of each shape, in meshio's numbering of the corners.
_FACETS: dict[str, list[tuple[int, ...]]] = {
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "pyramid": [(0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    "wedge": [(0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    "hexahedron": [
        (0, 1, 2, 3),
        (4, 5, 6, 7),
        (0, 1, 5, 4),
        (1, 2, 6, 5),
        (2, 3, 7, 6),
        (3, 0, 4, 7),
    ],
}


def as_simplices(kind: str, cells: Array, name: str) -> tuple[Array, Array]:
    """The simplices, and the cell that each came from. Higher-order nodes are dropped.

    Each cell, and each of its faces, is a fan from its lowest-numbered vertex, so neighbors agree.
    """
    shape, numbers = kind.rstrip("0123456789"), np.arange(len(cells))
    if shape in _CORNERS:
        return cells[:, : _CORNERS[shape]].astype(np.int64), numbers
    if shape not in _FACETS:
        raise InputError(f"{name}: cells of type {kind} are not supported")
    apex = cells[:, : 1 + max(map(max, _FACETS[shape]))].min(axis=1)
    simplices, parents = [], []
    for facet in _FACETS[shape]:
        away = (cells[:, facet] != apex[:, None]).all(axis=1)
        corners = cells[away][:, facet]
        pieces = [corners]
        if len(facet) == 4:
            rolled = np.take_along_axis(
                corners, (corners.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1
            )
            pieces = [rolled[:, [0, 1, 2]], rolled[:, [0, 2, 3]]]
        simplices += [np.column_stack([apex[away], piece]) for piece in pieces]
        parents += [numbers[away]] * len(pieces)
    return np.concatenate(simplices).astype(np.int64), np.concatenate(parents)
