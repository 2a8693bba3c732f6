"""Finding all that a user's equation depends on.

The operator gets a private copy of each function and constant in the form. So the user may go on
to overwrite the originals, and the tape supplies their values and takes their derivatives.
"""

from __future__ import annotations

import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from ufl import Form

from femopt.core.equations.dirichlet import DirichletRows
from femopt.core.equations.equation import Equation
from femopt.core.equations.parameters import Coefficient
from femopt.core.tape import Undifferentiated, fixed_mesh, space_of
from femopt.fem.inspection import require_function, terminals, traced, with_whole_functions
from femopt.fem.internals import given_value, is_interpolated
from femopt.fem.values import Function, Space, Taped, filled, is_number, values_of
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError

Control = Taped | Sequence[Taped] | Mapping[str, Taped] | None
Conditions: TypeAlias = fd.DirichletBC | Sequence[fd.DirichletBC] | None

_NO_CONSTANT = (
    "a Constant that is a vector, or inside a boundary value's expression, cannot be a control; "
    "use functions of the real space"
)


@dataclass(frozen=True)
class Posed:
    """An equation, what sets each of its parameters, and what it holds fixed."""

    equation: Equation
    inputs: list[Taped]
    fixed: list[Undifferentiated]


class Dependencies:
    """The private copies for one operator. `inputs` are the originals of its `coefficients`.

    Its `own` functions, such as the states, are not copied.
    """

    def __init__(self, space: Space, control: Control, own: Sequence[Function]) -> None:
        if is_number(space):
            raise InputError("the state must be a field, not a function of the real space")
        self.space, self.own, self.control = space, list(own), _in_ufl(control, space)
        self.copies: dict[Taped, Taped] = {}
        self.coefficients: list[Coefficient] = []
        self.inputs: list[Taped] = []
        self.fixed = [fixed_mesh(space)]

    def form(self, build: Callable[[], Form], states: Sequence[Function], source: object) -> Form:
        """The equation that `build` makes for the first of the states."""
        form = traced(build, states, "residual")
        callers = [frame.f_locals for frame, _ in traceback.walk_stack(None)]
        form = with_whole_functions(form, [source, *callers])
        _require_equation(form, states[0])
        return self.copied(form)[0]

    def copied(self, expression: Any) -> tuple[Any, list[Coefficient]]:
        """A form or an expression in terms of the copies, and the coefficients that it has."""
        items = [item for item in terminals(expression) if not any(item is f for f in self.own)]
        with pyadjoint.stop_annotating():
            for item in items:
                if item not in self.copies:
                    self.copies[item] = self._copy(item)
        used = [self.copies[item] for item in items]
        present = [one for one in self.coefficients if any(one.function is f for f in used)]
        return ufl.replace(expression, dict(zip(items, used, strict=True))), present

    def boundary_value(self, condition: fd.DirichletBC) -> Taped:
        return _value_of(condition, self.fixed)

    def _copy(self, item: Taped) -> Taped:
        if isinstance(item, fd.Constant) and item.ufl_shape:
            self.fixed.append(Undifferentiated(item, _NO_CONSTANT))
            return _copy(item)
        self.coefficients.append(Coefficient(_space_for(item, self.space)))
        self.inputs.append(item)
        return self.coefficients[-1].function


def pose(
    residual: Callable[..., Form],
    states: Sequence[Function],
    control: Control,
    conditions: Conditions,
    solver: Mapping[str, Any] | None,
) -> Posed:
    """The equation `residual(*states, control)` = 0 for the first of the states."""
    space = states[0].function_space()
    found = Dependencies(space, control, states)
    form = found.form(lambda: residual(*states, found.control), states, residual)
    conditions = listed(conditions)
    values = list(map(found.boundary_value, conditions))
    with pyadjoint.stop_annotating():
        equation = Equation(
            form,
            states[0],
            found.coefficients,
            old=states[1] if len(states) > 1 else None,
            dirichlet=DirichletRows(space, conditions, values) if conditions else None,
            solver=solver,
        )
    return Posed(equation, found.inputs + values, found.fixed)


def _in_ufl(control: Control, space: Space) -> Control:
    """UFL would take a taped number for a plain one, so a function stands in for it."""
    if isinstance(control, Mapping):
        return {name: _in_ufl(item, space) for name, item in control.items()}
    if isinstance(control, list | tuple):
        return [_in_ufl(item, space) for item in control]
    if not isinstance(control, pyadjoint.AdjFloat):
        return control
    return fd.Function(fd.FunctionSpace(space.mesh().unique(), "R", 0)).assign(control)


def _copy(item: Taped) -> Taped:
    if isinstance(item, fd.Constant):
        return fd.Constant(values_of(item).reshape(item.ufl_shape))
    return filled(fd.Function(space_of(item)), values_of(item))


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


def listed(conditions: Conditions) -> list[fd.DirichletBC]:
    given = list(conditions) if isinstance(conditions, list | tuple) else [conditions]
    if not all(isinstance(one, fd.DirichletBC | None) for one in given):
        raise InputError("bcs must be DirichletBC objects; put other conditions in the residual")
    return [one for one in given if one is not None]


def _value_of(condition: fd.DirichletBC, fixed: list[Undifferentiated]) -> Taped:
    """A number, or a function of the condition's space."""
    space, given = condition.function_space(), given_value(condition)
    value = fd.Function(space)
    with pyadjoint.stop_annotating():
        imposed = condition.function_arg
        value.assign(imposed)
    # Firedrake keeps an expression's interpolant. Anything else it keeps as it is.
    if not is_interpolated(condition):
        if isinstance(imposed, fd.Function):
            require_function(imposed, "a boundary value")
            return imposed
        if not isinstance(given, pyadjoint.AdjFloat):
            return value

    def is_imposed(values: Array) -> bool:
        """It is not if the user has since replaced the condition's value."""
        return not space.comm.allreduce(int(not np.allclose(values_of(value), values, 1e-10, 0)))

    is_taped_number = isinstance(given, fd.Constant | fd.Function | pyadjoint.AdjFloat)
    if is_taped_number and values_of(given).size == 1 and is_imposed(values_of(given)):
        return given
    expression = ufl.as_tensor(given) if isinstance(given, list | tuple) else ufl.as_ufl(given)
    parts = list(terminals(expression))
    constants = [part for part in parts if isinstance(part, fd.Constant)]
    fixed += [Undifferentiated(constant, _NO_CONSTANT) for constant in constants]
    if len(parts) == len(constants):
        return value
    # Firedrake's tape would read the constants' latest values.
    frozen = ufl.replace(expression, {constant: _copy(constant) for constant in constants})
    taped = fd.Function(space).interpolate(frozen)
    if not is_imposed(values_of(taped)):
        raise InputError("change a boundary condition's expression with set_value")
    return taped
