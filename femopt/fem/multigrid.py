"""Geometric multigrid, by PETSc, for a Laplacian plus a small matrix at each node of a lattice."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from femopt import parallel
from femopt.arrays import Array
from femopt.fem.algebra import LinearSolver, from_local_rows, local_rows, multiply
from femopt.fem.boxes import Lattice
from femopt.imaging.box import share
from femopt.imaging.separable import lagrange_weights

_COARSEST_CELLS = 4


@dataclass
class _Level:
    """`pattern` is the stiffness for each component; `blocks` says where a node's matrix goes."""

    pattern: sparse.csr_array
    blocks: Array
    largest_eigenvalue: float
    from_coarser: PETSc.Mat | None = None
    from_coarser_vectors: PETSc.Mat | None = None


class Multigrid:
    """One V-cycle for (`scale` K + B) x = b, where B has a dim × dim block at each node."""

    def __init__(self, lattice: Lattice, stiffness: PETSc.Mat) -> None:
        self.comm, self.dim = lattice.space.comm, lattice.box.dim
        periodic = lattice.box.periodic
        cells, rows = np.array(lattice.shape) - (not periodic), lattice.natural
        self.levels = [self._level(stiffness)]
        while cells.max() > _COARSEST_CELLS:
            spacing = np.array(lattice.box.lengths) / cells
            halved = (cells > _COARSEST_CELLS) & (
                spacing < 1.6 * spacing[cells > _COARSEST_CELLS].min()
            )
            coarse = np.where(halved, -(-cells // 2), cells)
            factors = (
                lagrange_weights(np.arange(n + (not periodic)) * m / n, m, periodic=periodic)
                for n, m in zip(cells, coarse, strict=True)
            )
            weights = sparse.csr_array(functools.reduce(sparse.kron, factors))[rows]
            weights.eliminate_zeros()
            cells, rows = coarse, np.array(share(weights.shape[1]), int)
            interpolation = from_local_rows(weights, len(rows), self.comm)
            self.levels[-1].from_coarser = interpolation
            self.levels[-1].from_coarser_vectors = self._vector_matrix(
                self._expanded(weights), len(rows)
            )
            stiffness = stiffness.ptap(interpolation)
            self.levels.append(self._level(stiffness))

    def update(self, scale: float, blocks: Array) -> None:
        matrices = []
        for level in self.levels:
            rows = level.pattern * scale
            rows.data[level.blocks] += blocks.ravel()
            matrices.append(self._vector_matrix(rows, len(blocks)))
            if level.from_coarser is not None:
                lumped = multiply(
                    level.from_coarser, blocks.reshape(len(blocks), self.dim**2), transpose=True
                )
                blocks = lumped.reshape(-1, self.dim, self.dim)
        self.solver = LinearSolver(matrices[0], {"ksp_type": "preonly", "pc_type": "mg"})
        cycle = self.solver.ksp.getPC()
        cycle.setMGLevels(len(matrices))
        for number, (level, matrix) in enumerate(
            zip(self.levels[::-1], matrices[::-1], strict=True)
        ):
            smoother = cycle.getMGSmoother(number)
            smoother.setOperators(matrix)
            if number:
                cycle.setMGInterpolation(number, level.from_coarser_vectors)
                top = level.largest_eigenvalue
                options = {"ksp_type": "chebyshev", "ksp_max_it": 3, "pc_type": "pbjacobi"}
                database = PETSc.Options(smoother.getOptionsPrefix())
                for name, value in (
                    options | {"ksp_chebyshev_eigenvalues": f"{top / 10},{top}"}
                ).items():
                    database[name] = value
                smoother.setFromOptions()

    def solve(self, right_side: Array) -> Array:
        return self.solver.solve(right_side.ravel()).reshape(right_side.shape)

    def _level(self, stiffness: PETSc.Mat) -> _Level:
        rows, first = local_rows(stiffness), stiffness.owner_range[0]
        # Gershgorin's bound for the smoother; the blocks can only lower it.
        largest = parallel.extremes(abs(rows).sum(axis=1) / stiffness.getDiagonal().array_r)[1]
        own = sparse.eye_array(*rows.shape, k=first)
        marks = sparse.csr_array(sparse.kron(own, np.full((self.dim, self.dim), 1j)))
        merged = self._expanded(rows) + marks
        merged.sort_indices()
        pattern = sparse.csr_array(
            (merged.data.real.copy(), merged.indices, merged.indptr), merged.shape
        )
        return _Level(pattern, np.flatnonzero(merged.data.imag), largest)

    def _expanded(self, rows: sparse.csr_array) -> sparse.csr_array:
        """The same matrix for each component, with the components of a node adjacent."""
        return sparse.csr_array(sparse.kron(rows, sparse.eye_array(self.dim), format="coo"))

    def _vector_matrix(self, rows: sparse.csr_array, own_nodes: int) -> PETSc.Mat:
        matrix = from_local_rows(rows, self.dim * own_nodes, self.comm)
        matrix.setBlockSizes(self.dim, self.dim)
        return matrix
