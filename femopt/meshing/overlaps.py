"""Cells that reach into each other across a gap."""

from __future__ import annotations

import numba
import numpy as np

from femopt.meshing.facets import Adjacency
from femopt.meshing.mesh import Mesh
from femopt.meshing.quality import boundary_normals, qualities
from femopt.meshing.smoothing import ACCEPTABLE, Stars, cells_around, move_up_to, stars
from femopt.runtime.arrays import Array

# Cells that share less of their width than this only touch.
_TOUCHING = 1e-9
_MOST_BINS = 4e6
# The edges of a tetrahedron, and for each of its faces two of them.
_EDGES = np.array([(0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3)])
_FACES = [(0, 1), (0, 2), (1, 2), (3, 4)]
# Pairs among the twelve edges of two cells, along which a plane may lie between them.
_PLANES = np.array(
    [*_FACES, *np.add(_FACES, 6), *((one, other) for one in range(6) for other in range(6, 12))]
)


def drawn_apart(mesh: Mesh, least_qualities: tuple[float, ...]) -> Array:
    """Draw overlapping cells back from the boundary, in a step for each least quality.

    Returns the pairs that still overlap.
    """
    facets, owners = Adjacency(mesh.cells).boundary()
    outer, around = np.unique(owners), stars(mesh.cells)
    pairs = overlapping(mesh, outer)
    for enough in least_qualities:
        if not len(pairs):
            break
        vertices = np.unique(facets[np.isin(owners, pairs)])
        normals, heights = boundary_normals(mesh.points, mesh.cells)
        move_up_to(mesh, around, vertices, -0.1 * (normals * heights[:, None])[vertices], enough)
        pairs = overlapping(mesh, outer, vertices)
    return pairs


def take_back_overlaps(mesh: Mesh, around: Stars, outer_cells: Array, safe: Array) -> Array:
    """Put vertices back to their `safe` places until no cells overlap, and return those.

    With all vertices back no cells overlap and none is bad, so this ends.
    """
    is_moved = (mesh.points != safe).any(axis=1)
    was_moved, wrong = is_moved.copy(), overlapping(mesh, outer_cells).ravel()
    while len(vertices := np.unique(mesh.cells[wrong][is_moved[mesh.cells[wrong]]])):
        mesh.points[vertices], is_moved[vertices] = safe[vertices], False
        near = cells_around(around, vertices)
        spoiled = near[qualities(mesh.points, mesh.cells[near]) < ACCEPTABLE]
        wrong = np.append(overlapping(mesh, outer_cells, vertices), spoiled)
    return np.flatnonzero(was_moved & ~is_moved)


def overlapping(mesh: Mesh, cells: Array, moved: Array | None = None) -> Array:
    """The pairs of `cells` that share some volume; only those with a `moved` vertex, if given.

    If no cell is inverted, it is enough to look at those that have a facet on the boundary.
    """
    corners = mesh.points[mesh.cells[cells]]
    if mesh.dim == 2:
        # Tents of one height over two triangles meet if and only if the triangles do.
        height = np.ptp(corners, axis=1).mean()
        corners = np.pad(corners, ((0, 0), (0, 1), (0, 1)), mode="edge")
        corners[..., 2] = (0, 0, 0, height)
    boxes = np.stack(
        [np.minimum.reduce(corners.swapaxes(0, 1)), np.maximum.reduce(corners.swapaxes(0, 1))],
        axis=1,
    )
    suspects = (
        np.full(len(cells), True)
        if moved is None
        else np.isin(mesh.cells[cells], moved).any(axis=1)
    )
    origin, extent = boxes[:, 0].min(axis=0), np.ptp(boxes, axis=(0, 1))
    width = max(np.median(boxes[:, 1] - boxes[:, 0]), (extent.prod() / _MOST_BINS) ** (1 / 3))
    bins = ((boxes - origin) / width).astype(np.int64)
    shape = bins[:, 1].max(axis=0) + 1
    members, keys = _in_bins(bins, shape)
    starts = np.append(0, np.cumsum(np.bincount(keys, minlength=shape.prod())))
    contents = starts, members[np.argsort(keys, kind="stable")]
    return cells[_pairs(corners, boxes, suspects, contents, bins, shape)]


@numba.njit(cache=True)
def _in_bins(bins: Array, shape: Array) -> tuple[Array, Array]:
    """A cell and a bin, for each bin of a uniform grid that the cell's box touches."""
    total = 0
    for box in bins:
        total += (
            (box[1, 0] - box[0, 0] + 1) * (box[1, 1] - box[0, 1] + 1) * (box[1, 2] - box[0, 2] + 1)
        )
    members, keys, total = np.empty(total, np.int64), np.empty(total, np.int64), 0
    for cell, box in enumerate(bins):
        for i in range(box[0, 0], box[1, 0] + 1):
            for j in range(box[0, 1], box[1, 1] + 1):
                for k in range(box[0, 2], box[1, 2] + 1):
                    members[total], keys[total] = cell, (i * shape[1] + j) * shape[2] + k
                    total += 1
    return members, keys


@numba.njit(cache=True)
def _pairs(
    corners: Array, boxes: Array, suspects: Array, contents: Stars, bins: Array, shape: Array
) -> Array:
    starts, members = contents
    found, edges = [0], np.empty((12, 3))
    for key in range(len(starts) - 1):
        for n in range(starts[key], starts[key + 1]):
            one = members[n]
            for other in members[starts[key] : starts[key + 1] * suspects[one]]:
                if other >= one and suspects[other]:
                    continue
                # Two boxes meet in several bins, of which only the first counts.
                first = 0
                for axis in range(3):
                    low = max(boxes[one, 0, axis], boxes[other, 0, axis])
                    if low >= min(boxes[one, 1, axis], boxes[other, 1, axis]):
                        first = -1
                        break
                    first = first * shape[axis] + max(bins[one, 0, axis], bins[other, 0, axis])
                if first == key and _share_volume(corners, one, other, edges):
                    found.append(min(one, other))
                    found.append(max(one, other))
    return np.array(found)[1:].reshape(-1, 2)


@numba.njit(cache=True, inline="always")
def _share_volume(corners: Array, one: int, other: int, edges: Array) -> bool:
    """Two tetrahedra are apart if a plane along two of their edges lies between them."""
    for n in range(6):
        for axis in range(3):
            start, end = _EDGES[n, 0], _EDGES[n, 1]
            edges[n, axis] = corners[one, end, axis] - corners[one, start, axis]
            edges[n + 6, axis] = corners[other, end, axis] - corners[other, start, axis]
    for n in range(len(_PLANES)):
        a, b = _PLANES[n, 0], _PLANES[n, 1]
        x = edges[a, 1] * edges[b, 2] - edges[a, 2] * edges[b, 1]
        y = edges[a, 2] * edges[b, 0] - edges[a, 0] * edges[b, 2]
        z = edges[a, 0] * edges[b, 1] - edges[a, 1] * edges[b, 0]
        low, high, other_low, other_high = np.inf, -np.inf, np.inf, -np.inf
        for k in range(4):
            own = x * corners[one, k, 0] + y * corners[one, k, 1] + z * corners[one, k, 2]
            their = x * corners[other, k, 0] + y * corners[other, k, 1] + z * corners[other, k, 2]
            low, high = min(low, own), max(high, own)
            other_low, other_high = min(other_low, their), max(other_high, their)
        if min(high - other_low, other_high - low) < _TOUCHING * (high - low):
            return False
    return True
