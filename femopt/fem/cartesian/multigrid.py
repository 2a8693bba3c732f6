"""Geometric multigrid, by PETSc, for a Laplacian plus a small matrix at each node of a lattice."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numba
import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from femopt.fem.algebra import LinearSolver, configure, from_local_rows, local_rows, multiply
from femopt.fem.cartesian.lattice import Lattice
from femopt.imaging.distribution import local_range
from femopt.imaging.interpolation.multilinear import multilinear_matrix
from femopt.runtime import parallel
from femopt.runtime.arrays import Array

_COARSEST_CELLS = 4
_SMOOTHER = {"ksp_type": "chebyshev", "ksp_max_it": 2, "pc_type": "pbjacobi"}


@dataclass
class _Level:
    """`matrix` has the stiffness for each component, and room for the blocks."""

    matrix: PETSc.Mat
    diagonal: Array
    largest_eigenvalue: float
    from_coarser: PETSc.Mat | None = None
    from_coarser_vectors: PETSc.Mat | None = None


class Multigrid:
    """One V-cycle for (`scale` K + B) x = b, where B has a dim × dim block at each node."""

    def __init__(self, lattice: Lattice, stiffness: PETSc.Mat) -> None:
        self.comm, self.dim = lattice.space.comm, lattice.box.dim
        self.levels, self.scale = [self._level(stiffness)], 1.0
        for weights, rows, _ in coarsenings(lattice):
            interpolation = from_local_rows(weights, len(rows), self.comm)
            self.levels[-1].from_coarser = interpolation
            self.levels[-1].from_coarser_vectors = self._for_vectors(weights, len(rows))
            stiffness = stiffness.ptap(interpolation)
            self.levels.append(self._level(stiffness))
        self.solver = self._cycle([level.matrix for level in self.levels], estimated=False)

    def update(self, scale: float, blocks: Array, further: PETSc.Mat | None = None) -> None:
        """`further` is any other positive matrix to add."""
        for level in self.levels:
            matrix = level.matrix
            if scale != self.scale:
                matrix.scale(scale / self.scale)
            counts = np.arange(len(blocks) + 1, dtype=PETSc.IntType)
            nodes = counts[:-1] + matrix.owner_range[0] // self.dim
            entries = blocks.reshape(len(blocks), self.dim**2)
            whole = entries.copy()
            whole[:, :: self.dim + 1] += scale * level.diagonal[:, None]
            matrix.setValuesBlockedCSR(counts, nodes, whole.ravel())
            matrix.assemble()
            if level.from_coarser is not None:
                lumped = multiply(level.from_coarser, entries, transpose=True)
                blocks = lumped.reshape(-1, self.dim, self.dim)
        self.scale = scale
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
                top = level.largest_eigenvalue
                bounds = (
                    ("esteig", "0,0.1,0,1.2") if estimated else ("eigenvalues", f"{top / 10},{top}")
                )
                configure(smoother, _SMOOTHER | {f"ksp_chebyshev_{bounds[0]}": bounds[1]})
        return solver

    def _level(self, stiffness: PETSc.Mat) -> _Level:
        rows, diagonal = local_rows(stiffness), stiffness.getDiagonal().array_r.copy()
        # Gershgorin's bound for the smoother; the blocks can only lower it.
        largest = parallel.extremes(abs(rows) @ np.ones(rows.shape[1]) / diagonal)[1]
        matrix = self._for_vectors(rows, len(diagonal), stiffness.owner_range[0])
        return _Level(matrix, diagonal, largest)

    def _for_vectors(self, rows: sparse.csr_array, own_nodes: int, first: int = -1) -> PETSc.Mat:
        """The same matrix for each component. If `first` is the first row's number, with blocks."""
        csr = _expanded(rows.indptr, rows.indices.astype(PETSc.IntType), rows.data, self.dim, first)
        expanded = sparse.csr_array(csr, tuple(self.dim * n for n in rows.shape))
        matrix = from_local_rows(expanded, self.dim * own_nodes, self.comm)
        matrix.setBlockSizes(self.dim, self.dim)
        return matrix


@numba.njit(cache=True)
def _expanded(
    starts: Array, columns: Array, entries: Array, dim: int, first: int
) -> tuple[Array, Array, Array]:
    """With the components of a node adjacent."""
    count = len(starts) - 1
    size = dim * (len(columns) + (first >= 0) * (dim - 1) * count)
    values, places = np.zeros(size), np.empty(size, columns.dtype)
    ends, end = np.zeros(dim * count + 1, columns.dtype), 0
    for node, component in np.ndindex(count, dim):
        for n in range(starts[node], starts[node + 1]):
            is_block = first >= 0 and columns[n] == first + node
            for other in range(dim) if is_block else range(component, component + 1):
                places[end] = dim * columns[n] + other
                values[end] = entries[n] if other == component else 0.0
                end += 1
        ends[dim * node + component + 1] = end
    return values, places, ends


def coarsenings(lattice: Lattice) -> Iterator[tuple[sparse.csr_array, Array, Array]]:
    """For each coarser lattice: the interpolation from it, this rank's nodes, and its cells."""
    periodic = lattice.box.periodic
    cells, rows = np.array(lattice.shape) - (not periodic), lattice.natural
    while cells.max() > _COARSEST_CELLS:
        spacing, many = np.array(lattice.box.lengths) / cells, cells > _COARSEST_CELLS
        coarse = np.where(many & (spacing < 1.6 * spacing[many].min()), -(-cells // 2), cells)
        weights = _interpolation(rows, cells, coarse, periodic)
        cells, rows = coarse, np.array(local_range(weights.shape[1]), int)
        yield weights, rows, cells


def _interpolation(rows: Array, cells: Array, coarse: Array, periodic: bool) -> sparse.csr_array:
    """From a coarser lattice's nodes to some of a finer one's."""
    indices = np.stack(np.unravel_index(rows, cells + (not periodic)), axis=1)
    matrix = multilinear_matrix(indices * coarse / cells, coarse + (not periodic), periodic)
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    return matrix
