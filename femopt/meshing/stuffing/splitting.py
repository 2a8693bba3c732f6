"""Cut a lattice along the boundary and the interfaces, without making a bad cell.

As in isosurface stuffing, an edge that crosses a surface is split there, or a vertex near the
crossing moves onto it. Further passes follow the folds and sheets that are thinner than a cell.
No bound on the angles is known then, so a step is left out if it would spoil a cell.
"""

from __future__ import annotations

import itertools

import numba
import numpy as np

from femopt.meshing.domains.geometry import Geometry
from femopt.meshing.quality import quality, sine_of
from femopt.meshing.smoothing import Stars, stars
from femopt.runtime.arrays import Array, distinct

# For each pass: how far a vertex may move, as a fraction of the edge, and the least angle.
_PASSES = ((0.35, sine_of(20)), (0.35, sine_of(17)), (0.5, sine_of(13)))
# As fractions of an edge: how far from a surface's vertex a cut may be, and how deep the edge
# must dip into a region before that cut.
_MARGIN, _DEPTH = 0.15, 0.1
# A place outside is in a gap if the domain is this far away on both sides.
_GAP = 0.35


def cut_along(
    points: Array, cells: Array, geometry: Geometry, is_active: Array
) -> tuple[Array, Array]:
    """Points and cells, cut on the edges of the active vertices. Moves the given points."""
    is_placed = np.zeros(len(points), bool)
    for reach, enough in _PASSES:
        around, edges = stars(cells), _edges(cells[is_active[cells].any(axis=1)])
        edges = edges[is_active[edges].any(axis=1)]
        found = _crossings(points, edges, is_placed, geometry)
        crosses = np.isfinite(found).any(axis=1)

        ends = np.concatenate([edges[crosses], edges[crosses, ::-1]])
        fractions = np.fmin.reduce(np.concatenate([found[crosses], 1 - found[crosses]]), axis=1)
        moves = fractions[:, None] * (points[ends[:, 1]] - points[ends[:, 0]])
        order = np.argsort(np.linalg.norm(moves, axis=1).round(6), kind="stable")
        order = order[(fractions[order] < reach) & ~is_placed[ends[order, 0]]]
        moved = _snap(points, cells, around, ends[order], moves[order], enough)
        is_placed |= moved
        stale = moved[edges].any(axis=1)
        found[stale] = _crossings(points, edges[stale], is_placed, geometry)

        crosses = np.isfinite(found).any(axis=1)
        edges, found = edges[crosses], found[crosses]
        fractions = found[np.arange(len(found)), np.nanargmin(np.abs(found - 0.5), axis=1)]
        vectors = points[edges[:, 1]] - points[edges[:, 0]]
        order = np.argsort(-np.linalg.norm(vectors, axis=1).round(6), kind="stable")
        targets = (points[edges[:, 0]] + fractions[:, None] * vectors)[order]
        points, cells, made = _split(points, cells, around, edges[order], targets, enough)
        is_active = np.arange(len(points)) >= len(is_placed)
        is_active[edges[order[~made]]] = True
        is_placed = np.pad(is_placed, (0, made.sum()), constant_values=True)
    return points, cells


def _crossings(points: Array, edges: Array, is_placed: Array, geometry: Geometry) -> Array:
    """The fractions at which each edge should be cut, or NaN.

    An edge from a vertex on a surface may graze that surface, which is no reason to cut it.
    """
    starts, ends = points[edges.T]
    vectors = ends - starts
    margins = np.where(is_placed[edges], _MARGIN, 0.0)
    spans = 1 - margins.sum(axis=1, keepdims=True)
    inner = starts + margins[:, :1] * vectors, ends - margins[:, 1:] * vectors
    found = margins[:, :1] + spans * geometry.crossings(*inner)
    for end in (0, 1):
        edge, column = np.nonzero(np.isfinite(found) & is_placed[edges[:, end], None])
        middles = starts[edge] + (found[edge, column, None] + end) / 2 * vectors[edge]
        grazes = _is_shallow(middles, np.linalg.norm(vectors[edge], axis=1), geometry)
        found[edge[grazes], column[grazes]] = np.nan
    return found


def _is_shallow(places: Array, lengths: Array, geometry: Geometry) -> Array:
    """Whether each place is close to another region, unless it lies in a gap."""
    axes = np.eye(places.shape[1])[:, None] * lengths[:, None]
    own = geometry.at(places)
    steps = np.concatenate([_DEPTH * axes, -_DEPTH * axes])
    is_close = np.any([geometry.at(places + step) != own for step in steps], axis=0)
    inside = geometry.domain.contains
    between = [inside(places + step) & inside(places - step) for step in _GAP * axes]
    return is_close & ~((own == 0) & np.any(between, axis=0))


def _edges(cells: Array) -> Array:
    pairs = itertools.combinations(cells.T.astype(np.int64), 2)
    keys = [np.minimum(one, other) << 32 | np.maximum(one, other) for one, other in pairs]
    return np.stack(np.divmod(distinct(np.array(keys)), 2**32), axis=1)


@numba.njit(cache=True)
def _snap(
    points: Array, cells: Array, around: Stars, edges: Array, moves: Array, enough: float
) -> Array:
    """Move the first vertex of each edge, if its cells stay `enough` good. Returns which moved."""
    starts, members = around
    moved = np.zeros(len(points), np.bool_)
    for n in range(len(edges)):
        vertex = edges[n, 0]
        if moved[vertex] or moved[edges[n, 1]]:
            continue
        moved[vertex] = True
        for axis in range(points.shape[1]):
            points[vertex, axis] += moves[n, axis]
        for cell in members[starts[vertex] : starts[vertex + 1]]:
            if quality(points, cells, cell) < enough:
                moved[vertex] = False
                for axis in range(points.shape[1]):
                    points[vertex, axis] -= moves[n, axis]
                break
    return moved


def _split(
    points: Array,
    cells: Array,
    around: Stars,
    edges: Array,
    targets: Array,
    enough: float,
) -> tuple[Array, Array, Array]:
    """Points, cells, and which of the edges were split at their targets."""
    count = len(points)
    # Splitting each of its six edges leaves a cell in at most twelve pieces.
    touched = (np.isin(cells, edges).sum(axis=1) > 1).sum()
    room = np.concatenate([cells, np.empty((11 * touched + 1, cells.shape[1]), cells.dtype)])
    points = np.concatenate([points, targets])
    made, total = _split_in_place(points, room, len(cells), around, edges, count, enough)
    return points[: count + made.sum()], room[:total], made


@numba.njit(cache=True)
def _split_in_place(
    points: Array,
    cells: Array,
    total: int,
    around: Stars,
    edges: Array,
    count: int,
    enough: float,
) -> tuple[Array, int]:
    """The pieces of a cell form a linked list, so the stars need no update."""
    starts, members = around
    following, made = np.full(len(cells), -1), np.zeros(len(edges), np.bool_)

    ring, corners, middle = np.empty(len(cells), np.int64), cells.shape[1], count
    for n in range(len(edges)):
        first, second, size = edges[n, 0], edges[n, 1], 0
        for axis in range(points.shape[1]):
            points[middle, axis] = points[count + n, axis]
        for cell in members[starts[first] : starts[first + 1]]:
            while cell >= 0:
                ends = 0
                for corner in range(corners):
                    ends += cells[cell, corner] == first or cells[cell, corner] == second
                if ends == 2:
                    ring[size] = cell
                    size += 1
                cell = following[cell]
        made[n] = True
        for cell in ring[:size]:
            for end in (first, second):
                # The first unused row holds a half while it is tried.
                for corner in range(corners):
                    vertex = cells[cell, corner]
                    cells[total, corner] = middle if vertex == end else vertex
                made[n] = made[n] and quality(points, cells, total) >= enough
        if not made[n]:
            continue
        for cell in ring[:size]:
            for corner in range(corners):
                vertex = cells[cell, corner]
                cells[total, corner] = middle if vertex == first else vertex
                cells[cell, corner] = middle if vertex == second else vertex
            following[total], following[cell] = following[cell], total
            total += 1
        middle += 1
    return made, total
