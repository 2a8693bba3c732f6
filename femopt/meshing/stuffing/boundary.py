"""Move the boundary's vertices onto the domain's, and part the cells that overlap across a gap."""

from __future__ import annotations

import numpy as np

from femopt.meshing.domains.levelset import LevelSet
from femopt.meshing.mesh import Mesh
from femopt.meshing.overlaps import drawn_apart
from femopt.meshing.quality import boundary_normals, qualities
from femopt.meshing.smoothing import ACCEPTABLE, GOOD, Stars, move_up_to, smooth, stars
from femopt.runtime.arrays import Array


def on_boundary(mesh: Mesh, domain: LevelSet) -> Mesh:
    """A mesh with open gaps and no angle under 10 degrees. Moves the given points."""
    around = stars(mesh.cells)
    for _ in range(2):
        move_to_boundary(mesh, around, domain)
    smooth(mesh)
    # The rare cell beyond repair is a sliver at a boundary, whose loss leaves a negligible dent.
    return mesh.select(qualities(mesh.points, mesh.cells) >= ACCEPTABLE)


def move_to_boundary(mesh: Mesh, around: Stars, domain: LevelSet) -> None:
    normals, heights = boundary_normals(mesh.points, mesh.cells)
    lengths = np.linalg.norm(normals, axis=1)
    vertices = np.flatnonzero(lengths > 0.1)
    inward = -normals[vertices] * (heights[vertices] / lengths[vertices])[:, None]
    # Looking from just inside tells a vertex on its own boundary from one on the opposite boundary.
    starts = mesh.points[vertices] + 0.03 * inward
    stranded = ~domain.contains(starts)
    vertices, starts, inward = vertices[stranded], starts[stranded], inward[stranded]
    depth = 0.03 + np.nan_to_num(domain.crossings(starts, starts + inward)[:, 0], nan=0.1)
    move_up_to(mesh, around, vertices, depth[:, None] * inward, GOOD)


def inner_points(mesh: Mesh, outer_vertices: Array) -> Array:
    """The middle of each cell's corners that are not on the boundary, or else of all."""
    is_inner = ~np.isin(mesh.cells, outer_vertices)
    is_inner[~is_inner.any(axis=1)] = True
    return np.einsum(
        "nc,ncd->nd", is_inner / is_inner.sum(axis=1)[:, None], mesh.points[mesh.cells]
    )


def back_across_gaps(
    mesh: Mesh, around: Stars, domain: LevelSet, vertices: Array, inner: Array
) -> None:
    """Move to their own boundary the vertices that a gap parts from their cells' `inner` points."""
    starts, members = around
    middles = np.add.reduceat(inner[members], starts[:-1])[vertices]
    middles /= np.diff(starts)[vertices, None]
    leaves, returns = domain.crossings(middles, mesh.points[vertices]).T
    parted = domain.contains(middles) & np.isfinite(returns)
    steps = (1 - leaves)[:, None] * (middles - mesh.points[vertices])
    move_up_to(mesh, around, vertices[parted], steps[parted], GOOD)


def to_own_boundary(domain: LevelSet, behind: Array, places: Array, outward: Array) -> Array:
    """In lengths of `outward`, or NaN. A place beyond a gap, seen from `behind`, has to go back."""
    inside = domain.contains(places)
    beyond = inside & np.isfinite(domain.crossings(behind, places)[:, 0])
    sign = np.where(inside & ~beyond, 1.0, -1.0)
    first, second = domain.crossings(places, places + sign[:, None] * outward).T
    return sign * np.where(beyond, second, first)


def without_overlaps(mesh: Mesh) -> Mesh:
    """Where the two sides of a thin gap cross, draw both back; failing that, drop a cell."""
    while len(pairs := drawn_apart(mesh, (GOOD,) * 5 + (ACCEPTABLE,) * 3)):
        kept = np.ones(len(mesh.cells), bool)
        kept[pairs[np.arange(len(pairs)), mesh.volumes()[pairs].argmin(axis=1)]] = False
        mesh = mesh.select(kept)
    return mesh
