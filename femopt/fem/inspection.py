"""Refusing a user's form that would be mishandled, before any solve."""

from __future__ import annotations

import gc
import math
from collections.abc import Callable, Iterator, Sequence

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from pyop2 import op2
from ufl import Form
from ufl.algorithms import extract_type

from femopt.fem.values import Function, Space, Taped, filled, is_number, values_of
from femopt.runtime import parallel
from femopt.runtime.errors import InputError


def require_function(item: object, name: str) -> Space:
    if not isinstance(item, fd.Function):
        raise InputError(f"{name} must be a Firedrake function, not {type(item).__name__}")
    space = item.function_space()
    if isinstance(item.dat, op2.DatView) and pyadjoint.annotate_tape():
        raise InputError(f"{name} is a component f.sub(i), which no tape follows; interpolate f[i]")
    if len(space) > 1 and any(map(is_number, space)):
        raise InputError(f"{name} must not mix fields with the real space")
    return space


def on_all_ranks(space: Space) -> bool:
    return space.comm.size == parallel.size()


def require_all_ranks(space: Space, name: str) -> Space:
    if not on_all_ranks(space):
        raise InputError(f"{name} must be on a mesh that all ranks share")
    return space


def with_whole_functions(form: Form) -> Form:
    """f[i] in place of each component f.sub(i), whose changes no tape would follow."""
    views = [f for f in form.coefficients() if isinstance(f.dat, op2.DatView)]
    if not views:
        return form
    # A component knows its function's values but not the function, so that has to be sought.
    gc.unfreeze()
    wholes = [f for f in gc.get_objects() if issubclass(type(f), fd.Function)]
    replacements = {}
    for view in views:
        owners = (f for f in wholes if any(view is c for c in vars(f).get("_components", ())))
        if (whole := next(owners, None)) is not None:
            replacements[view] = whole[view.dat.index]
        else:
            replacements[view] = filled(
                fd.Function(view.function_space().collapse()), values_of(view)
            )
    return ufl.replace(form, replacements)


def traced(build: Callable[[], object], unknowns: Sequence[Function], name: str) -> object:
    """The form that `build` makes of the unknowns, which it may use only as symbols.

    They hold NaN meanwhile, so whatever is computed from their values gives itself away.
    """
    refusal = InputError(
        f"{name} has a value that is not finite, or reads the values of its unknown, as "
        "assemble, project, interpolate and sub do; build it from UFL alone, with split"
    )
    for unknown in unknowns:
        filled(unknown, np.full_like(values_of(unknown), math.nan))
    try:
        form = build()
    except fd.ConvergenceError as error:
        raise refusal from error
    if isinstance(form, Form):
        others = [item for item in terminals(form) if not any(item is u for u in unknowns)]
        others += [number.value() for number in extract_type(form, ufl.classes.FloatValue)]
        if parallel.total(sum(not np.isfinite(values_of(item)).all() for item in others)):
            raise refusal
    for unknown in unknowns:
        filled(unknown, np.zeros_like(values_of(unknown)))
    return form


def require_form(form: object, name: str, space: Space) -> Form:
    """A sum of integrals over the space's mesh, of plain functions."""
    if not isinstance(form, Form):
        hints = {
            ufl.equation.Equation: "; return F, not F == 0",
            ufl.FormSum: "; write a cofunction as an integral",
            ufl.core.expr.Expr: "; multiply it by dx",
        }
        hint = next((text for kind, text in hints.items() if isinstance(form, kind)), "")
        raise InputError(f"{name} must give a UFL form, not {type(form).__name__}{hint}")
    if form.base_form_operators():
        raise InputError(f"{name} must not have an interpolation or an external operator inside")
    if any(domain is not space.mesh().unique() for domain in ufl.domain.extract_domains(form)):
        raise InputError(f"{name} has a function or a measure of another mesh")
    return form


def terminals(expression: Form | ufl.core.expr.Expr) -> Iterator[Taped]:
    """Its functions and constants, in the order in which they were made."""
    for kind in (ufl.Coefficient, fd.Constant):
        yield from sorted(extract_type(expression, kind), key=lambda item: item.count())
