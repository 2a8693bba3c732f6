"""The facets of simplices: which cells share them, and their areas."""

from __future__ import annotations

import numpy as np

from femopt.runtime.arrays import Array


def _names(vertices: Array, count: int) -> Array:
    """Random numbers, whose sum names a facet in one word, whatever the order of its vertices."""
    return np.random.default_rng(0).integers(2**61, size=count)[vertices]


def _names_in_cells(cells: Array, count: int) -> Array:
    """Entry k n + i names the facet of cell n that lies opposite its corner i, of k."""
    numbers = _names(cells, count)
    return (numbers.sum(axis=1, keepdims=True) - numbers).ravel()


class Adjacency:
    """The facets on the boundary, and the pairs of cells that share one."""

    def __init__(self, cells: Array) -> None:
        names = _names_in_cells(cells, cells.max() + 1)
        order = np.argsort(names)
        differs = np.diff(names[order], prepend=-1, append=-1) != 0
        self._cells = cells
        self._outer = np.sort(order[differs[:-1] & differs[1:]])
        second = np.flatnonzero(~differs[:-1])
        self._shared = np.stack([order[second - 1], order[second]], axis=1)

    def boundary(self) -> tuple[Array, Array]:
        """The vertices of each facet that has only one cell, and that cell."""
        return self._facets(self._outer)

    def neighbors(self) -> Array:
        """For each cell, the one beyond each facet; at the boundary, the cell itself."""
        entries = np.arange(self._cells.size)
        entries[self._shared] = self._shared[:, ::-1]
        return entries.reshape(self._cells.shape) // self._cells.shape[1]

    def shared(self) -> tuple[Array, Array]:
        """The vertices of each facet that has two cells, and those cells."""
        return self._facets(self._shared[:, 0])[0], self._shared // self._cells.shape[1]

    def interfaces(self, tags: Array) -> tuple[Array, Array, Array]:
        """The vertices of each facet between two tags, the cell of the lower tag, and the other."""
        corners = self._cells.shape[1]
        sides = tags[self._shared // corners]
        differs = sides[:, 0] != sides[:, 1]
        lower, higher = np.take_along_axis(self._shared[differs], sides[differs].argsort(), 1).T
        order = np.argsort(lower)
        return *self._facets(lower[order]), higher[order] // corners

    def _facets(self, entries: Array) -> tuple[Array, Array]:
        corners = self._cells.shape[1]
        owners, opposite = np.divmod(entries, corners)
        others = (opposite[:, None] + np.arange(1, corners)) % corners
        return self._cells[owners[:, None], others], owners


def cells_at(facets: Array, cells: Array) -> Array:
    """How many cells have each of the facets: one on the boundary, two inside, or none."""
    if not (len(facets) and len(cells)):
        return np.zeros(len(facets), int)
    count = max(facets.max(), cells.max()) + 1
    present, wanted = np.sort(_names_in_cells(cells, count)), _names(facets, count).sum(axis=1)
    return np.searchsorted(present, wanted, "right") - np.searchsorted(present, wanted)


def same_rows(wanted: Array, present: Array) -> Array:
    """For each wanted simplex, the first present one with the same vertices, or -1."""
    count = max(wanted.max(), present.max()) + 1
    own, theirs = (_names(rows, count).sum(axis=1) for rows in (wanted, present))
    order = np.argsort(theirs, kind="stable")
    rows = order[np.searchsorted(theirs[order], own).clip(max=len(order) - 1)]
    return np.where(theirs[rows] == own, rows, -1)


def area_vectors(points: Array, facets: Array) -> Array:
    """A normal of each facet, as long as the facet is large."""
    edges = points[facets[:, 1:]] - points[facets[:, :1]]
    if points.shape[1] == 2:
        return edges[:, 0, ::-1] * (1, -1)
    return np.cross(edges[:, 0], edges[:, 1]) / 2


def facing_outward(points: Array, facets: Array, cells: Array) -> Array:
    """The facets, ordered so that their `area_vectors` point out of the cell in the same row."""
    away = points[facets[:, 0]] - points[cells].mean(axis=1)
    inward = np.einsum("ij,ij->i", area_vectors(points, facets), away) < 0
    return np.where(inward[:, None], facets[:, ::-1], facets)
