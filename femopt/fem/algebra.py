"""PETSc matrices and solvers applied to arrays of this rank's unknowns."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from femopt.arrays import Array
from femopt.errors import FemoptError

_solver_numbers = itertools.count()


class SolverFailure(FemoptError):
    """A PDE solve did not converge. In a line search this only means that the step is too long."""


def filled(function: Any, values: Array | float) -> Any:
    """A function or cofunction, set to this rank's values."""
    data = function.dat.data_wo
    data[...] = np.reshape(values, data.shape)
    return function


def assemble_matrix(form: Any, **options: Any) -> PETSc.Mat:
    return fd.assemble(form, mat_type="aij", **options).petscmat


def _by_column(
    matrix: PETSc.Mat, apply: Callable[..., None], values: Array, transpose: bool
) -> Array:
    """A scalar operator acts on each component of a vector field."""
    if values.ndim == 2:
        return np.stack(
            [_by_column(matrix, apply, column, transpose) for column in values.T], axis=1
        )
    result, argument = matrix.createVecs()[:: 1 if transpose else -1]
    argument.array[:] = values
    apply(argument, result)
    values = result.array_r.copy()
    argument.destroy()
    result.destroy()
    return values


def multiply(matrix: PETSc.Mat, values: Array, transpose: bool = False) -> Array:
    return _by_column(matrix, matrix.multTranspose if transpose else matrix.mult, values, transpose)


def local_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    """This rank's rows, with global column numbers."""
    starts, columns, entries = matrix.getValuesCSR()
    return sparse.csr_array((entries, columns, starts), shape=(len(starts) - 1, matrix.size[1]))


def from_local_rows(rows: sparse.csr_array, own_columns: int, comm: Any) -> PETSc.Mat:
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(((rows.shape[0], None), (own_columns, None)), csr=csr, comm=comm)


class LinearSolver:
    """A KSP that keeps its preconditioner until the matrix changes."""

    def __init__(
        self, matrix: PETSc.Mat, parameters: Mapping[str, Any], symmetric: bool = False
    ) -> None:
        self.matrix, self.symmetric = matrix, symmetric
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOptionsPrefix(f"femopt_linear{next(_solver_numbers)}_")
        self.ksp.setOperators(matrix)
        database = PETSc.Options(self.ksp.getOptionsPrefix())
        for name, value in parameters.items():
            database[name] = value
        self.ksp.setFromOptions()
        self.iterations = 0

    def solve(self, right_side: Array, transpose: bool = False) -> Array:
        solve = self.ksp.solveTranspose if transpose and not self.symmetric else self.ksp.solve

        def checked(right: PETSc.Vec, solution: PETSc.Vec) -> None:
            solve(right, solution)
            self.iterations += self.ksp.its
            if self.ksp.reason < 0:
                raise SolverFailure(f"a linear solve failed (PETSc reason {self.ksp.reason})")

        return _by_column(self.matrix, checked, right_side, transpose)
