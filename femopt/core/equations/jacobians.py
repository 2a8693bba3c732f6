"""The linear systems of an equation, with its Dirichlet conditions."""

from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc

from femopt.core.equations.dirichlet import DirichletRows
from femopt.core.equations.strategy import Strategy
from femopt.fem.algebra import LinearSolver, multiply
from femopt.runtime import parallel
from femopt.runtime.arrays import Array
from femopt.runtime.errors import OutOfMemory, SolverFailure

_WORST_CANCELLATION = 1e12


class Jacobian:
    """∂F/∂state, with rows of the identity where the Dirichlet conditions fix the state.

    Unless it is `flat`, it is a scalar matrix that acts on each component.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        strategy: Strategy,
        dirichlet: DirichletRows | None,
        flat: bool,
        tolerance: float | None = None,
    ) -> None:
        self.matrix, self.strategy, self.dirichlet, self.flat = matrix, strategy, dirichlet, flat
        self.tolerance, self.is_checked = tolerance, not flat
        self._prepare(dirichlet.decouple(matrix.copy()) if dirichlet else matrix)

    def solve(self, right_side: Array, transpose: bool = False) -> Array:
        if not self.flat:
            return self._solve(right_side, transpose)
        flat = right_side.ravel()
        if self.dirichlet is None:
            return self._solve(flat, transpose).reshape(right_side.shape)
        fixed = self.dirichlet.fixed.ravel()
        if transpose:
            free = self._solve(~fixed * flat, transpose)
            solution = np.where(fixed, flat - multiply(self.matrix, ~fixed * free, True), free)
        else:
            free = self._solve(~fixed * (flat - multiply(self.matrix, fixed * flat)), transpose)
            solution = np.where(fixed, flat, free)
        return solution.reshape(right_side.shape)

    def _prepare(self, matrix: PETSc.Mat) -> None:
        self.solver = self.strategy.solver(matrix, self.tolerance)
        self.method = self.strategy.method
        self.transposed: LinearSolver | None = None

    def _solve(self, right_side: Array, transpose: bool) -> Array:
        try:
            return self._attempt(right_side, transpose)
        except OutOfMemory:
            raise
        except SolverFailure as error:
            if not self.strategy.give_up_on(self.method):
                raise SolverFailure(f"{error}; has the equation exactly one solution?") from error
        self._prepare(self.solver.matrix)
        return self._solve(right_side, transpose)

    def _attempt(self, right_side: Array, transpose: bool) -> Array:
        solver = self.solver
        if transpose and not solver.symmetric and self.method in ("indefinite", "fields"):
            # These preconditioners are built for one direction.
            if self.transposed is None:
                self.transposed = self.strategy.solver(
                    solver.matrix.copy().transpose(), self.tolerance
                )
            return self.transposed.solve(right_side)
        solution = solver.solve(right_side, transpose)
        if not (self.is_checked or transpose):
            # A matrix that serves many steps is checked once.
            self.is_checked = _require_solution(solver.matrix, solution, right_side)
            self.is_checked &= self.strategy.is_step
        return solution


def _require_solution(matrix: PETSc.Mat, solution: Array, right_side: Array) -> bool:
    """A solver that meets a singular matrix may divide by a rounding error, and report success.

    Returns whether the right side could show that.
    """
    terms = matrix.getDiagonal().array_r * solution, right_side
    size, given = np.sqrt(parallel.total(np.square(terms).sum(axis=1)))
    if not size <= _WORST_CANCELLATION * given:
        raise SolverFailure("the matrix is singular, as it is when a boundary condition is missing")
    return bool(given)
