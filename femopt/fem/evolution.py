"""A time integration, with its tangent, adjoint and second-order adjoint, as one operator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import firedrake as fd
import numpy as np

from femopt.arrays import Array


class Parameter:
    """A function that the steps depend on, its direction of change, and its sensitivity."""

    def __init__(self, space: Any) -> None:
        self.function, self.direction = fd.Function(space), fd.Function(space)
        self.is_number = space.ufl_element().family() == "Real"
        self.sensitivity = np.zeros_like(self.function.dat.data_ro)
        self.version = 0

    def assign(self, values: Array | float) -> None:
        if fd.COMM_WORLD.allreduce(int(np.any(self.function.dat.data_ro != values))):
            self.function.dat.data_wo[...] = values
            self.version += 1

    @property
    def change(self) -> float:
        return float(self.direction.dat.data_ro[0])


@dataclass
class Passage:
    """What the sweeps know of one step: its states, their tangents and its adjoint variable."""

    old: Array
    new: Array
    old_tangent: Array = field(init=False)
    new_tangent: Array = field(init=False)
    multiplier: Array = field(init=False)
    cache: dict[str, Any] = field(default_factory=dict)


class Step(Protocol):
    """One map from an old state to a new one."""

    def forward(self, old: Array) -> Array: ...

    def tangent(self, at: Passage) -> Array:
        """The new state's tangent, from `at.old_tangent` and the parameters' directions."""

    def backward(self, at: Passage, weight: Array, curved: bool) -> tuple[Array, Array]:
        """The old state's weight and the adjoint variable; adds to the parameters' sensitivities.

        If `curved`, also the second-order terms along the tangents, weighted by `at.multiplier`.
        """


class Evolution:
    """The operator from an initial state and parameters to the state after each leg of steps."""

    def __init__(self, legs: Sequence[Sequence[Step]], parameters: Sequence[Parameter]) -> None:
        self.legs, self.parameters = legs, parameters
        self.history: list[list[tuple[Step, Passage]]] = []

    def evaluate(self, inputs: Sequence[Array], remember: bool = True) -> list[Array]:
        state, *values = inputs
        for parameter, value in zip(self.parameters, values, strict=True):
            parameter.assign(value)
        self.history, snapshots = [], []
        for leg in self.legs:
            self.history.append([])
            for step in leg:
                old, state = state, step.forward(state)
                if remember:
                    self.history[-1].append((step, Passage(old, state)))
            snapshots.append(state)
        return snapshots

    def tangent(self, directions: Sequence[Array]) -> list[Array]:
        tangent, *changes = directions
        for parameter, change in zip(self.parameters, changes, strict=True):
            parameter.direction.dat.data_wo[...] = change
        snapshots = []
        for leg in self.history:
            for step, passage in leg:
                passage.old_tangent = tangent
                passage.new_tangent = tangent = step.tangent(passage)
            snapshots.append(tangent)
        return snapshots

    def adjoint(self, weights: Sequence[Array]) -> list[Array]:
        return self._backward(weights, curved=False, remember=True)

    def second_adjoint(self, weights: Sequence[Array], exact: bool) -> list[Array]:
        return self._backward(weights, curved=exact, remember=False)

    def _backward(self, weights: Sequence[Array], curved: bool, remember: bool) -> list[Array]:
        for parameter in self.parameters:
            parameter.sensitivity = np.zeros_like(parameter.sensitivity)
        weight = np.zeros_like(weights[-1])
        for leg, source in zip(self.history[::-1], weights[::-1], strict=True):
            weight = weight + source
            for step, passage in leg[::-1]:
                weight, multiplier = step.backward(passage, weight, curved)
                if remember:
                    passage.multiplier = multiplier
        # A number's sensitivity has collected only this rank's share so far.
        total = fd.COMM_WORLD.allreduce
        return [
            weight,
            *(total(p.sensitivity) if p.is_number else p.sensitivity for p in self.parameters),
        ]
