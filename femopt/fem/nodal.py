"""A step that applies a UFL expression at each node.

Firedrake's `interpolate` does the same but visits every node once per cell, some 24 times on
tetrahedra. Here UFL differentiates the expression and NumPy evaluates it.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_post_traversal

from femopt.fem.parameters import Coefficient
from femopt.fem.values import Function
from femopt.forms.symbols import Field
from femopt.runtime.arrays import Array
from femopt.stepping.evolution import Passage

Values = Array | float


def _power(base: Values, exponent: Values) -> Values:
    # NumPy's general power is a hundred times slower than a product.
    return base * base * base if np.ndim(exponent) == 0 and exponent == 3 else base**exponent


_OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: operator.truediv,
    classes.Power: _power,
    classes.Abs: np.abs,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Sqrt: np.sqrt,
    classes.Tanh: np.tanh,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.LT: operator.lt,
    classes.GT: operator.gt,
    classes.LE: operator.le,
    classes.GE: operator.ge,
    classes.Conditional: np.where,
}


class _Expressions:
    """Scalar expressions, flattened once so that what they share is evaluated once."""

    def __init__(self, expressions: Sequence[Field]) -> None:
        places: dict[Field, int] = {}
        for expression in expressions:
            for node in unique_post_traversal(expression):
                places.setdefault(node, len(places))
        self.program = [(node, [places[o] for o in node.ufl_operands]) for node in places]
        self.results = [places[expression] for expression in expressions]

    def __call__(self, known: Mapping[Function, Values]) -> list[Array]:
        values: list[Any] = []
        for node, operands in self.program:
            if operands:
                values.append(_OPERATIONS[type(node)](*(values[place] for place in operands)))
            else:
                values.append(known[node] if isinstance(node, ufl.Coefficient) else float(node))
        return [values[place] for place in self.results]


class NodalStep:
    """new = `expression`(`state`, `parameters`), where the parameters are numbers."""

    def __init__(
        self, expression: Field, state: Function, parameters: Sequence[Coefficient]
    ) -> None:
        self.state, self.parameters = state, parameters
        variables = [state, *(parameter.function for parameter in parameters)]
        slopes = [_partial(expression, variable) for variable in variables]
        self.value = _Expressions([expression])
        self.slopes = _Expressions(slopes)
        self.curvatures = [_Expressions([_partial(s, v) for v in variables]) for s in slopes]

    def forward(self, old: Array) -> Array:
        return self.value(self._known(old))[0]

    def tangent(self, at: Passage) -> Array:
        return self._along_tangent(self._slopes(at), at)

    def backward(self, at: Passage, weight: Array, curved: bool) -> tuple[Array, Array]:
        weights = [slope * weight for slope in self._slopes(at)]
        if curved:
            for total, row in zip(weights, self.curvatures, strict=True):
                total += at.multiplier * self._along_tangent(row(self._known(at.old)), at)
        for parameter, share in zip(self.parameters, weights[1:], strict=True):
            parameter.sensitivity += share.sum()
        return weights[0], weight

    def _known(self, old: Array) -> dict[Function, Values]:
        return {self.state: old} | {p.function: p.value[0] for p in self.parameters}

    def _slopes(self, at: Passage) -> list[Array]:
        if "slopes" not in at.cache:
            at.cache["slopes"] = self.slopes(self._known(at.old))
        return at.cache["slopes"]

    def _along_tangent(self, slopes: Sequence[Array], at: Passage) -> Array:
        changes = (
            p.direction * slope for p, slope in zip(self.parameters, slopes[1:], strict=True)
        )
        return sum(changes, slopes[0] * at.old_tangent)


def _partial(expression: Field, variable: Function) -> Field:
    return expand_derivatives(ufl.derivative(expression, variable, ufl.as_ufl(1.0)))
