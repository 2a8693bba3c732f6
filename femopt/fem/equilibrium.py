"""A static problem F(state; load) = 0 as an operator. UFL derives its tangent and adjoint."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from ufl.algorithms import expand_derivatives, extract_coefficients

from femopt.runtime.arrays import Array
from femopt.runtime.errors import SolverFailure
from femopt.fem.algebra import (
    MUMPS,
    LinearSolver,
    VectorForm,
    assemble_matrix,
    compressed,
    filled,
    multiply,
)

_DIRECT = {**MUMPS, "pc_type": "lu"}


class StaticProblem:
    """The forms, shared by all equilibria under one `residual(state, load)`."""

    def __init__(self, residual: Callable[[Any, Any], Any], space: Any, loads: Any) -> None:
        self.space, self.loads = space, loads
        self.state, self.tangent, self.multiplier = (fd.Function(space) for _ in range(3))
        self.load, self.variation = fd.Function(loads), fd.Function(loads)
        self.form = residual(self.state, self.load)
        self.jacobian = expand_derivatives(fd.derivative(self.form, self.state))
        self.linear = not {self.state, self.load} & set(extract_coefficients(self.jacobian))
        self.weighted = fd.action(self.form, self.multiplier)
        self.pushed = VectorForm(fd.derivative(self.form, self.load, self.variation), space)
        self.pulled = VectorForm(fd.derivative(self.weighted, self.load), loads)

    @cached_property
    def curvatures(self) -> list[VectorForm]:
        along = fd.derivative(self.weighted, self.state, self.tangent) + fd.derivative(
            self.weighted, self.load, self.variation
        )
        return [
            VectorForm(fd.derivative(along, v), v.function_space()) for v in (self.state, self.load)
        ]

    @cached_property
    def newton(self) -> Any:
        parameters = {
            **_DIRECT,
            "snes_rtol": 1e-10,
            "snes_atol": 1e-9,
            "snes_max_it": 25,
            "snes_linesearch_type": "bt",
        }
        return fd.NonlinearVariationalSolver(
            fd.NonlinearVariationalProblem(self.form, self.state), solver_parameters=parameters
        )

    @cached_property
    def coupling(self) -> Any:
        """∂F/∂load of a linear problem, whose residual must vanish at rest."""
        return compressed(assemble_matrix(expand_derivatives(fd.derivative(self.form, self.load))))

    def push(self, variation: Array) -> Array:
        if self.linear:
            return multiply(self.coupling, variation.ravel()).reshape(len(variation), -1)
        filled(self.variation, variation)
        return self.pushed()

    def pull(self, multiplier: Array) -> Array:
        if self.linear:
            return multiply(self.coupling, multiplier.ravel(), transpose=True).reshape(
                len(multiplier), -1
            )
        filled(self.multiplier, multiplier)
        return self.pulled()

    def factorize(self) -> LinearSolver:
        return LinearSolver(assemble_matrix(self.jacobian), _DIRECT)

    @cached_property
    def factors(self) -> LinearSolver:
        """Those of a linear problem, which serve every load."""
        return self.factorize()


class Equilibrium:
    """The operator from one load to its state. A nonlinear solve starts from the last state."""

    def __init__(self, problem: StaticProblem) -> None:
        self.problem = problem
        self.state = np.zeros_like(problem.state.dat.data_ro)
        self.own_factors: LinearSolver | None = None

    def evaluate(self, inputs: Sequence[Array]) -> list[Array]:
        problem, (self.load,), self.own_factors = self.problem, inputs, None
        if problem.linear:
            self.state = self.tangent(inputs)[0]
        else:
            self._visit()
            try:
                problem.newton.solve()
            except fd.ConvergenceError as error:
                raise SolverFailure(
                    "the elastic equilibrium was not found; the load is too large"
                ) from error
            self.state = problem.state.dat.data_ro.copy()
        return [self.state]

    def tangent(self, directions: Sequence[Array]) -> list[Array]:
        self._visit()
        (self.variation,) = directions
        self.change = -self._solve(self.problem.push(self.variation))
        return [self.change]

    def adjoint(self, weights: Sequence[Array]) -> list[Array]:
        self._visit()
        self.multiplier = self._solve(weights[0], transpose=True)
        return [-self.problem.pull(self.multiplier)]

    def second_adjoint(self, weights: Sequence[Array], exact: bool) -> list[Array]:
        self._visit()
        problem, on_state, on_load = self.problem, np.zeros(1), np.zeros(1)
        if exact and not problem.linear:
            for function, values in (
                (problem.multiplier, self.multiplier),
                (problem.tangent, self.change),
                (problem.variation, self.variation),
            ):
                filled(function, values)
            on_state, on_load = (form() for form in problem.curvatures)
        return [-self.problem.pull(self._solve(weights[0] - on_state, transpose=True)) - on_load]

    def _visit(self) -> None:
        if not self.problem.linear:
            filled(self.problem.state, self.state)
            filled(self.problem.load, self.load)

    def _solve(self, right_side: Array, transpose: bool = False) -> Array:
        self.own_factors = self.own_factors or (
            self.problem.factors if self.problem.linear else self.problem.factorize()
        )
        return self.own_factors.solve(right_side.ravel(), transpose).reshape(right_side.shape)
