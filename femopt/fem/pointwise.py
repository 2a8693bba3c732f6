"""A UFL expression at the nodes of a space, with its derivatives."""

from __future__ import annotations

from functools import cache

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from femopt.fem.values import Function, Space, filled, is_number, values_of
from femopt.forms.symbols import Field
from femopt.runtime.arrays import Array

Variations = tuple[tuple[Function, Function], ...]
"""Pairs of a function, and another that holds its direction of change."""


class Pointwise:
    """Everything is taken at the functions' current values."""

    def __init__(self, expression: Field, space: Space) -> None:
        self.expression, self.space = expand_derivatives(ufl.as_ufl(expression)), space
        self.vanishes = isinstance(self.expression, ufl.classes.Zero)
        self.along, self._transposed = cache(self._along), cache(self._make_transposed)
        self._zeros = values_of(fd.Function(space))

    def __call__(self) -> Array:
        if self.vanishes:
            return self._zeros.copy()
        return values_of(fd.assemble(fd.interpolate(self.expression, self.space)))

    def adjoint(self, function: Function, weights: Array) -> Array:
        """The derivative of the weighted sum in a function. A number's is summed over ranks."""
        if is_number(function.function_space()):
            column = self.along(((function, ufl.as_ufl(1.0)),))()
            return np.array([self.space.comm.allreduce(np.vdot(column, weights))])
        if (derivative := self._transposed(function)) is None:
            return np.zeros_like(values_of(function))
        dual = filled(fd.Cofunction(self.space.dual()), weights)
        return values_of(fd.assemble(fd.interpolate(derivative, dual)))

    def _along(self, variations: Variations) -> Pointwise:
        """The directional derivative."""
        changes = [_derivative(self.expression, *pair) for pair in variations]
        return Pointwise(sum(changes, 0 * self.expression), self.space)

    def _make_transposed(self, function: Function) -> Field | None:
        derivative = _derivative(
            self.expression, function, fd.TestFunction(function.function_space())
        )
        return None if isinstance(derivative, ufl.classes.Zero) else derivative


def _derivative(expression: Field, function: Function, direction: Field) -> Field:
    return expand_derivatives(ufl.derivative(expression, function, direction))
