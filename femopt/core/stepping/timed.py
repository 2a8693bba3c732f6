"""Steps in physical time: with changing boundary data, with jumps, and without negative values."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from femopt.core.equations.parameters import Coefficient
from femopt.core.stepping.evolution import Parameter, Step, StepRecord
from femopt.fem.pointwise import Pointwise, Variations
from femopt.fem.values import Function, Space, filled
from femopt.forms.symbols import Field
from femopt.runtime import parallel
from femopt.runtime.arrays import Array

_MOST_TIMES_KEPT = 100


class Clock:
    """The time in an equation, the length of a step, and the time at its end. None is a control."""

    def __init__(self, space: Space) -> None:
        numbers = fd.FunctionSpace(space.mesh().unique(), "R", 0)
        self.time, self.end = Coefficient(numbers), Coefficient(numbers)
        self.duration = Coefficient(numbers, recurs=True)
        self.duration.assign(1.0)
        self.time.active = self.end.active = self.duration.active = False


class _Formula:
    """An expression at the nodes, whose derivatives go to the coefficients in it."""

    def __init__(
        self, expression: Field, space: Space, coefficients: Sequence[Coefficient]
    ) -> None:
        self.values, self.coefficients = Pointwise(expression, space), coefficients

    def variations(self) -> Variations:
        active = [coefficient for coefficient in self.coefficients if coefficient.active]
        for coefficient in active:
            filled(coefficient.variation, coefficient.direction)
        return tuple((coefficient.function, coefficient.variation) for coefficient in active)

    def collect(self, values: Pointwise, weights: Array) -> None:
        for coefficient in self.coefficients:
            if coefficient.active and not values.vanishes:
                coefficient.collect(values.adjoint(coefficient.function, weights))


class BoundaryData(_Formula):
    """Sets the `parameter` of a Dirichlet condition, of which only some `entries` are read."""

    def __init__(
        self,
        expression: Field,
        space: Space,
        coefficients: Sequence[Coefficient],
        parameter: Parameter,
        entries: Array,
    ) -> None:
        super().__init__(expression, space, coefficients)
        self.parameter, self.entries = parameter, np.unique(entries)
        self.versions: list[int] = []
        self.kept: dict[float, Array] = {}

    def assign(self, time: float) -> None:
        if (
            versions := [coefficient.version for coefficient in self.coefficients]
        ) != self.versions:
            self.versions, self.kept = versions, {}
        values = self.kept[time] if time in self.kept else self.values().flat[self.entries]
        if len(self.kept) < _MOST_TIMES_KEPT:
            self.kept[time] = values
        self.parameter.value.flat[self.entries] = values

    def perturb(self) -> None:
        self.parameter.perturb(self.values.along(self.variations())())

    def backward(self, first_order: Array | None) -> Array:
        """Pass on the parameter's sensitivity, and return its entries for a later second order."""
        weights = self.parameter.take_sensitivity()
        self.collect(self.values, weights)
        own = weights.flat[self.entries]
        if first_order is not None:
            weights.flat[self.entries] = first_order
            self.collect(self.values.along(self.variations()), weights)
        return own


class _Multipliers(NamedTuple):
    equation: Array
    boundaries: list[Array]


class TimedStep:
    """Sets the clock and the boundary data, for a step that takes its equation at `time`."""

    def __init__(
        self,
        step: Step,
        clock: Clock,
        boundaries: Sequence[BoundaryData],
        times: tuple[float, float, float],
    ) -> None:
        self.step, self.clock, self.boundaries = step, clock, boundaries
        self.time, self.duration, self.end = times

    def forward(self, old: Array) -> Array:
        self._set_clock()
        for boundary in self.boundaries:
            boundary.assign(self.end)
        return self.step.forward(old)

    def tangent(self, at: StepRecord) -> Array:
        self._set_clock()
        for boundary in self.boundaries:
            boundary.perturb()
        return self.step.tangent(at)

    def backward(self, at: StepRecord, weight: Array, full_newton: bool) -> tuple[Array, Any]:
        self._set_clock()
        earlier: Any = [None] * len(self.boundaries)
        if full_newton:
            at = copy(at)
            at.multiplier, earlier = at.multiplier
        weight, multiplier = self.step.backward(at, weight, full_newton)
        reactions = list(map(BoundaryData.backward, self.boundaries, earlier))
        return weight, _Multipliers(multiplier, reactions)

    def _set_clock(self) -> None:
        self.clock.time.assign(self.time)
        self.clock.duration.assign(self.duration)
        self.clock.end.assign(self.end)


class Jump(_Formula):
    """A step that takes no time, and sets the state to an expression of the `old` one."""

    def __init__(
        self, expression: Field, old: Function, coefficients: Sequence[Coefficient]
    ) -> None:
        super().__init__(expression, old.function_space(), coefficients)
        self.old, self.change = old, fd.Function(old.function_space())

    def forward(self, old: Array) -> Array:
        filled(self.old, old)
        return self.values()

    def tangent(self, at: StepRecord) -> Array:
        return self._along(at)()

    def backward(self, at: StepRecord, weight: Array, full_newton: bool) -> tuple[Array, Array]:
        filled(self.old, at.old)
        terms = [(self.values, weight)]
        if full_newton:
            terms.append((self._along(at), at.multiplier))
        for values, weights in terms:
            self.collect(values, weights)
        return np.sum(
            [values.adjoint(self.old, weights) for values, weights in terms], axis=0
        ), weight

    def _along(self, at: StepRecord) -> Pointwise:
        filled(self.old, at.old)
        filled(self.change, at.old_tangent)
        return self.values.along(((self.old, self.change), *self.variations()))


class Limiter:
    """A step that sets negative values to 0, and scales the others to keep their integral.

    `masses` has each node's volume. A node without one is fixed by a Dirichlet condition.
    """

    def __init__(self, masses: Array) -> None:
        self.masses, self.is_free = masses, masses > 0

    def forward(self, old: Array) -> Array:
        positive, scale, _ = self._parts(old)
        return np.where(self.is_free, scale * positive * old, old)

    def tangent(self, at: StepRecord) -> Array:
        positive, scale, gradient = self._parts(at.old)
        change = at.old_tangent
        scaled = positive * (scale * change + _sum(gradient * change) * at.old)
        return np.where(self.is_free, scaled, change)

    def backward(self, at: StepRecord, weight: Array, full_newton: bool) -> tuple[Array, Array]:
        positive, scale, gradient = self._parts(at.old)
        on_old = np.where(self.is_free, scale * positive * weight, weight)
        on_old = on_old + _sum(positive * weight * at.old) * gradient
        if full_newton:
            first, change, kept = positive * at.multiplier, at.old_tangent, positive * self.masses
            rate = _sum(gradient * change)
            curvature = -(rate * kept + _sum(kept * change) * gradient) / self._total(kept * at.old)
            on_old += (
                rate * first + _sum(first * change) * gradient + _sum(first * at.old) * curvature
            )
        return on_old, weight

    def _parts(self, state: Array) -> tuple[Array, Array, Array]:
        """Which values stay, their factor, and its gradient."""
        positive = self.is_free & (state >= 0)
        whole, kept = _sum(self.masses * state), self._total(positive * self.masses * state)
        scale = np.where(np.isinf(kept), 1.0, np.maximum(whole, 0) / kept)
        return positive, scale, (whole > 0) * self.masses * (1 - scale * positive) / kept

    @staticmethod
    def _total(values: Array) -> Array:
        """Infinite in place of 0, as a divisor."""
        total = _sum(values)
        return np.where(total > 0, total, np.inf)


def _sum(values: Array) -> Array:
    """Over all nodes, for each component."""
    return parallel.total(values.sum(axis=0, keepdims=True))
