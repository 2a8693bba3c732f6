"""A static problem F(state; θ) = 0 as an operator from θ to the state."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from femopt.core.equations.equation import Equation
from femopt.core.stepping.midpoint import NOTHING, Point, SecondOrder
from femopt.fem.values import values_of
from femopt.optimize.operators import Operator, Values
from femopt.runtime.arrays import Array
from femopt.runtime.errors import SolverFailure

_SHORTEST_STEP = 1 / 8


class Equilibrium(Operator):
    """Several may share one equation. A nonlinear solve starts from the last state."""

    def __init__(self, equation: Equation, guess: Array | None = None) -> None:
        self.equation, self.dirichlet, self.parameters = (
            equation,
            equation.dirichlet,
            equation.parameters,
        )
        self.point = Point(np.zeros_like(values_of(equation.state)) if guess is None else guess)

    @property
    def state(self) -> Array:
        return self.point.state

    def evaluate(self, inputs: Sequence[Array]) -> list[Array]:
        self.inputs = inputs
        self._assign()
        on_boundary = self.dirichlet.values() if self.dirichlet else NOTHING
        self.point = Point(self.equation.solve(self.state, NOTHING, on_boundary))
        return [self.state]

    def tangent(self, directions: Sequence[Array]) -> list[Array]:
        self._assign()
        self._perturb(directions)
        on_boundary = self.dirichlet.directions() if self.dirichlet else NOTHING
        self.change = self.equation.tangent(self.point, NOTHING, on_boundary)
        return [self.change]

    def adjoint(self, weights: Sequence[Array]) -> list[Array]:
        sensitivities, self.multiplier = self._backward(weights[0], None)
        return sensitivities

    def incremental_adjoint(
        self, increment: Sequence[Array], weights: Values, direction: Values, full_newton: bool
    ) -> list[Array]:
        self._perturb(direction)
        return self._backward(
            increment[0], SecondOrder(self.multiplier, self.change) if full_newton else None
        )[0]

    def _backward(
        self, weight: Array, second_order: SecondOrder | None
    ) -> tuple[list[Array], Array]:
        self._assign()
        _, reaction, multiplier = self.equation.backward(self.point, weight, second_order)
        if self.dirichlet:
            self.dirichlet.collect(reaction)
        return [parameter.take_sensitivity() for parameter in self.parameters], multiplier

    def _assign(self) -> None:
        for parameter, value in zip(self.parameters, self.inputs, strict=True):
            parameter.assign(value)

    def _perturb(self, directions: Sequence[Array]) -> None:
        for parameter, direction in zip(self.parameters, directions, strict=True):
            parameter.perturb(direction)


class RepeatableEquilibrium(Equilibrium):
    """Its state depends on the inputs alone, also where the equation has several solutions.

    Newton's method always starts from the guess. If that fails, the inputs go step by step from the
    first ones that were solved for to the new ones.
    """

    def __init__(self, equation: Equation, guess: Array) -> None:
        super().__init__(equation, guess)
        self.guess = guess
        self.first: tuple[Sequence[Array], Array] | None = None

    def evaluate(self, inputs: Sequence[Array]) -> list[Array]:
        self.point = Point(self.guess)
        try:
            found = super().evaluate(inputs)
        except SolverFailure:
            if self.first is None or self.equation.linear:
                raise
            found = self._continued(*self.first, inputs)
        self.first = self.first or (inputs, self.state)
        return found

    def _continued(self, start: Sequence[Array], state: Array, end: Sequence[Array]) -> list[Array]:
        self.point, done, step = Point(state), 0.0, 0.5
        while done < 1:
            fraction = min(done + step, 1.0)
            between = [(1 - fraction) * a + fraction * b for a, b in zip(start, end, strict=True)]
            try:
                super().evaluate(between)
                done = fraction
            except SolverFailure:
                if (step := step / 2) < _SHORTEST_STEP:
                    raise
        return [self.state]
