"""PETSc matrices and solvers applied to arrays of this rank's unknowns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numba
import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager
from scipy import sparse
from ufl import Form
from ufl.algorithms import expand_derivatives

from femopt.fem.internals import get_assembler
from femopt.fem.values import Space, values_of
from femopt.runtime.arrays import Array
from femopt.runtime.errors import OutOfMemory, SolverFailure

# In parallel MUMPS shares out work as it goes, and now and then outgrows its usual 20% of room.
MUMPS = {"ksp_type": "preonly", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
DIRECT = {**MUMPS, "pc_type": "lu"}


_NO_MEMORY, _NO_ROOM_FOR_FACTORS = 55, PETSc.PC.FailedReason.FACTOR_OUTMEMORY


def factoring(symmetric: bool) -> dict[str, Any]:
    """MUMPS's symmetric factorization takes half the time, and allows an indefinite matrix."""
    return {**MUMPS, "pc_type": "cholesky"} if symmetric else DIRECT


def is_symmetric(matrix: PETSc.Mat) -> bool:
    probe = np.random.default_rng(matrix.comm.rank).standard_normal(matrix.local_size[0])
    there, back = multiply(matrix, probe), multiply(matrix, probe, transpose=True)
    norms = matrix.comm.tompi4py().allreduce(np.square([there - back, there]).sum(axis=1))
    return bool(norms[0] <= 1e-26 * norms[1])


def assemble_matrix(form: Form) -> PETSc.Mat:
    return fd.assemble(form, mat_type="aij").petscmat


def _by_column(
    matrix: PETSc.Mat, apply: Callable[..., None], values: Array, transpose: bool
) -> Array:
    """A scalar operator acts on each component of a vector field."""
    given, found = matrix.sizes[:: 1 if transpose else -1]
    result = np.empty_like(values, float, shape=(found[0], *values.shape[1:]))
    for component in np.ndindex(values.shape[1:]):
        column = slice(None), *component
        own = result[column] if result[column].flags.contiguous else np.empty(found[0])
        arrays = np.require(values[column], float, ("C", "W")), own
        vectors = [
            PETSc.Vec().createWithArray(array, size, comm=matrix.comm)
            for array, size in zip(arrays, (given, found), strict=True)
        ]
        apply(*vectors)
        result[column] = own
        for vector in vectors:
            vector.destroy()
    return result


def multiply(matrix: PETSc.Mat, values: Array, transpose: bool = False) -> Array:
    return _by_column(matrix, matrix.multTranspose if transpose else matrix.mult, values, transpose)


def local_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    """This rank's rows, with global column numbers."""
    starts, columns, entries = matrix.getValuesCSR()
    return sparse.csr_array((entries, columns, starts), shape=(len(starts) - 1, matrix.size[1]))


def from_local_rows(rows: sparse.csr_array, own_columns: int, comm: PETSc.Comm) -> PETSc.Mat:
    """The matrix may take over the rows' memory, since inserting them takes ten times as long."""
    rows.sum_duplicates()
    entries = np.ascontiguousarray(rows.data, float)
    return SplitRows(rows.indptr, rows.indices, entries, own_columns, comm).matrix()


class SplitRows:
    """Sorted rows as PETSc stores them: the part in this rank's own columns, and the rest."""

    def __init__(
        self, starts: Array, columns: Array, entries: Array, own_columns: int, comm: PETSc.Comm
    ) -> None:
        self.comm, self.sizes = comm, ((len(starts) - 1, None), (own_columns, None))
        ranks = comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm
        starts, columns = (a.astype(PETSc.IntType, copy=False) for a in (starts, columns))
        self.parts = [(starts, columns, entries)]
        if ranks.size > 1:
            first = ranks.scan(own_columns) - own_columns
            self.parts = _split(starts, columns, entries, first, first + own_columns)

    def matrix(self, values: Callable[[Array], Array] = np.asarray) -> PETSc.Mat:
        """With `values(entries)` for each part. The matrix takes over their memory."""
        own, *rest = ((starts, columns, values(own)) for starts, columns, own in self.parts)
        # PETSc renumbers the other ranks' columns in place.
        csr = (own, (rest[0][0], rest[0][1].copy(), rest[0][2])) if rest else own
        return PETSc.Mat().createAIJWithArrays(self.sizes, csr, comm=self.comm)


@numba.njit(cache=True)
def _split(starts: Array, columns: Array, entries: Array, first: int, end: int) -> Any:
    """The rows' parts in this rank's own columns, which count from `first`, and in the others."""
    count = 0
    for column in columns:
        count += first <= column < end
    rest = len(columns) - count
    own = np.zeros_like(starts), np.empty(count, columns.dtype), np.empty(count, entries.dtype)
    other = np.zeros_like(starts), np.empty(rest, columns.dtype), np.empty(rest, entries.dtype)
    count = 0
    for row in range(len(starts) - 1):
        for n in range(starts[row], starts[row + 1]):
            if first <= columns[n] < end:
                own[1][count], own[2][count] = columns[n] - first, entries[n]
                count += 1
            else:
                other[1][n - count], other[2][n - count] = columns[n], entries[n]
        own[0][row + 1], other[0][row + 1] = count, starts[row + 1] - count
    return own, other


def compressed(matrix: PETSc.Mat) -> PETSc.Mat:
    """A copy without the zeros that quadrature at the nodes leaves in the pattern."""
    rows = local_rows(matrix)
    rows.eliminate_zeros()
    return from_local_rows(rows, matrix.local_size[1], matrix.comm)


class NumberForm:
    """An integral, prepared once and assembled often."""

    def __init__(self, form: Form) -> None:
        self._assembler = get_assembler(expand_derivatives(form))

    def __call__(self) -> float:
        return float(self._assembler.assemble())


class VectorForm:
    """A linear form on `space`, prepared once and assembled often."""

    def __init__(self, form: Form, space: Space) -> None:
        self.form, self.space = form, space

    @cached_property
    def _assembler(self) -> Any:
        form = expand_derivatives(self.form)
        self._vector = fd.Cofunction(self.space.dual())
        return None if form.empty() else get_assembler(form)

    def __call__(self) -> Array:
        if self._assembler is not None:
            self._assembler.assemble(tensor=self._vector)
        return values_of(self._vector)


class MatrixForm:
    """A bilinear form, prepared once. Each call overwrites the same matrix."""

    def __init__(self, form: Form) -> None:
        self.form = expand_derivatives(form)
        self._assembler = get_assembler(self.form, mat_type="aij")
        self._matrix = self._assembler.allocate()

    def __call__(self) -> PETSc.Mat:
        return self._assembler.assemble(tensor=self._matrix).petscmat


def configure(solver: PETSc.KSP | PETSc.SNES, parameters: Mapping[str, Any]) -> OptionsManager:
    """Set a solver's options, which leave PETSc's database again at once.

    Inner solvers read theirs when they are set up, so solve inside `inserted_options()`.
    """
    options = OptionsManager(dict(parameters), default_prefix="femopt_solver_")
    options.set_from_options(solver)
    return options


class LinearSolver:
    """A KSP that keeps its preconditioner until the matrix changes."""

    def __init__(
        self, matrix: PETSc.Mat, parameters: Mapping[str, Any], symmetric: bool = False
    ) -> None:
        self.matrix, self.symmetric = matrix, symmetric
        # In parallel, the solvers and matrices that this one replaces are freed only on request.
        PETSc.garbage_cleanup(matrix.comm)
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOperators(matrix)
        self.options, self.is_set_up = configure(self.ksp, parameters), False
        self.iterations = 0

    def solve(self, right_side: Array, transpose: bool = False) -> Array:
        checked = partial(self._checked, transpose=transpose)
        return _by_column(self.matrix, checked, right_side, transpose)

    def solve_from(self, guess: Array, right_side: Array) -> Array:
        """For a scalar field. The solution takes the place of the guess."""
        self.ksp.guess_nonzero = True
        right, solution = self._vectors
        right.array[:], solution.array[:] = right_side, guess
        self._checked(right, solution)
        self.ksp.guess_nonzero = False
        guess[:] = solution.array_r
        return guess

    @cached_property
    def _vectors(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        return self.matrix.createVecs()

    def _checked(self, right: PETSc.Vec, solution: PETSc.Vec, transpose: bool = False) -> None:
        solve = self.ksp.solveTranspose if transpose and not self.symmetric else self.ksp.solve
        try:
            with nullcontext() if self.is_set_up else self.options.inserted_options():
                solve(right, solution)
        except PETSc.Error as error:
            if error.ierr != _NO_MEMORY:
                raise
            raise OutOfMemory(_out_of_memory(self.matrix)) from error
        self.is_set_up = True
        self.iterations += self.ksp.its
        if self.ksp.reason < 0 and self.ksp.pc.getFailedReason() == _NO_ROOM_FOR_FACTORS:
            raise OutOfMemory(_out_of_memory(self.matrix))
        if self.ksp.reason < 0:
            raise SolverFailure(f"a linear solve failed (PETSc reason {self.ksp.reason})")


def _out_of_memory(matrix: PETSc.Mat) -> str:
    return (
        f"the memory ran out in a linear solve for {matrix.size[0]:,} unknowns; use a coarser "
        "mesh, or an iterative solver"
    )
