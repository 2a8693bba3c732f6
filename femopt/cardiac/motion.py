"""Volumes and strains of a moving ventricle."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from femopt.arrays import Array
from femopt.cardiac.ventricle import Ventricle
from femopt.meshing.layers import CAVITY, MUSCLE
from femopt.meshing.mesh import volume_unit
from femopt.meshing.relaxation import mend

_DIRECTIONS = ("radial", "circumferential", "longitudinal")


@dataclass(frozen=True, eq=False)
class Motion:
    """`displacements` is (frames, vertices, dim)."""

    ventricle: Ventricle
    displacements: Array

    def untangled(self) -> Motion:
        """With soft vertices nudged where they invert a cell.

        They only follow; the muscle stays put.
        """
        mesh, displacements = self.ventricle.mesh, self.displacements.copy()
        for frame in np.flatnonzero((self.cell_volumes <= 0).any(axis=1)):
            moved = replace(mesh, points=mesh.points + displacements[frame])
            for _ in range(3):
                mend(moved, held=mesh.cells[mesh.tags == MUSCLE], good=0.02)
            displacements[frame] = moved.points - mesh.points
        return Motion(self.ventricle, displacements)

    @cached_property
    def cell_volumes(self) -> Array:
        mesh = self.ventricle.mesh
        return np.stack(
            [replace(mesh, points=mesh.points + u).volumes() for u in self.displacements]
        )

    def inverted_cells(self) -> int:
        return int((self.cell_volumes <= 0).any(axis=0).sum())

    def volumes(self) -> list[dict[str, float]]:
        tags, scale = self.ventricle.mesh.tags, volume_unit(self.ventricle.mesh.dim)[1]
        return [
            {
                "frame": n,
                "cavity": float(cells[tags == CAVITY].sum() * scale),
                "myocardium": float(cells[tags == MUSCLE].sum() * scale),
            }
            for n, cells in enumerate(self.cell_volumes)
        ]

    def strains(self) -> list[dict[str, float]]:
        """The muscle's mean Green-Lagrange strains against the segmented frame."""
        mesh = self.ventricle.mesh
        wall = mesh.tags == MUSCLE
        cells, weights = mesh.cells[wall], mesh.volumes()[wall]
        in_edges = self.ventricle.directions[wall] @ np.linalg.inv(
            mesh.points[cells[:, 1:]] - mesh.points[cells[:, :1]]
        )
        rows = []
        for frame, displacement in enumerate(self.displacements):
            moved = mesh.points + displacement
            stretched = in_edges @ (moved[cells[:, 1:]] - moved[cells[:, :1]])
            means = np.average(((stretched**2).sum(axis=-1) - 1) / 2, axis=0, weights=weights)
            rows.append(
                {"frame": frame, **dict(zip(_DIRECTIONS, means.round(12).tolist(), strict=False))}
            )
        return rows
