"""Cut a lattice along a level set: isosurface stuffing (Labelle and Shewchuk, 2007).

One addition: an edge whose ends are both inside but which jumps a gap is cut in the middle of
that gap. The two sides then meet in a surface of boundary vertices, which `gaps` opens.
"""

from __future__ import annotations

import itertools

import numba
import numpy as np

from femopt.meshing.domains.levelset import LevelSet
from femopt.meshing.mesh import Mesh
from femopt.runtime.arrays import Array, distinct

# How near to a vertex, as a fraction of the edge, a cut moves the vertex instead. These are the
# paper's values for the best bound on the smallest dihedral angle.
_SNAP_LONG, _SNAP_SHORT = 0.24999, 0.41189


def stuff(points: Array, cells: Array, domain: LevelSet) -> tuple[Array, Array, Array]:
    """Points, the cells inside the domain, and which points lie on its boundary."""
    inside = domain.contains(points)
    cells = cells[inside[cells].any(axis=1)]
    # Oriented now, a cell that a snapped vertex turns over is known by its negative volume.
    inverted = Mesh(points, cells, cells[:, 0]).volumes() < 0
    cells[inverted, :2] = cells[inverted, 1::-1]
    points, cells, interior, on_boundary = conform(points, cells, inside, domain)
    kept = (interior | on_boundary)[cells].all(axis=1) & interior[cells].any(axis=1)
    return points, cells[kept], on_boundary


def conform(
    points: Array, cells: Array, inside: Array, domain: LevelSet
) -> tuple[Array, Array, Array, Array]:
    """Points and cells of which none crosses the boundary, and the points inside and on it."""
    pairs = np.array(list(itertools.combinations(range(cells.shape[1]), 2)))
    keys = _edge_keys(cells[:, pairs[:, 0]], cells[:, pairs[:, 1]], len(points))
    edges = np.stack(np.divmod(distinct(keys), len(points)), axis=1)
    lengths = np.linalg.norm(points[edges[:, 1]] - points[edges[:, 0]], axis=1)
    shortest = np.full(len(points), np.inf)
    np.minimum.at(shortest, edges.ravel(), np.repeat(lengths, 2))

    edges, fractions = _cuts(points, edges, inside, domain)
    vectors = points[edges[:, 1]] - points[edges[:, 0]]
    lengths = np.linalg.norm(vectors, axis=1)
    cut_points = points[edges[:, 0]] + fractions[:, None] * vectors
    along_axis = np.abs(vectors).max(axis=1) > 0.999 * lengths
    reach = np.where(along_axis, _SNAP_LONG, _SNAP_SHORT) * lengths

    nearer = np.where(fractions < 0.5, edges[:, 0], edges[:, 1])
    distances = np.minimum(fractions, 1 - fractions) * lengths
    close = np.flatnonzero(distances < np.minimum(reach, _SNAP_SHORT * shortest[nearer]))
    order = close[np.argsort(distances[close].round(6), kind="stable")]
    snapped_to = _snap(order, edges, nearer, len(points))
    snapped = snapped_to >= 0
    points = points.copy()
    points[snapped] = cut_points[snapped_to[snapped]]

    # Cutting long edges first, and then those with little inside, gives the shorter diagonals.
    remaining = np.flatnonzero(~snapped[edges].any(axis=1))
    remaining = remaining[np.lexsort((fractions[remaining].round(6), -lengths[remaining].round(6)))]
    cells = _split(cells, edges[remaining], len(points))
    on_boundary = np.concatenate([snapped, np.ones(len(remaining), bool)])
    interior = np.concatenate([inside & ~snapped, np.zeros(len(remaining), bool)])
    return np.concatenate([points, cut_points[remaining]]), cells, interior, on_boundary


def _edge_keys(first: Array, second: Array, count: int) -> Array:
    return np.minimum(first, second).astype(np.int64) * count + np.maximum(first, second)


def _cuts(points: Array, edges: Array, inside: Array, domain: LevelSet) -> tuple[Array, Array]:
    """The edges to cut, inside end first, and where along each."""
    edges = edges[inside[edges].any(axis=1)]
    edges = np.where(inside[edges[:, :1]], edges, edges[:, ::-1])
    leaves, returns = domain.crossings(points[edges[:, 0]], points[edges[:, 1]]).T
    jumps_gap = inside[edges[:, 1]]
    fractions = np.where(jumps_gap, (leaves + returns) / 2, np.nan_to_num(leaves, nan=1.0))
    cut = np.isfinite(fractions)
    return edges[cut], fractions[cut]


@numba.njit(cache=True)
def _snap(order: Array, edges: Array, nearer: Array, count: int) -> Array:
    """The cut that each vertex moves to, or -1. A move removes the vertex's other cuts."""
    snapped_to = np.full(count, -1)
    for cut in order:
        if snapped_to[edges[cut, 0]] < 0 and snapped_to[edges[cut, 1]] < 0:
            snapped_to[nearer[cut]] = cut
    return snapped_to


def _split(cells: Array, edges: Array, count: int) -> Array:
    """Bisect the given edges in turn; edge i gets vertex `count + i`.

    Every cell follows the same order, so neighbors divide their shared face alike.
    """
    if not len(edges):
        return cells
    total = count + len(edges)
    keys = _edge_keys(edges[:, 0], edges[:, 1], total)
    by_key = np.argsort(keys)
    keys = keys[by_key]
    pairs = np.array(list(itertools.combinations(range(cells.shape[1]), 2)))
    is_end = np.zeros(total, bool)
    is_end[edges] = True
    finished = []
    while len(cells):
        touched = is_end[cells].sum(axis=1) >= 2
        finished.append(cells[~touched])
        cells = cells[touched]
        own = _edge_keys(cells[:, pairs[:, 0]], cells[:, pairs[:, 1]], total)
        place = np.minimum(np.searchsorted(keys, own), len(keys) - 1)
        priority = np.where(keys[place] == own, by_key[place], len(edges))
        first = priority.min(axis=1)
        cut = first < len(edges)
        finished.append(cells[~cut])
        halves = np.stack([cells[cut]] * 2)
        for half, corner in zip(halves, pairs[priority[cut].argmin(axis=1)].T, strict=True):
            half[np.arange(len(half)), corner] = count + first[cut]
        cells = halves.reshape(-1, cells.shape[1])
    return np.concatenate(finished)
