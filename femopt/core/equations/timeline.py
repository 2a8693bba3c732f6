"""From an equation in physical time to the steps between its output times."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from ufl import Form

from femopt.core.equations.dependencies import Control, Dependencies, listed
from femopt.core.equations.dirichlet import DirichletRows
from femopt.core.equations.equation import Equation
from femopt.core.equations.linear_steps import LinearSteps, suits
from femopt.core.stepping.evolution import Parameter, Step, require_few_steps
from femopt.core.stepping.midpoint import EulerStep, MidpointStep
from femopt.core.stepping.timed import BoundaryData, Clock, Jump, Limiter, TimedStep
from femopt.core.tape import Undifferentiated
from femopt.fem.inspection import terminals
from femopt.fem.internals import given_value
from femopt.fem.values import Function, Space, Taped, degree_of, is_nodal, values_of
from femopt.runtime.errors import InputError

# For each scheme: its step, and at which fraction of the step it takes the equation.
SCHEMES: dict[str, tuple[Callable[[Any], Step], float]] = {
    "midpoint": (MidpointStep, 0.5),
    "euler": (EulerStep, 1.0),
}


@dataclass(frozen=True)
class Stepping:
    """What an evolution needs. `inputs` set the `parameters`."""

    equation: Equation
    intervals: list[list[Step]]
    parameters: Sequence[Parameter]
    inputs: list[Taped]
    fixed: list[Undifferentiated]
    flush: Callable[[], None]


@dataclass(frozen=True)
class Timeline:
    """The output times, the longest step before each, and the jumps in their order."""

    start: float
    times: list[float]
    longest: list[float]
    jumps: list[tuple[float, Callable[..., Any]]]

    @staticmethod
    def of(start: Any, times: Any, steps: Any, time_step: Any, jumps: Any) -> Timeline:
        first, *ends = [*_numbers(start, "start"), *_numbers(times, "times")]
        lengths = np.diff([first, *ends])
        if (lengths < 0).any():
            raise InputError(f"times must increase from the start at {first:g}, not {ends}")
        if (steps is None) == (time_step is None):
            raise InputError("with times, give either time_step, or the steps in each interval")
        name = "time_step" if steps is None else "steps"
        given = np.array(_numbers(time_step if steps is None else steps, name))
        if len(given) not in (1, len(ends)) or (given <= 0).any():
            raise InputError(f"{name} must be above 0: one number, or one for each of the times")
        longest = np.broadcast_to(given, len(ends)) if steps is None else lengths / given
        for length, step in zip(lengths, longest, strict=True):
            require_few_steps(length, step)
        pairs = list(jumps.items() if isinstance(jumps, Mapping) else jumps or ())
        if not all(isinstance(p, list | tuple) and len(p) == 2 and callable(p[1]) for p in pairs):
            raise InputError(
                "jumps must have a function of the state and the control for each time"
            )
        pairs = sorted(((_numbers(t, "a jump's time")[0], f) for t, f in pairs), key=lambda p: p[0])
        if pairs and pairs[0][0] < first:
            raise InputError(f"a jump at {pairs[0][0]:g} lies before the start at {first:g}")
        return Timeline(first, ends, longest.tolist(), pairs)

    def fewest_steps(self) -> int:
        lengths = np.diff([self.start, *self.times])
        return sum(round(a / b) for a, b in zip(lengths, self.longest, strict=True) if a)

    def intervals(
        self, step: Callable[[float, float], list[Step]], jump: Callable[[Any], Step]
    ) -> list[list[Step]]:
        """With `step(start, duration)` between the jumps. An output follows a jump at its time."""
        intervals, waiting = [], list(self.jumps)
        for (now, end), longest in zip(
            pairwise([self.start, *self.times]), self.longest, strict=True
        ):
            steps: list[Step] = []
            # Times that were summed up may miss each other by a rounding error.
            slack = 1e-9 * max(abs(end), end - now)
            while True:
                is_jump = bool(waiting) and waiting[0][0] <= end + slack
                stop = min(waiting[0][0], end) if is_jump else end
                count = math.ceil((stop - now) / longest - 1e-9) if stop - now > slack else 0
                for n in range(count):
                    duration = float(f"{(stop - now) / count:.13g}")
                    steps += step(now + n * duration, duration)
                if not is_jump:
                    break
                now = stop
                steps.append(jump(waiting.pop(0)[1]))
            intervals.append(steps)
        return intervals


def in_time(
    residual: Callable[..., Form],
    space: Space,
    control: Control,
    timeline: Timeline,
    scheme: str,
    mass: Callable[[Any], Form],
    nonnegative: bool,
    conditions: Any,
    solver: Mapping[str, Any] | None,
) -> Stepping:
    """The steps of mass(∂u/∂t) + residual(u, t, control) = 0."""
    (method, fraction), states = SCHEMES[scheme], [fd.Function(space) for _ in range(2)]
    clock = Clock(space)
    time, duration, end = clock.time.function, clock.duration.function, clock.end.function
    found = Dependencies(space, control, [*states, time, duration, end])

    def whole() -> Form:
        terms = residual(states[0], time, found.control)
        rate = (states[0] - states[1]) / (fraction * duration)
        return mass(rate) + terms if isinstance(terms, Form) else terms

    form = found.form(whole, states, residual)
    conditions = listed(conditions(end) if callable(conditions) else conditions)
    formulas = {
        n: found.copied(e)
        for n, e in enumerate(map(_expression, conditions))
        if end in set(terminals(e))
    }
    values = [
        fd.Function(one.function_space()) if n in formulas else found.boundary_value(one)
        for n, one in enumerate(conditions)
    ]
    before = fd.Function(space)
    found.own.append(before)
    jumps = {f: found.copied(_jumped(f, before, found.control)) for _, f in timeline.jumps}
    with pyadjoint.stop_annotating():
        rows = DirichletRows(space, conditions, values) if conditions else None
        clocks = [clock.time, clock.duration]
        equation = Equation(
            form, states[0], [*found.coefficients, *clocks], states[1], rows, solver
        )
        boundaries = [
            BoundaryData(
                expression,
                conditions[n].function_space(),
                used,
                rows.parameters[n],
                rows.places[n][1],
            )
            for n, (expression, used) in formulas.items()
            if rows
        ]
        count = timeline.fewest_steps()
        solving: Any = LinearSteps(equation) if suits(equation, count, clocks) else equation
        one, limiter = method(solving), [_limiter(space, rows)] if nonnegative else []
        made = {f: Jump(expression, before, used) for f, (expression, used) in jumps.items()}

    def step(start: float, length: float) -> list[Step]:
        times = start + fraction * length, length, start + length
        return [TimedStep(one, clock, boundaries, times), *limiter]

    held = [n for n in range(len(conditions)) if n not in formulas]
    parameters = [*found.coefficients, *(rows.parameters[n] for n in held if rows)]
    inputs = found.inputs + [values[n] for n in held]
    intervals = timeline.intervals(step, made.__getitem__)
    return Stepping(equation, intervals, parameters, inputs, found.fixed, solving.flush)


def mass_term(space: Space, mass: Any, lumped: bool) -> Callable[[Any], Form]:
    """From ∂u/∂t to its term."""
    if callable(mass) and not isinstance(mass, ufl.core.expr.Expr):
        if lumped:
            raise InputError(
                "a mass that is a function brings its own measure, so cannot be lumped"
            )
        return mass
    measure = _lumped_measure(space) if lumped else fd.dx
    return lambda rate: (
        fd.inner(rate if mass is None else mass * rate, fd.TestFunction(space)) * measure
    )


def _lumped_measure(space: Space) -> ufl.Measure:
    """Quadrature at the vertices. Piecewise constants have a diagonal mass already."""
    if all(is_nodal(part) and degree_of(part) == 0 for part in space):
        return fd.dx
    is_linear = all(
        is_nodal(part) and degree_of(part) == 1 and not part.finat_element.is_dg() for part in space
    )
    if not (is_linear and space.mesh().unique().ufl_cell().is_simplex):
        raise InputError("a lumped mass needs Lagrange elements of degree 0 or 1 on simplices")
    return fd.dx(scheme="KMV", degree=1)


def _limiter(space: Space, rows: DirichletRows | None) -> Limiter:
    if len(space) > 1:
        raise InputError("nonnegative needs a scalar or vector state, and not a mixed one")
    test = fd.TestFunction(space)
    ones = fd.Constant(np.ones(space.value_shape))
    masses = values_of(fd.assemble(fd.inner(ones, test) * fd.dx))
    return Limiter(masses * ~rows.fixed if rows else masses)


def _expression(condition: fd.DirichletBC) -> Any:
    given = given_value(condition)
    return (
        ufl.as_tensor(given) if isinstance(given, list | tuple | np.ndarray) else ufl.as_ufl(given)
    )


def _jumped(jump: Callable[..., Any], state: Function, control: Any) -> Any:
    expression = jump(state, control)
    is_ufl = isinstance(expression, ufl.core.expr.Expr | int | float)
    if not is_ufl or ufl.as_ufl(expression).ufl_shape != state.ufl_shape:
        raise InputError("a jump must give the new state as a UFL expression of the old one")
    return ufl.as_ufl(expression)


def _numbers(given: Any, name: str) -> list[float]:
    try:
        numbers = np.array(given, float).ravel()
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if not (len(numbers) and np.isfinite(numbers).all()):
        raise InputError(f"{name} must be a number or a list of numbers, not {given!r}")
    return numbers.tolist()
