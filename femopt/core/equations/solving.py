"""A user's own equations, in time or at rest, each as one block of the tape."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
from ufl import Form

from femopt.core.equations.dependencies import Conditions, Control, pose
from femopt.core.equations.equilibrium import RepeatableEquilibrium
from femopt.core.equations.linear_steps import LinearSteps, suits
from femopt.core.equations.timeline import SCHEMES, Stepping, Timeline, in_time, mass_term
from femopt.core.stepping.checkpointed import CheckpointedEvolution
from femopt.core.stepping.evolution import Evolution, Step
from femopt.core.stepping.midpoint import MidpointStep
from femopt.core.tape import record
from femopt.fem.inspection import require_function
from femopt.fem.values import Function, Space, values_of
from femopt.runtime import parallel
from femopt.runtime.errors import InputError
from femopt.runtime.memory import memory_limit


@parallel.on_own_comm
def integrate(
    residual: Callable[[Function, Function, Any], Form],
    initial: Function,
    control: Control,
    steps: int | Sequence[int] | None = None,
    *,
    times: float | Sequence[float] | None = None,
    time_step: float | Sequence[float] | None = None,
    start: float = 0.0,
    scheme: str = "midpoint",
    mass: Any = None,
    lumped: bool = False,
    nonnegative: bool = False,
    jumps: Any = None,
    bcs: Conditions | Callable[[Function], Conditions] = None,
    checkpoints: int | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
) -> Any:
    """Integrate an equation in time, as one block of the tape.

    Parameters
    ----------
    residual : callable
        With `times`, `residual(state, t, control)` gives the UFL form of all terms but ∂u/∂t.
        Without, `residual(middle, old, control)` gives the whole form of one step of the midpoint
        rule, where `middle` is the mean of the `old` state and the new one. It may be nonlinear.
    initial : firedrake.Function
        The first state: scalar, vector or mixed.
    control : firedrake.Function, number, a list or a dict of those, or None
        It is passed to `residual`. Any other function or constant in the form has a derivative too.
    steps : int or a list of int
        With `times`, the number of steps from each to the next. Without, the number of steps, or
        increasing numbers after which the state is wanted.
    times : float or a list of float, optional
        When the state is wanted. The arguments from here to `jumps` need it.
    time_step : float or a list of float, optional
        In place of `steps`, the longest step: for all times, or before each.
    start : float
        The time of the first state.
    scheme : {"midpoint", "euler"}
        The midpoint rule has second order. Backward Euler has first order, and never oscillates.
    mass : UFL expression or callable, optional
        The factor of ∂u/∂t, such as a porosity; or a function from ∂u/∂t to its term.
    lumped : bool
        Take a diagonal mass matrix.
    nonnegative : bool
        Also set negative values to 0 after each step, and scale the others to keep the integral.
    jumps : dict or a list of pairs, optional
        For some times, a function `jump(state, control)` that gives the state after a sudden
        change, such as a dose, as a UFL expression. An output at that time follows the jump.
    bcs : firedrake.DirichletBC, a list, or callable, optional
        Dirichlet conditions, whose values may be controls. With `times`, `bcs(t)` may give them.
    checkpoints : int, optional
        Keep only so many states, and compute the others again for each derivative. By default all
        are kept if they fit in memory.
    solver_parameters : dict, optional
        PETSc's options for the linear solver and for Newton's method.

    Returns
    -------
    firedrake.Function or list
        The last state, or a state for each of a list of `times` or `steps`.

    Examples
    --------
    >>> def residual(c, t, k):
    ...     return forms.diffusion(c, w, k) - exp(-t) * w * ds
    >>> states = femopt.integrate(residual, initial, conductivity, times=[0.25, 1, 2], steps=8)
    """
    space = require_function(initial, "initial")
    if checkpoints is not None and not (isinstance(checkpoints, Integral) and checkpoints > 0):
        raise InputError(f"checkpoints must be an integer of 1 or more, not {checkpoints!r}")
    if scheme not in SCHEMES:
        raise InputError(f"scheme must be one of {', '.join(SCHEMES)}, not {scheme!r}")
    if times is not None:
        timeline = Timeline.of(start, times, steps, time_step, jumps)
        term = mass_term(space, mass, lumped or nonnegative)
        stepping = in_time(
            residual, space, control, timeline, scheme, term, nonnegative, bcs, solver_parameters
        )
    else:
        given: dict[str, Any] = {
            "time_step": time_step is not None,
            "start": start,
            "scheme": scheme != "midpoint",
        }
        given |= {"mass": mass is not None, "lumped": lumped, "nonnegative": nonnegative}
        for name in filter((given := given | {"jumps": jumps}).get, given):
            raise InputError(f"{name} needs times")
        stepping = _counted(residual, space, control, _step_counts(steps), bcs, solver_parameters)
    evolution = _evolution(stepping, checkpoints)
    spaces = [space] * len(stepping.intervals)
    found = record(evolution, [initial, *stepping.inputs], spaces, stepping.fixed)
    wanted: Any = steps if times is None else times
    return found if np.ndim(wanted) else found[0]


def _counted(
    residual: Callable[..., Form],
    space: Space,
    control: Control,
    counts: list[int],
    conditions: Any,
    solver: Mapping[str, Any] | None,
) -> Stepping:
    posed = pose(residual, [fd.Function(space), fd.Function(space)], control, conditions, solver)
    equation = posed.equation
    solving: Any = LinearSteps(equation) if suits(equation, sum(counts), []) else equation
    intervals: list[list[Step]] = [[MidpointStep(solving)] * count for count in counts]
    return Stepping(
        equation, intervals, equation.parameters, posed.inputs, posed.fixed, solving.flush
    )


def _evolution(stepping: Stepping, checkpoints: int | None) -> Evolution:
    """With all its states and as many matrices as fit in a quarter of the memory each."""
    equation, parts = stepping.equation, (stepping.intervals, stepping.parameters, stepping.flush)
    space, steps = equation.space, max(sum(map(len, stepping.intervals)), 1)
    room = parallel.extremes(np.array([memory_limit() / 4]))[0]
    # A step keeps its state, its tangent and its adjoint variable.
    fitting = int(room / (24 * space.dim()))
    if checkpoints or steps > fitting or not pyadjoint.annotate_tape():
        equation.keeps_derivatives = equation.keeps_factors = False
        return CheckpointedEvolution(*parts, checkpoints or max(fitting, 1))
    per_cell = sum(part.finat_element.space_dimension() * part.block_size for part in space)
    # A row has about four times as many entries as a cell has unknowns, of 12 bytes each.
    matrices = 48 * per_cell * space.dim() * steps
    fill = space.dim() ** (1 / 3) if equation.strategy.method == "direct" else 6
    equation.keeps_derivatives = 2 * matrices <= room
    equation.keeps_factors = (3 + fill) * matrices <= room
    return Evolution(*parts)


@parallel.on_own_comm
def equilibrium(
    residual: Callable[[Function, Any], Form],
    guess: Function,
    control: Control,
    *,
    bcs: Conditions = None,
    solver_parameters: Mapping[str, Any] | None = None,
) -> Function:
    """Solve a stationary equation, as one block of the tape.

    Parameters
    ----------
    residual : callable
        `residual(state, control)` gives the UFL form that is to vanish.
    guess : firedrake.Function
        Where Newton's method starts. A replay starts there too, so its result does not depend on
        earlier ones.
    control : firedrake.Function, number, a list or a dict of those, or None
        It is passed to `residual`. Any other function or constant in the form has a derivative too.
    bcs : firedrake.DirichletBC or a list, optional
        Dirichlet conditions, whose values may be controls.
    solver_parameters : dict, optional
        PETSc's options for the linear solver and for Newton's method.

    Returns
    -------
    firedrake.Function
        The state, as a new function.

    Examples
    --------
    >>> state = femopt.equilibrium(lambda u, s: (u + u**3 - s) * w * dx, guess, source)
    """
    space = require_function(guess, "guess")
    posed = pose(residual, [fd.Function(space)], control, bcs, solver_parameters)
    posed.equation.keeps_derivatives = True
    operator = RepeatableEquilibrium(posed.equation, values_of(guess))
    return record(operator, posed.inputs, [space], posed.fixed)[0]


def _step_counts(steps: Any) -> list[int]:
    """How many steps lie before each wanted state."""
    ends = np.ravel(steps).tolist()
    if not ends or not all(isinstance(end, Integral) for end in ends):
        raise InputError(f"steps must be an integer or a list of integers, not {steps!r}")
    counts = np.diff([0, *ends])
    if ends[-1] < 1 or (counts < 0).any():
        raise InputError(f"steps must be 1 or more, and increase, not {steps!r}")
    return counts.tolist()
