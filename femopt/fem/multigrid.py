"""Geometric multigrid, by PETSc, for a Laplacian plus a small matrix at each node of a lattice."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from femopt.fem.algebra import LinearSolver, from_local_rows, local_rows, multiply
from femopt.fem.boxes import Lattice
from femopt.imaging.sharing import share
from femopt.runtime import parallel
from femopt.runtime.arrays import Array

_COARSEST_CELLS = 4


@dataclass
class _Level:
    """`stiffness` acts on each component, and has room for the blocks that `matrix` adds."""

    stiffness: PETSc.Mat
    matrix: PETSc.Mat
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
            spacing, many = np.array(lattice.box.lengths) / cells, cells > _COARSEST_CELLS
            coarse = np.where(many & (spacing < 1.6 * spacing[many].min()), -(-cells // 2), cells)
            weights = _interpolation(rows, cells, coarse, periodic)
            cells, rows = coarse, np.array(share(weights.shape[1]), int)
            interpolation = from_local_rows(weights, len(rows), self.comm)
            self.levels[-1].from_coarser = interpolation
            self.levels[-1].from_coarser_vectors = self._vector_matrix(
                self._expanded(weights), len(rows)
            )
            stiffness = stiffness.ptap(interpolation)
            self.levels.append(self._level(stiffness))
        self.solver = self._cycle([level.matrix for level in self.levels], estimated=False)

    def update(self, scale: float, blocks: Array, further: PETSc.Mat | None = None) -> None:
        """`further` is any other positive matrix to add."""
        for level in self.levels:
            matrix = level.stiffness.copy(level.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            matrix.scale(scale)
            counts = np.arange(len(blocks) + 1, dtype=PETSc.IntType)
            nodes = counts[:-1] + matrix.owner_range[0] // self.dim
            matrix.setValuesBlockedCSR(counts, nodes, blocks.ravel(), addv=True)
            matrix.assemble()
            if level.from_coarser is not None:
                entries = blocks.reshape(len(blocks), self.dim**2)
                lumped = multiply(level.from_coarser, entries, transpose=True)
                blocks = lumped.reshape(-1, self.dim, self.dim)
        if further is not None:
            self.solver = self._cycle_with(further)

    def _cycle_with(self, further: PETSc.Mat) -> LinearSolver:
        matrices = []
        for level in self.levels:
            matrices.append(level.matrix + further)
            matrices[-1].setBlockSizes(self.dim, self.dim)
            if level.from_coarser_vectors is not None:
                further = further.ptap(level.from_coarser_vectors)
        return self._cycle(matrices, estimated=True)

    def solve(self, right_side: Array) -> Array:
        return self.solver.solve(right_side.ravel()).reshape(right_side.shape)

    def _cycle(self, matrices: list[PETSc.Mat], estimated: bool) -> LinearSolver:
        """If `estimated`, PETSc finds the smoothers' eigenvalues, which are no longer known."""
        solver = LinearSolver(matrices[0], {"ksp_type": "preonly", "pc_type": "mg"})
        cycle = solver.ksp.getPC()
        cycle.setMGLevels(len(self.levels))
        for number, level in enumerate(self.levels[::-1]):
            smoother = cycle.getMGSmoother(number)
            smoother.setOperators(matrices[-1 - number])
            if number:
                cycle.setMGInterpolation(number, level.from_coarser_vectors)
                top, database = level.largest_eigenvalue, PETSc.Options(smoother.getOptionsPrefix())
                database["ksp_type"], database["ksp_max_it"] = "chebyshev", 3
                if estimated:
                    database["ksp_chebyshev_esteig"] = "0,0.1,0,1.2"
                else:
                    database["ksp_chebyshev_eigenvalues"] = f"{top / 10},{top}"
                database["pc_type"] = "pbjacobi"
                smoother.setFromOptions()
        return solver

    def _level(self, stiffness: PETSc.Mat) -> _Level:
        rows, first = local_rows(stiffness), stiffness.owner_range[0]
        count = rows.shape[0]
        # Gershgorin's bound for the smoother; the blocks can only lower it.
        largest = parallel.extremes(abs(rows).sum(axis=1) / stiffness.getDiagonal().array_r)[1]
        expanded = self._expanded(rows)
        # SciPy would drop zeros from the sum.
        room = np.full((count, self.dim, self.dim), 1e-300)
        places = first + np.arange(count), np.arange(count + 1)
        merged = expanded + sparse.bsr_array((room, *places), expanded.shape).tocsr()
        matrix = self._vector_matrix(merged, count)
        return _Level(matrix, matrix.copy(), largest)

    def _expanded(self, rows: sparse.csr_array) -> sparse.csr_array:
        """The same matrix for each component, with the components of a node adjacent."""
        nodes, components = np.divmod(np.arange(rows.shape[0] * self.dim), self.dim)
        copies = rows[nodes]
        columns = self.dim * copies.indices + np.repeat(components, np.diff(copies.indptr))
        shape = len(nodes), self.dim * rows.shape[1]
        return sparse.csr_array((copies.data, columns, copies.indptr), shape)

    def _vector_matrix(self, rows: sparse.csr_array, own_nodes: int) -> PETSc.Mat:
        matrix = from_local_rows(rows, self.dim * own_nodes, self.comm)
        matrix.setBlockSizes(self.dim, self.dim)
        return matrix


def _interpolation(rows: Array, cells: Array, coarse: Array, periodic: bool) -> sparse.csr_array:
    """Multilinear weights of a coarser lattice's nodes at some of a finer one's."""
    fine_shape, shape = cells + (not periodic), coarse + (not periodic)
    positions = np.stack(np.unravel_index(rows, fine_shape)) * coarse[:, None] / cells[:, None]
    lower = np.minimum(positions.astype(int), coarse[:, None] - 1)
    columns, weights = [], []
    for corner in itertools.product((0, 1), repeat=len(cells)):
        nodes = lower + np.array(corner)[:, None]
        columns.append(np.ravel_multi_index(tuple(nodes), shape, "wrap"))
        weights.append((1 - np.abs(positions - nodes)).prod(axis=0))
    starts = np.arange(len(rows) + 1) * len(weights)
    matrix = sparse.csr_array(
        (np.ravel(weights, "F"), np.ravel(columns, "F"), starts), (len(rows), math.prod(shape))
    )
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    return matrix
