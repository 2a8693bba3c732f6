"""A residual's derivative in one of its variables, as an operator."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Generic, TypeVar

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl import Form
from ufl.algorithms import expand_derivatives

from femopt.core.equations.parameters import Coefficient
from femopt.fem.algebra import MatrixForm, VectorForm, assemble_matrix, compressed, multiply
from femopt.fem.values import Function, filled, is_number, values_of
from femopt.runtime import parallel
from femopt.runtime.arrays import Array

T = TypeVar("T")
_MOST_KEPT = 8


class Cached(Generic[T]):
    """What `make` gives, made again only when a parameter in `form` has changed.

    It is kept for a few values of a parameter that `recurs`, as the length of a time step does.
    """

    def __init__(self, make: Callable[[], T], form: Form, parameters: Sequence[Coefficient]):
        self.make, self.versions = make, [-1]
        watched = [p for p in parameters if p.function in form.coefficients()]
        self.watched = [parameter for parameter in watched if not parameter.recurs]
        self.recurring = [parameter for parameter in watched if parameter.recurs]
        self.made: dict[tuple[float, ...], T] = {}

    def __call__(self) -> T:
        versions = [parameter.version for parameter in self.watched]
        key = tuple(parameter.value[0] for parameter in self.recurring)
        if versions != self.versions:
            # The old one goes first, or both would have to fit in memory.
            self.made, self.versions = {}, versions
        if key not in self.made:
            if len(self.made) == _MOST_KEPT:
                self.made.popitem()
            self.made[key] = self.make()
        return self.made[key]


class PartialDerivative:
    """∂F/∂`variable` at the functions' current values.

    With none of the `states` left in it, one matrix serves everywhere. Otherwise it is assembled
    against `variation` or `multiplier`. A point that offers a `cache` gets a matrix of its own
    when it is first applied to a tangent, since a Newton step then asks many times.
    """

    def __init__(
        self,
        form: Form,
        variable: Function,
        variation: Function,
        multiplier: Function,
        states: Sequence[Function],
        parameters: Sequence[Coefficient],
    ) -> None:
        self.form, self.variable, self.parameters = form, variable, parameters
        self.variation, self.multiplier = variation, multiplier
        along = expand_derivatives(fd.derivative(form, variable, variation))
        self.tangent_form = VectorForm(along, multiplier.function_space())
        self.is_number, self.vanishes = is_number(variable.function_space()), along.empty()
        self.varies = not set(states).isdisjoint(along.coefficients())
        self.shapes = values_of(variable).shape, values_of(multiplier).shape

    @cached_property
    def adjoint_form(self) -> VectorForm:
        weighted = fd.action(self.form, self.multiplier)
        return VectorForm(fd.derivative(weighted, self.variable), self.variable.function_space())

    @cached_property
    def matrix(self) -> MatrixForm:
        return MatrixForm(fd.derivative(self.form, self.variable))

    @cached_property
    def cached(self) -> Cached[PETSc.Mat]:
        form = expand_derivatives(fd.derivative(self.form, self.variable))
        return Cached(lambda: compressed(assemble_matrix(form)), form, self.parameters)

    def tangent(self, direction: Array, cache: dict[Any, Any] | None) -> Array:
        if self.is_number:
            return direction[0] * self._column(cache)
        if cache is not None and self.varies and self not in cache:
            cache[self] = self.matrix().copy()
        if (matrix := self._kept(cache)) is not None:
            return multiply(matrix, direction.ravel()).reshape(self.shapes[1])
        filled(self.variation, direction)
        return self.tangent_form()

    def adjoint(self, multiplier: Array, cache: dict[Any, Any] | None) -> Array:
        if self.is_number:
            return np.array([parallel.total(np.vdot(self._column(cache), multiplier))])
        if (matrix := self._kept(cache)) is not None:
            return multiply(matrix, multiplier.ravel(), transpose=True).reshape(self.shapes[0])
        filled(self.multiplier, multiplier)
        return self.adjoint_form()

    def _kept(self, cache: dict[Any, Any] | None) -> PETSc.Mat | None:
        if self.varies or self.vanishes:
            return (cache or {}).get(self)
        return self.cached()

    def _column(self, cache: dict[Any, Any] | None) -> Array:
        cache = {} if cache is None else cache
        if self not in cache:
            filled(self.variation, 1.0)
            cache[self] = self.tangent_form()
        return cache[self]
