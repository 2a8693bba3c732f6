"""Newton's method for an equation, through PETSc's SNES."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from femopt.core.equations.jacobians import Jacobian
from femopt.core.equations.strategy import Strategy
from femopt.fem.algebra import configure
from femopt.runtime import parallel
from femopt.runtime.arrays import Array
from femopt.runtime.errors import SolverFailure

_NEWTON = {"snes_rtol": 1e-10, "snes_stol": 1e-10, "snes_max_it": 25, "snes_linesearch_type": "bt"}
# The next step makes up for what this one leaves.
_INEXACT = 1e-6


class Newton:
    """`residual` and `linearize` take a flat state. The second always fills the same matrix."""

    def __init__(
        self,
        residual: Callable[[Array], Array],
        linearize: Callable[[Array], PETSc.Mat],
        start: Array,
        strategy: Strategy,
        given: Mapping[str, Any],
    ) -> None:
        def evaluate(_: PETSc.SNES, state: PETSc.Vec, result: PETSc.Vec) -> None:
            result.array[:] = residual(state.array_r).ravel()

        def differentiate(_: PETSc.SNES, state: PETSc.Vec, *__: PETSc.Mat) -> None:
            linearize(state.array_r)

        matrix = strategy.with_near_null_space(linearize(start))
        self.snes, self.inverse = PETSc.SNES().create(matrix.comm), _Inverse(matrix, strategy)
        self.snes.setFunction(evaluate, matrix.createVecLeft())
        self.snes.setJacobian(differentiate, matrix)
        if strategy.method != "given":
            given = {name: value for name, value in given.items() if name.startswith("snes")}
            self.snes.ksp.setType("preonly")
            self.snes.ksp.pc.setType("python")
            self.snes.ksp.pc.setPythonContext(self.inverse)
        self.options = configure(self.snes, _NEWTON | dict(given))

    def solve(self, guess: Array) -> Array:
        snes, self.inverse.failure = self.snes, None
        state = PETSc.Vec().createWithArray(guess.flatten(), comm=snes.comm)
        snes.setConvergenceHistory(reset=True)
        with self.options.inserted_options():
            snes.solve(None, state)
        if self.inverse.failure:
            raise self.inverse.failure
        found = state.array_r.reshape(guess.shape).copy()
        if snes.reason < 0 or _has_run_away(snes, guess, found):
            raise SolverFailure(
                f"Newton's method did not converge (PETSc reason {snes.reason}); the time step or "
                "the load may be too large, or the equation may have no solution"
            )
        return found


def _has_run_away(snes: PETSc.SNES, guess: Array, found: Array) -> bool:
    """SNES also stops when its steps are small beside the state, as they are if that is huge."""
    norms = snes.getConvergenceHistory()[0]
    if snes.reason != snes.ConvergedReason.CONVERGED_SNORM_RELATIVE or norms[-1] <= 1e-2 * norms[0]:
        return False
    return parallel.total(np.square(found).sum()) > 1e6 * parallel.total(np.square(guess).sum())


class _Inverse:
    """The context of a preconditioner that solves by the equation's strategy."""

    def __init__(self, matrix: PETSc.Mat, strategy: Strategy) -> None:
        self.matrix, self.strategy = matrix, strategy
        self.failure: SolverFailure | None = None

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, step: PETSc.Vec) -> None:
        try:
            jacobian = Jacobian(self.matrix, self.strategy, None, True, _INEXACT)
            step.array[:] = jacobian.solve(residual.array_r)
        except SolverFailure as failure:
            # An exception must not pass through PETSc. Without a step, SNES stops.
            self.failure = failure
            step.zeroEntries()
