"""Tangents and Hessian actions of Firedrake's `interpolate`, whose own block fails on many."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import pyadjoint
import ufl

from femopt.core.tape import Relevant, dual, primal
from femopt.fem.internals import AssembleBlock
from femopt.fem.pointwise import Pointwise, Variations
from femopt.fem.values import Function, filled, values_of


class InterpolationBlock(pyadjoint.Block):
    """It shares the original's variables, and serves only the tangent and Hessian sweeps."""

    def __init__(self, original: AssembleBlock) -> None:
        super().__init__()
        self.get_dependencies().extend(original.get_dependencies())
        self.get_outputs().extend(original.get_outputs())
        functions = [variable.output for variable in original.get_dependencies()]
        self.fields, self.directions = (
            [fd.Function(f.function_space()) for f in functions] for _ in range(2)
        )
        (expression,) = original.form.ufl_operands
        self.space = original.get_outputs()[0].output.function_space()
        copies = dict(zip(functions, self.fields, strict=True))
        self.values = Pointwise(ufl.replace(expression, copies), self.space)

    @staticmethod
    def can_replace(block: pyadjoint.Block) -> bool:
        if type(block) is not AssembleBlock or not isinstance(block.form, ufl.Interpolate):
            return False
        items = [v.output for v in (*block.get_dependencies(), *block.get_outputs())]
        if not all(isinstance(f, fd.Function) and f.function_space().parent is None for f in items):
            return False
        is_whole = getattr(getattr(block.form, "options", None), "subset", None) is None
        return is_whole and len({f.function_space().mesh().unique() for f in items}) == 1

    def evaluate_tlm_component(self, inputs: list[Any], *_: Any) -> Function:
        return primal(self.space, self.values.along(self._linearize_at(inputs))())

    def prepare_evaluate_hessian(
        self, inputs: list[Any], _: Any, __: Any, ___: Relevant
    ) -> Variations:
        return self._linearize_at(inputs)

    def evaluate_hessian_component(self, *arguments: Any) -> fd.Cofunction:
        _, (increment,), (weights,), _, index, _, variations = arguments
        field = self.fields[index]
        action = self.values.adjoint(field, values_of(increment))
        if weights is not None:
            action += self.values.along(variations).adjoint(field, values_of(weights))
        return dual(field.function_space(), action)

    def _linearize_at(self, inputs: list[Any]) -> Variations:
        variations = []
        parts = zip(self.fields, self.directions, inputs, self.get_dependencies(), strict=True)
        for field, direction, value, variable in parts:
            filled(field, values_of(value))
            if variable.tlm_value is not None:
                variations.append((field, filled(direction, values_of(variable.tlm_value))))
        return tuple(variations)
