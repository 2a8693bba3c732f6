"""Every use of names that Firedrake and PyOP2 do not offer publicly.

`tests/fem/test_internals.py` fails if a new version changes one of them.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
from firedrake import tsfc_interface
from firedrake.adjoint_utils.blocks import AssembleBlock
from firedrake.assemble import get_assembler
from firedrake.cython.dmcommon import CELL_SETS_LABEL, FACE_SETS_LABEL
from firedrake.ufl_expr import extract_domains
from pyop2 import op2
from pyop2.configuration import configuration
from tsfc.ufl_utils import extract_firedrake_constants
from ufl import Form

from femopt.fem.values import Function

__all__ = ["CELL_SETS_LABEL", "FACE_SETS_LABEL", "AssembleBlock", "get_assembler"]

_UNROLLING = "--param max-completely-peeled-insns=10000 --param max-peel-branches=200"


def given_value(condition: fd.DirichletBC) -> Any:
    """The value as the user gave it."""
    return condition._original_arg


def is_interpolated(condition: fd.DirichletBC) -> bool:
    """Whether the value was an expression, of which Firedrake keeps the interpolant."""
    return hasattr(condition, "_function_arg_update")


def component_index(function: Function) -> tuple[int, ...] | None:
    """The index i if the function is a component `f.sub(i)` of a vector or tensor function."""
    return function.dat.index if isinstance(function.dat, op2.DatView) else None


def is_component_of(component: Function, whole: Function) -> bool:
    return component.dat._parent is whole.dat


def cell_kernel(form: Form) -> tuple[op2.Kernel, list[object]]:
    """The kernel of a form over the cells, and its arguments after the output."""
    (compiled,) = tsfc_interface.compile_form(form, "form")
    kernel = compiled.kinfo
    functions = [extract_domains(form)[n].coordinates for n in kernel.active_domain_numbers[0]]
    functions += [form.coefficients()[n] for n, _ in kernel.coefficient_numbers]
    constants = [extract_firedrake_constants(form)[n] for n in kernel.constant_numbers]
    arguments = [function.dat(op2.READ, function.cell_node_map()) for function in functions]
    return kernel.kernel, arguments + [constant.dat(op2.READ) for constant in constants]


@contextmanager
def unrolling() -> Iterator[None]:
    """For kernels that are first used inside, and compute the same at a node for each axis.

    With the loops unrolled, the C compiler sees that.
    """
    usual = configuration["cflags"]
    configuration["cflags"] = f"{usual} {_UNROLLING}"
    try:
        yield
    finally:
        configuration["cflags"] = usual
