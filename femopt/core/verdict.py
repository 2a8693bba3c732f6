"""What speaks against the result of a user's problem."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from femopt.core.controls import Controls
from femopt.core.functionals import TapedFunctional
from femopt.optimize.objective import Objective
from femopt.optimize.solution import Solution
from femopt.runtime import parallel
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.progress import warn

# Two values agree if they are this near, or if they differ by a small part of what a step of
# 1% changes.
_NEAR, _STEP, _SMALL_PART = 1e-6, 1e-2, 1e-2
_FEW_NODES = 0.05
_ADVICE = (
    "pyadjoint misses values that are set through .dat, while annotation is off, or from "
    "float(control); and a Constant that changes should be a Function of the real space"
)


def of_convergence(solution: Solution, fall: float) -> list[str]:
    if not solution.history[0]["gradient"]:
        return [
            "the gradient is zero at the start; was the functional recorded after "
            "continue_annotation(), and from these controls?"
        ]
    if solution.converged:
        return []
    remedy = "run check_derivatives, or raise `--tolerance`"
    if solution.stop == "iteration limit":
        remedy = "raise `--max-iterations` or `--max-krylov`, or improve the preconditioner"
    return [
        f"the optimizer stopped ({solution.stop}) at {fall:.1e} of the first gradient; {remedy}"
    ]


def of_unused(tape: TapedFunctional, controls: Controls) -> list[str]:
    used = {variable for block in tape.blocks for variable in block.get_dependencies()}
    return [
        f"{controls.title(n)} never reached the tape, so it kept its first guess; a number must "
        "enter a form through the control of integrate or equilibrium"
        for n, control in enumerate(controls.controls)
        if tape.blocks and control.block_variable not in used
    ]


def on_bounds(controls: Controls, point: Array, bounds: tuple[Array, Array] | None) -> list[float]:
    """For each control, the fraction of its values that sit on a bound that leaves them room."""
    if bounds is None:
        return [0.0] * len(controls.controls)
    at = controls.split(
        1.0 * (((point <= bounds[0]) | (point >= bounds[1])) & (bounds[0] < bounds[1]))
    )
    return [parallel.total(part.sum()) / parallel.total(part.size) for part in at]


def of_bounds(controls: Controls, fractions: Sequence[float], has_noise: bool) -> list[str]:
    """A bound may be part of the problem, so it is a doubt only where intervals are expected."""
    found = []
    for n, fraction in enumerate(fractions):
        if controls.replicated[n] and fraction:
            found.append(
                f"{controls.title(n)} sits on a bound, so the data ask for a value beyond it and "
                "no interval holds; widen the bound, or check the model"
            )
        elif has_noise and fraction > _FEW_NODES:
            found.append(
                f"{controls.title(n)} sits on a bound at {fraction:.0%} of its nodes, where its "
                "variances do not hold"
            )
    for message in () if has_noise else found:
        warn(message)
    return found if has_noise else []


def agree(first: float, second: float, objective: Objective, controls: Controls) -> bool:
    """Whether two values of the objective at the present point differ only as solvers do."""
    if math.isclose(first, second, rel_tol=_NEAR):
        return True
    point = objective.point
    nearby = objective.value(point + _STEP * controls.directions(None)[0])
    change = abs(nearby - objective.value(point))
    objective.gradient()
    return math.isfinite(change) and abs(first - second) <= _SMALL_PART * change


def of_replay(
    tape: TapedFunctional, objective: Objective, controls: Controls, may_have_changed: bool
) -> list[str]:
    """At the recorded point the tape must give the recorded value, or it is refused.

    If the user `may_have_changed` a Constant on purpose since then, that is only a doubt.
    """
    recorded, tape.recorded = float(tape.reduced.functional), None
    replayed = objective.value(controls.current()) / getattr(tape.reduced, "scale", 1.0)
    if not math.isfinite(recorded) or agree(recorded, replayed, objective, controls):
        return []
    message = (
        f"the tape does not replay what was recorded: it gives {replayed:.6g} for {recorded:.6g}"
    )
    if may_have_changed:
        return [f"{message}, which is right only if you changed a Constant on purpose; {_ADVICE}"]
    raise InputError(f"{message}; {_ADVICE}")


class FreshRuns:
    """Compares the tape with the user's functions, if those give the same result when run again."""

    def __init__(
        self, run: Callable[[Sequence[Array]], float], objective: Objective, controls: Controls
    ) -> None:
        self.run, self.objective, self.controls = run, objective, controls
        self.start = controls.current()

    def doubts(self, point: Array, value: float) -> list[str]:
        fresh = self._at(point)
        if math.isnan(fresh) or agree(fresh, value, self.objective, self.controls):
            return []
        if not self._are_repeatable(point):
            return []
        return [
            f"a new run of the model gives the objective {fresh:.6g} where the tape gives "
            f"{value:.6g}, so the estimate is not its minimum; {_ADVICE}"
        ]

    def error(self, point: Array, step: Array) -> float:
        """Of the tape's change along a step, as a fraction."""
        there, here = (self.objective.value(place) for place in (point + step, point))
        change = self._at(point + step) - self._at(point)
        error = abs(change - (there - here)) / (max(abs(change), abs(there - here)) or 1.0)
        return (
            error if error < 1e-3 or (np.isfinite(error) and self._are_repeatable(point)) else 0.0
        )

    def _at(self, point: Array) -> float:
        return self.run(self.controls.values(point))

    def _are_repeatable(self, point: Array) -> bool:
        """Not if they change their own inputs, or draw random numbers."""
        value = self.objective.value(self.start)
        repeats = agree(self._at(self.start), value, self.objective, self.controls)
        self.objective.value(point)
        self.objective.gradient()
        if not repeats:
            warn("the model gives another result each time, so the tape cannot be checked by it")
        return repeats
