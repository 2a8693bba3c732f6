"""Time integrations as single blocks of a user's own pyadjoint tape."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
from ufl.algorithms import expand_derivatives, extract_coefficients

from femopt.runtime.errors import InputError
from femopt.fem.growth import Growth
from femopt.fem.implicit import ImplicitStep
from femopt.fem.parameters import Coefficient
from femopt.fem.tape import record
from femopt.stepping.evolution import Evolution


def integrate(
    residual: Callable[[Any, Any, Any], Any], initial: Any, control: Any, steps: int
) -> Any:
    """The scalar state after `steps` of the midpoint rule for `residual(middle, old, control)` = 0.

    The form must be linear in the mean state `middle` and the `old` one, and may depend on the
    function `control` in any smooth way.
    """
    space = initial.function_space()
    with pyadjoint.stop_annotating():
        parameter = Coefficient(control.function_space())
        if space.value_shape or parameter.shared or steps < 1:
            raise InputError(
                "integrate needs a scalar state, a control that is a field, and one step or more"
            )
        step = ImplicitStep(
            lambda middle, old: residual(middle, old, parameter.function),
            space,
            space,
            parameter,
            (1e-12, 1e-12),
        )
        for state in (step.middle, step.old):
            if {step.middle, step.old} & set(
                extract_coefficients(expand_derivatives(fd.derivative(step.form, state)))
            ):
                raise InputError("integrate needs a residual that is linear in the states")
    return record(Evolution([[step] * steps], [parameter]), [initial, control], [space])[0]


def grow(
    initial: Any,
    tissues: Sequence[Any],
    rates: Sequence[Any],
    days: Sequence[float],
    time_step: float,
) -> list[Any]:
    """Fisher-KPP densities on the given days, from a P1 or P2 function.

    `rates` are functions of the real space: one kᵢ for each tissue, then ρ. Tissues are UFL
    scalars or tensors, held fixed, and k = Σ kᵢ `tissues`[i].
    """
    if len(rates) != len(tissues) + 1 or time_step <= 0 or (np.diff([0, *days]) < 0).any():
        raise InputError(
            "grow needs one more rate than tissues, increasing days and a positive time step"
        )
    space = initial.function_space()
    with pyadjoint.stop_annotating():
        growth = Growth(
            space.mesh(),
            [fd.as_ufl(t) for t in tissues],
            time_step,
            space.ufl_element().degree(),
            tolerance=1e-12,
        )
    return growth.grow(initial, rates, days)
