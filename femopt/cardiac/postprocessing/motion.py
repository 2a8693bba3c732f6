"""Volumes and strains of a moving ventricle."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from femopt.cardiac.preprocessing.ventricle import Ventricle
from femopt.meshing.layers import CAVITY, MUSCLE
from femopt.meshing.mesh import volume_unit
from femopt.meshing.morphing import untangle
from femopt.optimize.solution import Solution
from femopt.runtime import parallel
from femopt.runtime.arrays import Array

DIRECTIONS = ("radial", "circumferential", "longitudinal")
_LEAST_QUALITY = 1e-3


@dataclass(frozen=True, eq=False)
class Solved:
    """What a model finds for each frame. One that is not driven by forces gives none.

    `finals` are those of the `solutions` that the result rests on. `by_images` has the
    displacements from before any further labels corrected them.
    """

    displacements: Array
    solutions: list[Solution]
    finals: list[Solution]
    tensions: Array | None = None
    pressures: list[float] | None = None
    by_images: Array | None = None


@dataclass(frozen=True, eq=False)
class Motion:
    """`displacements` is (frames, vertices, dim)."""

    ventricle: Ventricle
    displacements: Array

    def untangled(self) -> Motion:
        """With the vertices around inverted cells shifted until those are sound again."""
        mesh, displacements = self.ventricle.mesh, self.displacements.copy()
        floors = np.full(len(mesh.cells), _LEAST_QUALITY)
        tangled = np.flatnonzero((self.cell_volumes <= 0).any(axis=1))
        if not len(tangled):
            return self

        def repaired(frame: np.integer) -> Array:
            moved = replace(mesh, points=mesh.points + displacements[frame])
            untangle(moved, mesh.points, floors)
            return moved.points - mesh.points

        displacements[tangled] = parallel.map_over_ranks([partial(repaired, n) for n in tangled])
        return Motion(self.ventricle, displacements)

    @cached_property
    def cell_volumes(self) -> Array:
        mesh = self.ventricle.mesh
        return np.stack(
            [replace(mesh, points=mesh.points + u).volumes() for u in self.displacements]
        )

    def inverted_cells(self) -> int:
        return int((self.cell_volumes <= 0).any(axis=0).sum())

    def volumes(self, gains: Array | float = 0.0) -> list[dict[str, float]]:
        """`gains` are added to each frame's cavity, in the mesh's units."""
        tags, scale = self.ventricle.mesh.tags, volume_unit(self.ventricle.mesh.dim)[1]
        cavities = self.cell_volumes[:, tags == CAVITY].sum(axis=1) + gains
        return [
            {
                "frame": n,
                "cavity": float(cavities[n] * scale),
                "myocardium": float(cells[tags == MUSCLE].sum() * scale),
            }
            for n, cells in enumerate(self.cell_volumes)
        ]

    @cached_property
    def stretches(self) -> Array:
        """(frames, cells of the muscle, directions): lengths over those in the segmented frame."""
        return self._stretches_along(self.ventricle.directions)

    def wall_thickening(self) -> Array:
        """For each frame, the mean distance between the wall's layers over that when segmented.

        A radial line also grows when the layers slide along each other, and this does not.
        """
        mesh, directions = self.ventricle.mesh, self.ventricle.directions
        wall, layers = mesh.tags == MUSCLE, self._carried(directions[:, 1:])
        areas = np.sqrt(np.linalg.det(layers @ layers.swapaxes(-1, -2))) @ mesh.volumes()[wall]
        return self.cell_volumes[:, wall].sum(axis=1) / areas

    def strains(self) -> list[dict[str, float]]:
        """The muscle's mean Green-Lagrange strains."""
        mesh = self.ventricle.mesh
        means = np.average((self.stretches**2 - 1) / 2, 1, mesh.volumes()[mesh.tags == MUSCLE])
        return [
            {"frame": frame, **dict(zip(DIRECTIONS, row, strict=False))}
            for frame, row in enumerate(means.round(12).tolist())
        ]

    def tensions(self, fibers: Array, patch: float) -> Array:
        """At the muscle's vertices, the tension T = λ⁻³ - 1 that shortens a free fiber to λ."""
        mesh = self.ventricle.mesh
        wall = mesh.tags == MUSCLE
        # A given field may have no direction in some cells.
        known = np.linalg.norm(fibers[wall], axis=1) > 0.5
        stretches = self._stretches_along(fibers[:, None])[:, known, 0]
        centers, volumes = mesh.centroids()[wall][known], mesh.volumes()[wall][known]
        # Cells are pooled, or the work would grow as the square of their number.
        _, pools = np.unique(centers // (patch / 6), axis=0, return_inverse=True)
        pooling = sparse.csr_array((volumes, (pools.ravel(), np.arange(len(volumes)))))
        volumes = pooling.sum(axis=1)
        centers, stretches = (pooling @ a / volumes[:, None] for a in (centers, stretches.T))
        means, vertices = np.ones(self.displacements.shape[:2]), np.unique(mesh.cells[wall])
        for some in np.array_split(vertices, len(vertices) // 200 + 1):
            squares = cdist(mesh.points[some], centers, "sqeuclidean")
            weights = volumes * np.exp((squares.min(axis=1)[:, None] - squares) / (patch / 2) ** 2)
            means[:, some] = (weights @ stretches).T / weights.sum(axis=1)
        return (means**-3 - 1).round(12)

    def _stretches_along(self, directions: Array) -> Array:
        return np.linalg.norm(self._carried(directions), axis=-1)

    def _carried(self, directions: Array) -> Array:
        """Each frame's deformation gradient times the directions, in the muscle's cells."""
        mesh = self.ventricle.mesh
        cells = mesh.cells[mesh.tags == MUSCLE]

        def edges(points: Array) -> Array:
            return points[cells[:, 1:]] - points[cells[:, :1]]

        in_edges = directions[mesh.tags == MUSCLE] @ np.linalg.inv(edges(mesh.points))
        return np.stack([in_edges @ edges(mesh.points + u) for u in self.displacements])
