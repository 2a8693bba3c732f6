"""A mesh where a plane cuts it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba_array

from femopt.meshing.mesh import Mesh
from femopt.report.planes import Plane
from femopt.runtime.arrays import Array

# The edges that a plane crosses, in turn, when it has 1, 2 or 3 of a cell's corners below it.
_CROSSED = np.array(
    [
        [(0, 1), (0, 2), (0, 3), (0, 3)],
        [(0, 2), (0, 3), (1, 3), (1, 2)],
        [(0, 3), (1, 3), (2, 3), (2, 3)],
    ]
)


def cut(mesh: Mesh, plane: Plane) -> tuple[Array, Array]:
    """Polygons in the plane's two coordinates, and their cells' tags."""
    if mesh.dim == 2:
        return mesh.points[mesh.cells], mesh.tags
    return _cut(mesh.points, mesh.cells, mesh.tags, plane)


def cut_facets(mesh: Mesh, plane: Plane) -> tuple[Array, Array]:
    """Segments in the plane's two coordinates, and their facets' tags."""
    facets = mesh.facets.reshape(-1, mesh.dim)
    if mesh.dim == 2:
        return mesh.points[facets], mesh.facet_tags
    # A triangle is cut as a flat tetrahedron is.
    return _cut(mesh.points, facets[:, (0, 1, 2, 2)], mesh.facet_tags, plane)


def _cut(points: Array, cells: Array, tags: Array, plane: Plane) -> tuple[Array, Array]:
    normal = 3 - sum(plane.axes)
    heights = points[:, normal] - plane.points[0, 0, normal]
    below = (heights < 0)[cells].sum(axis=1)
    crossed = (below > 0) & (below < 4)
    cells = cells[crossed]
    cells = np.take_along_axis(cells, heights[cells].argsort(axis=1), axis=1)
    ends = cells[np.arange(len(cells))[:, None, None], _CROSSED[below[crossed] - 1]]
    low, high = np.moveaxis(ends, -1, 0)
    fraction = (heights[low] / (heights[low] - heights[high]))[..., None]
    points = points[:, plane.axes]
    return points[low] + fraction * (points[high] - points[low]), tags[crossed]


def draw_cut(panel: Any, plane: Plane, mesh: Mesh, colors: Sequence[str]) -> None:
    """Tag n gets color n, counted around."""
    polygons, tags = cut(mesh, plane)
    faces = to_rgba_array(colors)[tags % len(colors)]
    cells = PolyCollection(polygons, facecolors=faces, edgecolors="#24466b", linewidths=0.25)
    panel.add_collection(cells, autolim=False)
    plane.frame(panel)
