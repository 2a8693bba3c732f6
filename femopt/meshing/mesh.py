"""A mesh of triangles or tetrahedra as plain arrays."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from femopt.meshing.facets import area_vectors, cells_at
from femopt.meshing.quality import angle_range, determinants
from femopt.runtime.arrays import Array
from femopt.runtime.display import Displayed, shortened


@dataclass(frozen=True, eq=False, repr=False)
class Mesh(Displayed):
    """A mesh of triangles or tetrahedra, with tags on its cells and on some of its facets.

    Parameters
    ----------
    points : numpy.ndarray
        A row of coordinates in millimeters for each vertex.
    cells : numpy.ndarray
        A row of 3 or 4 vertex numbers for each cell.
    tags : numpy.ndarray
        An integer for each cell.
    facets : numpy.ndarray, optional
        A row of 2 or 3 vertex numbers for each tagged edge (2D) or face (3D).
    facet_tags : numpy.ndarray, optional
        An integer for each of those.
    regions, boundaries, interfaces : dict, optional
        The tag for each name: of cells, of outer facets, and of facets between two regions.

    Examples
    --------
    >>> mesh = femopt.read_mesh("brain.xdmf")
    >>> gray_cells = mesh.cells[mesh.tags == mesh.regions["gray"]]
    """

    points: Array
    cells: Array
    tags: Array
    # The volumes of disconnected parts that the mesher left out.
    dropped: tuple[float, ...] = ()
    _: KW_ONLY
    facets: Array = field(default_factory=lambda: np.empty((0, 0), np.int32))
    facet_tags: Array = field(default_factory=lambda: np.empty(0, np.int32))
    regions: dict[str, int] = field(default_factory=dict)
    boundaries: dict[str, int] = field(default_factory=dict)
    interfaces: dict[str, int] = field(default_factory=dict)

    def __repr__(self) -> str:
        groups = {"regions": self.regions, "boundaries": self.boundaries}
        names = "".join(f", {kind} {shortened(tags)}" for kind, tags in groups.items() if tags)
        return f"<Mesh in {self.dim}D: {len(self.points)} vertices, {len(self.cells)} cells{names}>"

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    def centroids(self) -> Array:
        return np.add.reduce(self.points[self.cells.T]) / (self.dim + 1)

    def volumes(self) -> Array:
        """Signed cell volumes (areas in 2D)."""
        return determinants(self.points, self.cells) / math.factorial(self.dim)

    def areas(self) -> Array:
        """The areas of the tagged facets (lengths in 2D)."""
        facets = self.facets.reshape(-1, self.dim)
        return np.linalg.norm(area_vectors(self.points, facets), axis=1)

    def tidied(self) -> Mesh:
        """The same cells, all positively oriented, without unused vertices."""
        mesh = compacted(self)
        inverted = mesh.volumes() < 0
        mesh.cells[inverted, :2] = mesh.cells[inverted, 1::-1]
        return mesh

    def in_spatial_order(self) -> Mesh:
        """The same mesh numbered along a Z-curve, so that neighbors are close in memory."""
        steps = ((self.points - self.points.min(axis=0)) * (1023 / np.ptp(self.points))).astype(
            np.int64
        )
        code = sum(
            ((steps >> bit & 1) << bit * self.dim) @ (1 << np.arange(self.dim)) for bit in range(10)
        )
        vertices = np.argsort(code, kind="stable")
        numbers = np.argsort(vertices).astype(np.int32)
        cells = numbers[self.cells]
        order = np.argsort(cells.min(axis=1), kind="stable")
        mesh = replace(self, points=self.points[vertices], facets=numbers[self.facets])
        return replace(mesh, cells=cells[order], tags=self.tags[order])

    def divided(self, count: int) -> Array:
        """For each cell, one of so many compact parts with about equally many vertices."""
        centers, owners = self.centroids(), np.zeros(len(self.cells), int)
        weights = (1 / np.bincount(self.cells.ravel()).clip(1))[self.cells].sum(axis=1)

        def halve(cells: Array, first: int, parts: int) -> None:
            owners[cells] = first
            if parts > 1 and len(cells) > 1:
                along = centers[cells, centers[cells].std(axis=0).argmax()]
                cells, half = cells[np.argsort(along, kind="stable")], parts // 2
                sums = np.cumsum(weights[cells])
                cut = np.searchsorted(sums, sums[-1] * half / parts) + 1
                halve(cells[:cut], first, half)
                halve(cells[cut:], first + half, parts - half)

        halve(np.arange(len(owners)), 0, count)
        return owners

    def select(self, kept: Array) -> Mesh:
        return replace(self, cells=self.cells[kept], tags=self.tags[kept]).tidied()

    def statistics(self) -> dict[str, Any]:
        """Counts, volume (ml, or cm² in 2D), dihedral angles in degrees, and dropped parts."""
        unit, scale = volume_unit(self.dim)
        smallest, largest = angle_range(self.points, self.cells)
        return {
            "vertices": len(self.points),
            "cells": len(self.cells),
            "volume": float(self.volumes().sum()) * scale,
            "unit": unit,
            "smallest_angle": smallest,
            "largest_angle": largest,
            "dropped_parts": len(self.dropped),
            "dropped_volume": sum(self.dropped) * scale,
        }


def compacted(mesh: Mesh) -> Mesh:
    """Without the vertices and the facets that belong to no cell."""
    used = np.zeros(len(mesh.points), bool)
    used[mesh.cells] = True
    numbers, kept = np.cumsum(used, dtype=np.int32) - 1, cells_at(mesh.facets, mesh.cells) > 0
    return replace(
        mesh,
        points=np.ascontiguousarray(mesh.points[used], float),
        cells=numbers[mesh.cells],
        facets=numbers[mesh.facets[kept]],
        facet_tags=mesh.facet_tags[kept],
    )


def describe(statistics: dict[str, Any]) -> str:
    return (
        "{vertices} vertices, {cells} cells, {volume:.5g} {unit}, angles {smallest_angle:.1f} "
        "to {largest_angle:.1f} degrees, {dropped_parts} small parts dropped "
        "({dropped_volume:.2f} {unit})"
    ).format(**statistics)


def volume_unit(dim: int) -> tuple[str, float]:
    """The unit in which volumes are reported, and the factor from millimeters."""
    return ("ml", 1e-3) if dim == 3 else ("cm2", 1e-2)
