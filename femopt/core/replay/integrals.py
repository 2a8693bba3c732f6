"""Quicker Hessian actions for the integrals that a user has assembled on a tape.

Firedrake's block derives and looks up its forms anew in each action, which for a small problem
takes longer than all the solves. This stand-in derives them once.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
import ufl

from femopt.core.tape import Relevant, dual
from femopt.fem.algebra import VectorForm
from femopt.fem.internals import AssembleBlock
from femopt.fem.values import filled, is_number, values_of


class IntegralBlock(pyadjoint.Block):
    """It shares the original's variables, and serves only the tangent and Hessian sweeps."""

    def __init__(self, original: AssembleBlock) -> None:
        super().__init__()
        self.original, variables = original, original.get_dependencies()
        self.get_dependencies().extend(variables)
        self.get_outputs().extend(original.get_outputs())
        functions = {
            n: v.output for n, v in enumerate(variables) if isinstance(v.output, fd.Function)
        }
        self.fields, self.directions = (
            {n: fd.Function(f.function_space()) for n, f in functions.items()} for _ in range(2)
        )
        self.form = ufl.replace(original.form, {f: self.fields[n] for n, f in functions.items()})
        self.first, self.second = cache(self._first), cache(self._second)

    @staticmethod
    def can_replace(block: pyadjoint.Block) -> bool:
        form = getattr(block, "form", None)
        if type(block) is not AssembleBlock or not isinstance(form, ufl.Form):
            return False
        is_plain = not form.arguments() and not form.base_form_operators()
        return is_plain and all(
            isinstance(f, fd.Function) and f.function_space().parent is None
            for f in form.coefficients()
        )

    def evaluate_tlm(self, markings: bool = False) -> None:
        if self._follows_the_mesh():
            self.original.evaluate_tlm(markings)
        else:
            super().evaluate_tlm(markings)

    def evaluate_hessian(self, markings: bool = False) -> None:
        if self._follows_the_mesh():
            self.original.evaluate_hessian(markings)
        else:
            super().evaluate_hessian(markings)

    def evaluate_tlm_component(self, inputs: list[Any], directions: list[Any], *_: Any) -> float:
        self._linearize_at(inputs)
        change = 0.0
        for n in (n for n in self.fields if directions[n] is not None):
            direction = filled(self.directions[n], values_of(directions[n]))
            own = float(np.vdot(self.first(n)(), values_of(direction)))
            change += (
                own if is_number(self.fields[n].function_space()) else direction.comm.allreduce(own)
            )
        return pyadjoint.AdjFloat(change)

    def prepare_evaluate_hessian(
        self, inputs: list[Any], _: Any, __: Any, ___: Relevant
    ) -> tuple[int, ...]:
        self._linearize_at(inputs)
        variables = self.get_dependencies()
        moving = tuple(n for n in self.fields if variables[n].tlm_value is not None)
        for n in moving:
            filled(self.directions[n], values_of(variables[n].tlm_value))
        return moving

    def evaluate_hessian_component(self, *arguments: Any) -> fd.Cofunction:
        _, (second_weight,), (weight,), _, index, _, moving = arguments
        action = float(second_weight) * self.first(index)()
        if moving:
            action += float(weight or 0) * self.second(index, moving)()
        return dual(self.fields[index].function_space(), action)

    def _follows_the_mesh(self) -> bool:
        variables = enumerate(self.get_dependencies())
        return any(v.is_control_dependent for n, v in variables if n not in self.fields)

    def _linearize_at(self, inputs: list[Any]) -> None:
        for n, field in self.fields.items():
            filled(field, values_of(inputs[n]))

    def _first(self, index: int) -> VectorForm:
        field = self.fields[index]
        return VectorForm(fd.derivative(self.form, field), field.function_space())

    def _second(self, index: int, moving: tuple[int, ...]) -> VectorForm:
        first = self.first(index)
        along = sum(fd.derivative(first.form, self.fields[n], self.directions[n]) for n in moving)
        return VectorForm(along, first.space)
