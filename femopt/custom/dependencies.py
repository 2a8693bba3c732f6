"""Finding all that a user's equation depends on.

The operator gets a private copy of each function and constant in the form. So the user may go on
to overwrite the originals, and the tape supplies their values and takes their derivatives.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import firedrake as fd
import pyadjoint
import ufl
from ufl import Form

from femopt.fem.equations import Equation
from femopt.fem.inspection import require_form, terminals, traced
from femopt.fem.parameters import Coefficient
from femopt.fem.tape import Held, held_mesh
from femopt.fem.values import Function, Space, Taped, values_of
from femopt.fem.walls import Walls
from femopt.runtime.errors import InputError

Control = Taped | Sequence[Taped] | None
Conditions: TypeAlias = fd.DirichletBC | Sequence[fd.DirichletBC] | None


@dataclass(frozen=True)
class Posed:
    """An equation, what sets each of its parameters, and what it holds fixed."""

    equation: Equation
    inputs: list[Taped]
    held: list[Held]


def pose(
    residual: Callable[..., Form],
    states: Sequence[Function],
    control: Control,
    conditions: Conditions,
    solver: Mapping[str, Any] | None,
) -> Posed:
    """The equation `residual(*states, control)` = 0 for the first of the states."""
    space, origins = states[0].function_space(), dict[Taped, Taped]()
    argument = _in_ufl(control, origins)
    form = require_form(
        traced(lambda: residual(*states, argument), states, "residual"), "residual", space
    )
    _require_equation(form, states[0])
    conditions = _listed(conditions)
    held = [held_mesh(space)]
    wall_values = [_value_of(condition, held) for condition in conditions]
    with pyadjoint.stop_annotating():
        copies, coefficients, inputs = {}, [], []
        for item in terminals(form):
            if any(item is state for state in states):
                continue
            if isinstance(item, fd.Constant) and item.ufl_shape:
                copies[item] = fd.Constant(values_of(item).reshape(item.ufl_shape))
                held.append(_held_constant(item))
                continue
            coefficients.append(Coefficient(_space_for(item, space)))
            copies[item] = coefficients[-1].function
            inputs.append(origins.get(item, item))
        equation = Equation(
            ufl.replace(form, copies),
            states[0],
            coefficients,
            old=states[1] if len(states) > 1 else None,
            walls=Walls(space, conditions, wall_values) if conditions else None,
            solver=solver,
        )
    return Posed(equation, inputs + wall_values, held)


def _in_ufl(control: Control, origins: dict[Taped, Taped]) -> Control:
    """UFL would take a taped number for a plain one, so a constant stands in for it."""
    if isinstance(control, list | tuple):
        return [_in_ufl(item, origins) for item in control]
    if not isinstance(control, pyadjoint.AdjFloat):
        return control
    stand_in = fd.Constant(float(control))
    origins[stand_in] = control
    return stand_in


def _require_equation(form: Form, state: Function) -> None:
    arguments = form.arguments()
    if len(arguments) != 1 or arguments[0].number():
        raise InputError(
            "residual must have one test function and no trial function; the unknown is its "
            "first argument"
        )
    if arguments[0].function_space() != state.function_space():
        raise InputError("residual's test function must be of the state's function space")
    if state not in form.coefficients():
        raise InputError("residual does not depend on its first argument, which is the unknown")


def _space_for(item: Taped, space: Space) -> Space:
    if isinstance(item, fd.Constant):
        return fd.FunctionSpace(space.mesh().unique(), "R", 0)
    own = item.function_space()  # type: ignore[union-attr]
    return own if own.index is None else own.collapse()


def _listed(conditions: Conditions) -> list[fd.DirichletBC]:
    listed = list(conditions) if isinstance(conditions, list | tuple) else [conditions]
    if not all(isinstance(one, fd.DirichletBC | None) for one in listed):
        raise InputError("bcs must be DirichletBC objects; put other conditions in the residual")
    return [one for one in listed if one is not None]


def _value_of(condition: fd.DirichletBC, held: list[Held]) -> Taped:
    """A number, or a function of the condition's space."""
    given = condition._original_arg
    is_scalar = (
        isinstance(given, fd.Constant | pyadjoint.AdjFloat) and not ufl.as_ufl(given).ufl_shape
    )
    if is_scalar or isinstance(given, fd.Function):
        return given
    value = fd.Function(condition.function_space())
    parts = list(
        terminals(ufl.as_ufl(ufl.as_tensor(given) if isinstance(given, list | tuple) else given))
    )
    held += [_held_constant(part) for part in parts if isinstance(part, fd.Constant)]
    if any(isinstance(part, fd.Function) for part in parts):
        return value.interpolate(given)
    with pyadjoint.stop_annotating():
        return value.assign(condition.function_arg)


def _held_constant(constant: fd.Constant) -> Held:
    return Held(
        constant,
        "a Constant that is a vector, or inside a boundary value's expression, cannot be a "
        "control; use functions of the real space",
    )
