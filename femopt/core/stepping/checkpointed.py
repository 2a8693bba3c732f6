"""An evolution that keeps a few states, and computes the others again for each sweep."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate

import numpy as np

from femopt.core.stepping.evolution import Evolution, Parameter, Step, StepRecord
from femopt.optimize.operators import Values
from femopt.runtime.arrays import Array


class CheckpointedEvolution(Evolution):
    """It follows the binomial schedule of Griewank and Walther, with so many `checkpoints`."""

    def __init__(
        self,
        intervals: Sequence[Sequence[Step]],
        parameters: Sequence[Parameter],
        flush: Callable[[], None],
        checkpoints: int,
    ) -> None:
        super().__init__(intervals, parameters, flush)
        self.steps, self.checkpoints = [step for one in intervals for step in one], checkpoints
        self.ends = list(accumulate(map(len, intervals)))

    def evaluate(self, inputs: Sequence[Array], remember: bool = False) -> list[Array]:
        self.initial = inputs[0]
        return super().evaluate(inputs, remember=False)

    def tangent(self, directions: Sequence[Array]) -> list[Array]:
        for parameter, change in zip(self.parameters, directions[1:], strict=True):
            parameter.perturb(change)
        self.start, snapshots = (self.initial, directions[0]), []
        state: tuple[Array, ...] = self.start
        for interval in self.intervals:
            for step in interval:
                state = _advance(step, state)[0]
            snapshots.append(state[1])
        return snapshots

    def adjoint(self, weights: Sequence[Array]) -> list[Array]:
        return self._reverse(weights, None)

    def incremental_adjoint(
        self, increment: Sequence[Array], weights: Values, direction: Values, full_newton: bool
    ) -> list[Array]:
        return self._reverse(increment, weights if full_newton else None)

    def _reverse(
        self, weights: Sequence[Array], first_order: Sequence[Array] | None
    ) -> list[Array]:
        """Second-order terms need the `first_order` sweep's variables, so that runs alongside."""
        for parameter in self.parameters:
            parameter.sensitivity[...] = 0
        weight = first = np.zeros_like(weights[-1])
        start = (self.initial,) if first_order is None else self.start
        for number, at in self._records_backward(start):
            step, weight = self.steps[number], weight + self._source(weights, number + 1)
            if first_order is not None:
                first = first + self._source(first_order, number + 1)
                with self._without_sensitivities():
                    first, at.multiplier = step.backward(at, first, False)
            weight = step.backward(at, weight, first_order is not None)[0]
        self.flush()
        sensitivities = (parameter.take_sensitivity() for parameter in self.parameters)
        return [weight + self._source(weights, 0), *sensitivities]

    def _records_backward(self, state: tuple[Array, ...]) -> Iterator[tuple[int, StepRecord]]:
        from checkpoint_schedules import Copy, Forward, Move, MultistageCheckpointSchedule

        if not self.steps:
            return
        stored: dict[int, tuple[Array, ...]] = {}
        for action in MultistageCheckpointSchedule(len(self.steps), self.checkpoints, 0):
            if isinstance(action, Copy | Move):
                state = stored[action.n] if isinstance(action, Copy) else stored.pop(action.n)
            elif isinstance(action, Forward):
                if action.write_ics:
                    stored[action.n0] = state
                for step in self.steps[action.n0 : action.n1]:
                    state, record = _advance(step, state)
                if action.write_adj_deps:
                    yield action.n0, record

    def _source(self, weights: Sequence[Array], steps: int) -> Array | float:
        return sum(part for part, end in zip(weights, self.ends, strict=True) if end == steps)

    @contextmanager
    def _without_sensitivities(self) -> Iterator[None]:
        earlier = [(parameter.active, parameter.sensitivity) for parameter in self.parameters]
        for parameter in self.parameters:
            parameter.active, parameter.sensitivity = False, np.zeros_like(parameter.sensitivity)
        try:
            yield
        finally:
            for parameter, (active, sensitivity) in zip(self.parameters, earlier, strict=True):
                parameter.active, parameter.sensitivity = active, sensitivity


def _advance(step: Step, state: tuple[Array, ...]) -> tuple[tuple[Array, ...], StepRecord]:
    """A state, and its tangent if it has one."""
    record = StepRecord(state[0], step.forward(state[0]))
    if len(state) == 1:
        return (record.new,), record
    record.old_tangent = state[1]
    record.new_tangent = step.tangent(record)
    return (record.new, record.new_tangent), record
