"""Fit the boundary and the interfaces so that each region keeps its volume.

Flat facets cut across a curved surface, so each vertex moves along its normal by the volume that
its facets miss. Folds that are smaller than a cell would still favor one region over another, so
each region's surface also gets a small uniform offset.
"""

from __future__ import annotations

import numpy as np

from femopt.meshing.domains.anatomy import Anatomy
from femopt.meshing.domains.geometry import Geometry
from femopt.meshing.facets import Adjacency, area_vectors, facing_outward
from femopt.meshing.mesh import Mesh
from femopt.meshing.overlaps import take_back_overlaps
from femopt.meshing.quality import sine_of
from femopt.meshing.smoothing import move_up_to, smooth, stars
from femopt.meshing.stuffing.boundary import (
    back_across_gaps,
    inner_points,
    move_to_boundary,
    to_own_boundary,
)
from femopt.meshing.stuffing.junctions import Junctions
from femopt.runtime.arrays import Array

_LOCAL_STEPS, _BALANCING_STEPS, _ROUNDS = 2, 3, 3
# As a fraction of the width of a region's facets.
_LARGEST_OFFSET = 0.2
# These keep a vertex from sliding far while it is fitted, and from rising while it is smoothed.
_DAMPING, _STIFFNESS = 0.2, 10.0
_ENOUGH, _ROOMY = sine_of(12), sine_of(17)


def fit(mesh: Mesh, anatomy: Anatomy, geometry: Geometry) -> None:
    """Move the vertices of a mesh in which no cells overlap. None do afterward."""
    surface, around = _Surface(mesh), stars(mesh.cells)
    outer_cells = np.unique(surface.outer_cells)
    outer_vertices = np.unique(surface.facets[: len(surface.outer_cells)])
    inner = inner_points(mesh, outer_vertices)
    offsets, is_free = np.zeros(len(anatomy.volumes)), np.ones(len(mesh.points), bool)

    def step(junctions: Junctions | None = None) -> None:
        smooth(mesh, np.flatnonzero(~is_free), _ROOMY, surface.mobility(), (0.2, 0.1), around)
        gaps = surface.gaps(geometry, inner) + (offsets[surface.sides] @ (1, -1))[:, None]
        vertices, moves = surface.steps(gaps)
        if junctions:
            meeting, toward = junctions.moves(mesh.points, surface.width())
            moves[np.searchsorted(vertices, meeting)] = toward
        move_up_to(mesh, around, vertices[is_free[vertices]], moves[is_free[vertices]], _ENOUGH)

    def lacking(fraction: float) -> Array | None:
        """Each region's missing volume, unless all are within a fraction of their tolerances."""
        held = np.bincount(mesh.tags, mesh.volumes(), len(offsets))
        errors = np.where(held > 0, anatomy.volumes - held, 0)
        is_close = np.abs(errors) / anatomy.tolerances <= fraction * anatomy.volumes
        return None if is_close.all() else errors

    safe = mesh.points.copy()
    move_to_boundary(mesh, around, geometry.domain)
    back_across_gaps(mesh, around, geometry.domain, outer_vertices, inner)
    take_back_overlaps(mesh, around, outer_cells, safe)
    safe = mesh.points.copy()
    junctions = (
        Junctions(anatomy.voxels, surface.facets, surface.sides) if geometry.partition else None
    )
    for _ in range(_LOCAL_STEPS):
        step(junctions)
    for _ in range(_ROUNDS):
        for _ in range(_BALANCING_STEPS):
            if (errors := lacking(0.25)) is None:
                break
            offsets = surface.next_offsets(offsets, errors)
            step()
        is_free[take_back_overlaps(mesh, around, outer_cells, safe)] = False
        safe = mesh.points.copy()
        if lacking(0.5) is None:
            break


class _Surface:
    """The facets of the boundary and the interfaces. Their normals point from side 0 to side 1."""

    def __init__(self, mesh: Mesh) -> None:
        adjacency = Adjacency(mesh.cells)
        outer, self.outer_cells = adjacency.boundary()
        shared, behind, ahead = adjacency.interfaces(mesh.tags)
        owners = np.concatenate([self.outer_cells, behind])
        self.points, dim = mesh.points, mesh.dim
        self.facets = facing_outward(self.points, np.vstack([outer, shared]), mesh.cells[owners])
        self.sides = np.column_stack([mesh.tags[owners], np.pad(mesh.tags[ahead], (len(outer), 0))])
        # A patch is the facets around one vertex that lie between the same two regions.
        count = mesh.tags.max() + 1
        keys = self.facets.astype(np.int64) * count**2 + (self.sides @ (count, 1))[:, None]
        keys, self.patches = np.unique(keys.ravel(), return_inverse=True)
        self.vertices, self.of_patch = np.unique(keys // count**2, return_inverse=True)
        # Gauss's points of a segment, and a triangle's rule of degree 2.
        own = 2 / 3 if dim == 3 else (1 + 3**-0.5) / 2
        self.rule = np.where(np.eye(dim), own, (1 - own) / (dim - 1))

    def gaps(self, geometry: Geometry, inner: Array) -> Array:
        """How far the true surface lies ahead of each quadrature point."""
        vectors, areas, widths = self._measures()
        dim = self.points.shape[1]
        places = (self.rule @ self.points[self.facets]).reshape(-1, dim)
        steps = np.repeat(vectors * (widths / areas)[:, None], dim, axis=0)
        outer, shared = np.split(np.arange(len(places)), [dim * len(self.outer_cells)])
        behind = np.repeat(inner[self.outer_cells], dim, axis=0)
        found = [to_own_boundary(geometry.domain, behind, places[outer], steps[outer])]
        if geometry.partition:
            sides = np.repeat(self.sides, dim, axis=0)[shared]
            found.append(geometry.partition.to_interface(places[shared], steps[shared], sides))
        return np.nan_to_num(np.concatenate(found)).reshape(-1, dim) * widths[:, None]

    def steps(self, gaps: Array) -> tuple[Array, Array]:
        """The vertices, and moves that sweep the volume missed by each of their patches.

        Where regions meet, a vertex has several patches, and its move is a least-squares one.
        """
        vectors, areas, _ = self._measures()
        dim = self.points.shape[1]
        missed = _sums(self.patches, (gaps @ self.rule * areas[:, None]).ravel())
        total = _sums(self.patches, np.repeat(areas, dim))
        normals = _sums(self.patches, np.repeat(vectors, dim, axis=0)) / total[:, None]
        matrices = total[:, None, None] * (
            normals[:, :, None] * normals[:, None] + _DAMPING * np.eye(dim)
        )
        right = _sums(self.of_patch, normals * missed[:, None])
        return self.vertices, np.linalg.solve(_sums(self.of_patch, matrices), right[..., None])[
            ..., 0
        ]

    def mobility(self) -> Array:
        """For each vertex, a matrix that lets it slide along its facets but hardly leave them."""
        vectors, areas, _ = self._measures()
        dim = self.points.shape[1]
        corners = self.of_patch[self.patches]
        squares = vectors[:, :, None] * vectors[:, None] / areas[:, None, None]
        spread = _sums(corners, np.repeat(squares, dim, axis=0))
        spread /= _sums(corners, np.repeat(areas, dim))[:, None, None]
        matrices = np.tile(np.eye(dim), (len(self.points), 1, 1))
        matrices[self.vertices] = np.linalg.inv(np.eye(dim) + _STIFFNESS * spread)
        return matrices

    def next_offsets(self, offsets: Array, lacking: Array) -> Array:
        """A Newton step toward the regions' volumes. The outside's offset stays 0."""
        _, areas, widths = self._measures()
        between = np.zeros((len(offsets),) * 2)
        np.add.at(between, tuple(self.sides.T), areas)
        between += between.T
        totals = between.sum(axis=1)
        laplacian = np.diag(np.where(totals > 0, totals, 1)) - between
        step = np.pad(np.linalg.solve(laplacian[1:, 1:], lacking[1:]), (1, 0))
        weighted = np.bincount(self.sides.ravel(), np.repeat(areas * widths, 2), len(offsets))
        limits = _LARGEST_OFFSET * weighted / np.where(totals > 0, totals, 1)
        return np.clip(offsets + step, -limits, limits)

    def width(self) -> float:
        return float(np.quantile(self._measures()[2], 0.9))

    def _measures(self) -> tuple[Array, Array, Array]:
        vectors = area_vectors(self.points, self.facets)
        areas = np.linalg.norm(vectors, axis=1)
        return vectors, areas, areas ** (1 / (self.points.shape[1] - 1))


def _sums(groups: Array, values: Array) -> Array:
    columns = [np.bincount(groups, column) for column in values.reshape(len(values), -1).T]
    return np.stack(columns, axis=1).reshape(-1, *values.shape[1:])
