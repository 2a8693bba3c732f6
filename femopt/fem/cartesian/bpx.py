"""The additive multilevel preconditioner of Bramble, Pasciak and Xu (BPX) on a lattice."""

from __future__ import annotations

import numba
import numpy as np
from firedrake.petsc import PETSc

from femopt.fem.algebra import from_local_rows, multiply
from femopt.fem.cartesian.lattice import Lattice
from femopt.fem.cartesian.multigrid import coarsenings
from femopt.runtime.arrays import Array


class Bpx:
    """For `scale` K + B, as `Multigrid`: the sum of a block Jacobi step on each level.

    It is for Q1 elements, and needs no matrix but the interpolations.
    """

    def __init__(self, lattice: Lattice, stiffness: PETSc.Mat) -> None:
        box = lattice.box
        self.diagonals, self.interpolations = [stiffness.getDiagonal().array_r.copy()], []
        for weights, rows, cells in coarsenings(lattice):
            self.interpolations.append(from_local_rows(weights, len(rows), lattice.space.comm))
            spacing = np.array(box.lengths) / cells
            indices = np.stack(np.unravel_index(rows, cells + (not box.periodic)), axis=1)
            held = (indices % cells == 0).any(axis=1) & (not box.periodic)
            self.diagonals.append(np.where(held, 0, 2 * spacing.prod() * (spacing**-2).sum()))

    def update(self, scale: float, blocks: Array) -> None:
        self.inverses = []
        entries = np.asfortranarray(blocks[:, *np.tril_indices(blocks.shape[1])])
        for level, diagonal in enumerate(self.diagonals):
            if level:
                entries = multiply(self.interpolations[level - 1], entries, transpose=True)
            # Lumped blocks overstate what the shortest waves cost.
            weighted = np.ascontiguousarray(entries.T) * (1.0 if level else 0.5)
            self.inverses.append(_inverted(weighted, scale * diagonal))

    def solve(self, right_side: Array) -> Array:
        residuals = [np.asfortranarray(right_side)]
        for interpolation in self.interpolations:
            residuals.append(multiply(interpolation, residuals[-1], transpose=True))
        solution = np.zeros_like(residuals[-1])
        for level in reversed(range(len(residuals))):
            _add_products(self.inverses[level], residuals[level].T, solution.T)
            if level:
                solution = multiply(self.interpolations[level - 1], solution)
        return np.ascontiguousarray(solution)


@numba.njit(cache=True, fastmath=True)
def _inverted(entries: Array, shifts: Array) -> Array:
    """Of blocks plus a shift, by the rows of their lower triangles; zero where the shift is."""
    inverses = np.zeros((6, len(shifts)), np.float32)
    for n in np.flatnonzero(shifts):
        a, b, c = entries[0, n] + shifts[n], entries[1, n], entries[2, n] + shifts[n]
        d, e, f = 0.0, 0.0, 1.0
        if len(entries) == 6:
            d, e, f = entries[3, n], entries[4, n], entries[5, n] + shifts[n]
        upper = c * f - e * e, d * e - b * f, a * f - d * d
        cofactors = (*upper, b * e - c * d, b * d - a * e, a * c - b * b)
        determinant = a * cofactors[0] + b * cofactors[1] + d * cofactors[3]
        for entry in range(6):
            inverses[entry, n] = cofactors[entry] / determinant
    return inverses


@numba.njit(cache=True, fastmath=True)
def _add_products(blocks: Array, vectors: Array, totals: Array) -> None:
    for row, column in np.ndindex(len(vectors), len(vectors)):
        entry = max(row, column) * (max(row, column) + 1) // 2 + min(row, column)
        for n in range(vectors.shape[1]):
            totals[row, n] += blocks[entry, n] * vectors[column, n]
