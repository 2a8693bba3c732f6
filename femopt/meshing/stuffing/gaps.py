"""Open the gaps that are thinner than a cell, and drop small disconnected parts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from femopt.meshing.domains.levelset import LevelSet
from femopt.meshing.facets import Adjacency
from femopt.meshing.mesh import Mesh, compacted
from femopt.runtime.arrays import Array


def separate_sides(points: Array, cells: Array, on_boundary: Array) -> tuple[Array, Array]:
    """Give each side of a boundary its own copy of the boundary's vertices.

    Cells around a boundary vertex stay joined only through edges that lead into the interior.
    """
    cell, corner = np.nonzero(on_boundary[cells])
    vertex = cells[cell, corner]
    slot, inner = np.nonzero(~on_boundary[cells[cell]])
    inward = vertex[slot].astype(np.int64) * len(points) + cells[cell[slot], inner]
    edges, edge = np.unique(inward, return_inverse=True)
    side = _components(slot, len(vertex) + edge, len(vertex) + len(edges))[: len(vertex)]
    copies = np.empty((side.max() + 1, points.shape[1]))
    copies[side] = points[vertex]
    cells = cells.copy()
    cells[cell, corner] = len(points) + side
    return np.concatenate([points, copies]), cells


def without_small_parts(mesh: Mesh, smallest_fraction: float, spared: Sequence[int] = ()) -> Mesh:
    """Drop connected parts below a fraction of the volume.

    The largest stays, and so does one with that fraction, or the most, of a `spared` tag.
    """
    hub = np.repeat(mesh.cells[:, 0], mesh.dim)
    part = _components(hub, mesh.cells[:, 1:].ravel(), len(mesh.points))[mesh.cells[:, 0]]
    volumes = np.bincount(part, mesh.volumes())
    kept = are_large(volumes, smallest_fraction)
    for tagged in filter(np.any, (mesh.tags == tag for tag in spared)):
        kept |= are_large(np.bincount(part, mesh.volumes() * tagged), smallest_fraction)
    dropped = tuple(sorted(map(float, volumes[~kept]), reverse=True))
    return replace(mesh.select(kept[part]), dropped=dropped)


def are_large(sizes: Array, smallest_fraction: float) -> Array:
    return (sizes > 0) & (sizes >= min(smallest_fraction * sizes.sum(), sizes.max()))


def _components(first: Array, second: Array, count: int) -> Array:
    graph = sparse.coo_array((np.ones(len(first), bool), (first, second)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def opened(mesh: Mesh, inner: Array, is_partial: Array, domain: LevelSet) -> Mesh:
    """Part the neighboring cells between whose `inner` points the domain has a gap.

    Around a vertex, each group of cells that is joined through facets gets its own copy of it.
    A cell that lies only partly in the domain, and would hang by one facet, is left out.
    """
    adjacency, corners = Adjacency(mesh.cells), mesh.dim + 1
    facets, pairs = adjacency.shared()
    parted = np.isfinite(domain.crossings(*inner[pairs.T])[:, 0])
    hangs = is_partial & (np.bincount(pairs[~parted].ravel(), minlength=len(inner)) < 2)
    parted |= hangs[pairs].any(axis=1)
    is_outer = np.zeros(len(mesh.points), bool)
    is_outer[adjacency.boundary()[0]] = is_outer[facets[parted]] = True
    facet, corner = np.nonzero(is_outer[facets] & ~parted[:, None])
    vertex = facets[facet, corner, None]
    # The places of that vertex in the flat list of cells, on either side of the facet.
    first, second = (
        corners * side + (mesh.cells[side] == vertex).argmax(axis=1) for side in pairs[facet].T
    )
    is_copied, cells = is_outer[mesh.cells], mesh.cells.copy()
    numbers = np.cumsum(is_copied, dtype=np.int32) - 1
    groups = _components(numbers[first], numbers[second], numbers[-1] + 1)
    cells[is_copied] = len(mesh.points) + groups
    points = np.zeros((cells.max() + 1, mesh.dim))
    points[cells] = mesh.points[mesh.cells]
    return compacted(Mesh(points, cells[~hangs], mesh.tags[~hangs]))
