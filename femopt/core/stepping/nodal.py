"""A step that applies a UFL expression at each node.

Firedrake's `interpolate` does the same but visits every node once per cell, some 24 times on
tetrahedra. Here UFL differentiates the expression and NumPy evaluates it.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from functools import cache, reduce
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_post_traversal

from femopt.core.stepping.evolution import Parameter, StepRecord
from femopt.forms.symbols import Field
from femopt.runtime.arrays import Array

Nodal = Array | float


def _power(base: Nodal, exponent: Nodal) -> Nodal:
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

    def __call__(self, known: Mapping[Field, Nodal]) -> list[Array]:
        values: list[Any] = []
        for node, operands in self.program:
            if isinstance(node, classes.Variable | classes.Label):
                values.append(known.get(node))
            elif operands:
                values.append(_OPERATIONS[type(node)](*(values[place] for place in operands)))
            else:
                values.append(float(node))
        return [values[place] for place in self.results]


class NodalStep:
    """new = `update`(*states, *parameters, *fields) at each node.

    `update` gives a UFL expression for each of the `count` states, which are the columns of an
    array. A parameter is a number or has a value at each node, and the `fields` are fixed.
    """

    def __init__(
        self,
        update: Callable[..., Sequence[Field]],
        count: int,
        parameters: Sequence[Parameter],
        fields: Sequence[Nodal] = (),
    ) -> None:
        self.variables = [ufl.variable(1.0) for _ in range(count + len(parameters) + len(fields))]
        self.states, self.parameters, self.fields = self.variables[:count], parameters, fields
        expressions = update(*self.variables)
        self.value, self.expressions = _Expressions(expressions), expressions
        self._curvatures = cache(lambda *pair: _Expressions(self._derive(*pair)))
        self._all_derivatives = cache(
            lambda indices: _Expressions([s for index in indices for s in self._derive(index)])
        )

    def with_fields(self, *fields: Nodal) -> NodalStep:
        """The same step with other fields. The two share their symbolic derivatives."""
        step = copy(self)
        step.fields = fields
        return step

    def forward(self, old: Array) -> Array:
        return _joined(self.value(self._known(old)))

    def tangent(self, at: StepRecord) -> Array:
        changes = self._changes(at)
        columns = [self._derivatives(at, index) for index in changes]
        return _joined([_dot(row, changes.values()) for row in zip(*columns, strict=True)])

    def backward(self, at: StepRecord, weight: Array, full_newton: bool) -> tuple[Array, Array]:
        totals = {
            index: _dot(self._derivatives(at, index), _columns(weight)) for index in self._active()
        }
        for other, change in self._changes(at).items() if full_newton else ():
            for index in totals:
                curvatures = self._curvatures(*sorted((index, other)))(self._known(at.old))
                totals[index] += change * _dot(curvatures, _columns(at.multiplier))
        for index, parameter in enumerate(self.parameters, len(self.states)):
            total = totals.get(index, 0.0)
            parameter.sensitivity += np.sum(total) if parameter.replicated else total
        return _joined([totals[index] for index in range(len(self.states))]), weight

    def _active(self) -> list[int]:
        wanted = [True] * len(self.states) + [parameter.active for parameter in self.parameters]
        return [index for index, is_wanted in enumerate(wanted) if is_wanted]

    def _changes(self, at: StepRecord) -> dict[int, Array]:
        changes = [*_columns(at.old_tangent), *(p.direction for p in self.parameters)]
        return {index: changes[index] for index in self._active()}

    def _known(self, old: Array) -> dict[Field, Nodal]:
        values = [
            *_columns(old),
            *(p.value[0] if p.replicated else p.value for p in self.parameters),
            *self.fields,
        ]
        return dict(zip(self.variables, values, strict=True))

    def _derivatives(self, at: StepRecord, index: int) -> list[Array]:
        """Of each new state in one variable. Those of all variables share most of their work."""
        if index not in at.cache.setdefault("derivatives", {}):
            active, count = self._active(), len(self.states)
            values = self._all_derivatives(tuple(active))(self._known(at.old))
            at.cache["derivatives"] = {i: values[n * count :][:count] for n, i in enumerate(active)}
        return at.cache["derivatives"][index]

    def _derive(self, *indices: int) -> list[Field]:
        variables = [self.variables[index] for index in indices]
        return [reduce(_partial, variables, expression) for expression in self.expressions]


def _columns(array: Array) -> list[Array]:
    return [array] if array.ndim == 1 else [*map(np.ascontiguousarray, array.T)]


def _joined(columns: Sequence[Array]) -> Array:
    return columns[0] if len(columns) == 1 else np.stack(columns, axis=1)


def _dot(first: Iterable[Nodal], second: Iterable[Array]) -> Array:
    return reduce(operator.add, map(operator.mul, first, second))


def _partial(expression: Field, variable: Field) -> Field:
    return expand_derivatives(ufl.diff(expression, variable))
