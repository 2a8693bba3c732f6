"""A time integration, with its tangent, adjoint and second-order adjoint, as one operator."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from femopt.optimize.operators import Operator, Values
from femopt.runtime import parallel
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError

_MOST_STEPS = 1_000_000


class Parameter:
    """What the steps depend on: its value, its direction of change, and its sensitivity.

    All ranks hold a `replicated` one whole; of any other, each has its own part. Steps may skip
    the derivatives in one that is not `active`.
    """

    def __init__(self, zeros: Array, replicated: bool) -> None:
        self.value, self.direction, self.sensitivity = zeros.copy(), zeros.copy(), zeros.copy()
        self.replicated, self.version, self.active = replicated, 0, True
        self.perturbations = 0

    def assign(self, values: Array | float) -> None:
        if parallel.total(int(np.any(self.value != values))):
            self.value[...] = values
            self.version += 1

    def perturb(self, direction: Array) -> None:
        self.direction[...] = direction
        self.perturbations += 1

    def take_sensitivity(self) -> Array:
        """What a backward sweep has collected. Each rank has only its part of a shared one."""
        collected, self.sensitivity = self.sensitivity, np.zeros_like(self.sensitivity)
        return parallel.total(collected) if self.replicated else collected


@dataclass
class StepRecord:
    """What the sweeps know of one step: its states, their tangents and its adjoint variable."""

    old: Array
    new: Array
    old_tangent: Array = field(init=False)
    new_tangent: Array = field(init=False)
    multiplier: Array = field(init=False)
    cache: dict[Any, Any] = field(default_factory=dict)

    @property
    def state(self) -> Array:
        """Where the midpoint rule evaluates an equation."""
        return (self.old + self.new) / 2


class Step(Protocol):
    """One map from an old state to a new one."""

    def forward(self, old: Array) -> Array: ...

    def tangent(self, at: StepRecord) -> Array:
        """The new state's tangent, from `at.old_tangent` and the parameters' directions."""

    def backward(self, at: StepRecord, weight: Array, full_newton: bool) -> tuple[Array, Array]:
        """The old state's weight and the adjoint variable; adds to the parameters' sensitivities.

        For `full_newton`, also the second-order terms along the tangents, times `at.multiplier`.
        """


class Restart:
    """A step that takes no time, and replaces the state by a parameter."""

    def __init__(self, parameter: Parameter) -> None:
        self.parameter = parameter

    def forward(self, old: Array) -> Array:
        return self.parameter.value.copy()

    def tangent(self, at: StepRecord) -> Array:
        return self.parameter.direction.copy()

    def backward(self, at: StepRecord, weight: Array, full_newton: bool) -> tuple[Array, Array]:
        self.parameter.sensitivity += weight
        return np.zeros_like(weight), weight


def require_few_steps(days: float, step: float) -> None:
    if days > _MOST_STEPS * step:
        raise InputError(
            f"{days:g} days in steps of {step:.3g} are more than {_MOST_STEPS:,} steps; raise "
            "`--time-step`, or lower the days or the rates"
        )


def intervals_until(
    days: Sequence[float], longest: float, steps: Callable[[int, float], list[Step]]
) -> list[list[Step]]:
    """For the time up to each day, `steps(count, duration)` with equal durations."""
    require_few_steps(max(days, default=0), longest)
    lengths = np.diff([0, *days])
    counts = (math.ceil(length / longest - 1e-9) for length in lengths)
    return [
        steps(count, round(length / count, 12)) if count else []
        for length, count in zip(lengths, counts, strict=True)
    ]


class Evolution(Operator):
    """The operator from an initial state and parameters to the state after each time interval."""

    def __init__(
        self,
        intervals: Sequence[Sequence[Step]],
        parameters: Sequence[Parameter],
        flush: Callable[[], None] = lambda: None,
    ) -> None:
        """`flush` is called at the end of each backward sweep."""
        self.intervals, self.parameters, self.flush = intervals, parameters, flush
        self.history: list[list[tuple[Step, StepRecord]]] = []

    def evaluate(self, inputs: Sequence[Array], remember: bool = True) -> list[Array]:
        state, *values = inputs
        for parameter, value in zip(self.parameters, values, strict=True):
            parameter.assign(value)
        self.history, snapshots = [], []
        for interval in self.intervals:
            self.history.append([])
            for step in interval:
                old, state = state, step.forward(state)
                if remember:
                    self.history[-1].append((step, StepRecord(old, state)))
            snapshots.append(state)
        return snapshots

    def tangent(self, directions: Sequence[Array]) -> list[Array]:
        tangent, *changes = directions
        for parameter, change in zip(self.parameters, changes, strict=True):
            parameter.perturb(change)
        snapshots = []
        for interval in self.history:
            for step, step_record in interval:
                step_record.old_tangent = tangent
                step_record.new_tangent = tangent = step.tangent(step_record)
            snapshots.append(tangent)
        return snapshots

    def adjoint(self, weights: Sequence[Array]) -> list[Array]:
        return self._backward(weights, full_newton=False, remember=True)

    def incremental_adjoint(
        self, increment: Sequence[Array], weights: Values, direction: Values, full_newton: bool
    ) -> list[Array]:
        return self._backward(increment, full_newton=full_newton, remember=False)

    def _backward(self, weights: Sequence[Array], full_newton: bool, remember: bool) -> list[Array]:
        for parameter in self.parameters:
            parameter.sensitivity[...] = 0
        weight = np.zeros_like(weights[-1])
        for interval, source in zip(self.history[::-1], weights[::-1], strict=True):
            weight = weight + source
            for step, step_record in interval[::-1]:
                weight, multiplier = step.backward(step_record, weight, full_newton)
                if remember:
                    step_record.multiplier = multiplier
        self.flush()
        return [weight, *(parameter.take_sensitivity() for parameter in self.parameters)]
