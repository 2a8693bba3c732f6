"""The implicit midpoint rule and backward Euler, as steps of an `Evolution`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from femopt.core.stepping.evolution import StepRecord
from femopt.runtime.arrays import Array

if TYPE_CHECKING:
    from femopt.core.equations.equation import Equation

NOTHING = np.zeros(0)
"""Stands for the old state or the boundary values of an equation that has none."""


@dataclass
class Point:
    """A solution. The equation may keep its factors and derivatives there in `cache`."""

    state: Array
    old: Array = field(default_factory=NOTHING.copy)
    cache: dict[Any, Any] = field(default_factory=dict)


class SecondOrder(NamedTuple):
    """What second derivatives need: the adjoint variable, and the tangents of the states."""

    multiplier: Array
    state: Array
    old: Array = NOTHING


class MidpointStep:
    """Solves an equation for the middle state, and sets new = 2 middle - old.

    Dirichlet conditions fix the new state. An equation without an old state starts from zero.
    """

    def __init__(self, equation: Equation | AffineEquation) -> None:
        self.equation, self.dirichlet = equation, equation.dirichlet

    def forward(self, old: Array) -> Array:
        on_boundary = (old + self.dirichlet.values()) / 2 if self.dirichlet else NOTHING
        return 2 * self.equation.solve(old, old, on_boundary) - old

    def tangent(self, at: StepRecord) -> Array:
        on_boundary = (
            (at.old_tangent + self.dirichlet.directions()) / 2 if self.dirichlet else NOTHING
        )
        return 2 * self.equation.tangent(at, at.old_tangent, on_boundary) - at.old_tangent

    def backward(self, at: StepRecord, weight: Array, full_newton: bool) -> tuple[Array, Array]:
        second_order = None
        if full_newton:
            second_order = SecondOrder(
                at.multiplier, (at.old_tangent + at.new_tangent) / 2, at.old_tangent
            )
        on_old, reaction, multiplier = self.equation.backward(at, 2 * weight, second_order)
        if on_old is NOTHING:
            return np.zeros_like(weight), multiplier
        if self.dirichlet:
            self.dirichlet.collect(reaction / 2)
            on_old += reaction / 2
        return on_old - weight, multiplier


class EulerStep:
    """Solves an equation for the new state: the backward Euler method."""

    def __init__(self, equation: Equation) -> None:
        self.equation, self.dirichlet = equation, equation.dirichlet

    def forward(self, old: Array) -> Array:
        return self.equation.solve(old, old, self.dirichlet.values() if self.dirichlet else NOTHING)

    def tangent(self, at: StepRecord) -> Array:
        on_boundary = self.dirichlet.directions() if self.dirichlet else NOTHING
        return self.equation.tangent(Point(at.new, at.old, at.cache), at.old_tangent, on_boundary)

    def backward(self, at: StepRecord, weight: Array, full_newton: bool) -> tuple[Array, Array]:
        second = SecondOrder(at.multiplier, at.new_tangent, at.old_tangent) if full_newton else None
        point = Point(at.new, at.old, at.cache)
        on_old, reaction, multiplier = self.equation.backward(point, weight, second)
        if self.dirichlet:
            self.dirichlet.collect(reaction)
        return on_old, multiplier


class AffineEquation:
    """(1/Δt) M (middle - old) + Σ θᵢ Kᵢ middle = 0, with the methods of an `Equation`.

    The symmetric matrices are assembled once, so that a step assembles nothing. `matrices` has
    the `parameters` θ, the products `apply_mass` and `part`, and a `solver` for the current θ.
    Tangents and adjoints are solved no further than to `derivative_tolerance`.
    """

    dirichlet = None

    def __init__(self, matrices: Any, duration: float, derivative_tolerance: float = 0.0) -> None:
        self.matrices, self.duration, self.parameters = matrices, duration, matrices.parameters
        self.derivative_tolerance = derivative_tolerance
        self.versions: list[int] | None = None

    def solve(self, guess: Array, old: Array, on_boundary: Array) -> Array:
        versions = [parameter.version for parameter in self.parameters]
        if versions != self.versions:
            self.versions, self.solver = versions, self.matrices.solver(self.duration)
        return self.solver(self._mass_over_step(old), 0.0)

    def tangent(self, at: StepRecord, old: Array, on_boundary: Array) -> Array:
        right_side = self._mass_over_step(old)
        for parameter, column in zip(self.parameters, self._columns(at), strict=True):
            right_side -= parameter.direction * column
        return self.solver(right_side, self.derivative_tolerance)

    def backward(
        self, at: StepRecord, weight: Array, second_order: SecondOrder | None
    ) -> tuple[Array, Array, Array]:
        if second_order:
            for index, parameter in enumerate(self.parameters):
                product = self.matrices.part(index, second_order.multiplier)
                weight = weight - parameter.direction * product
                parameter.sensitivity -= product @ second_order.state
        multiplier = self.solver(weight, self.derivative_tolerance)
        for parameter, column in zip(self.parameters, self._columns(at), strict=True):
            parameter.sensitivity -= column @ multiplier
        return self._mass_over_step(multiplier), NOTHING, multiplier

    def _mass_over_step(self, state: Array) -> Array:
        return self.matrices.apply_mass(state) / self.duration

    def _columns(self, at: StepRecord) -> list[Array]:
        """The residual's derivative in each θᵢ, at the step's states."""
        if "columns" not in at.cache:
            middle, count = at.state, len(self.parameters)
            at.cache["columns"] = [self.matrices.part(index, middle) for index in range(count)]
        return at.cache["columns"]
