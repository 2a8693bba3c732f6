"""The two interfaces for derivatives, with the chain rule and the sum rule.

An `Operator` maps arrays to arrays, and a `Functional` maps them to a number. Arrays hold this
rank's entries. Gradients, Hessian actions and adjoint weights are dual: their plain dot product
with a direction, summed over ranks, is a directional derivative.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from femopt.runtime import parallel
from femopt.runtime.arrays import Array

Values = Any
"""An array, or a list of arrays."""


class Operator(ABC):
    """A differentiable map y = F(x). `evaluate` sets the point x for the other methods."""

    parameters: Sequence[Any] = ()
    """The `Parameter`s that its last inputs set. The tape marks those that need no derivative."""

    @abstractmethod
    def evaluate(self, inputs: Values) -> Values: ...

    @abstractmethod
    def tangent(self, direction: Values) -> Values:
        """The tangent action F'(x) δx."""

    @abstractmethod
    def adjoint(self, weights: Values) -> Values:
        """The adjoint action F'(x)ᵀ w."""

    def second_order(self, weights: Values, direction: Values) -> Values:
        """The second-order term (F''(x) δx)ᵀ w, or None if there is none."""
        return None

    def incremental_adjoint(
        self, increment: Values, weights: Values, direction: Values, full_newton: bool
    ) -> Values:
        """The change of `adjoint(weights)` as x moves along `direction` and w by `increment`.

        It follows `adjoint(weights)` and `tangent(direction)`. Without `full_newton`, it drops the
        second-order term, as the Gauss-Newton method does.
        """
        return add(
            self.adjoint(increment), self.second_order(weights, direction) if full_newton else None
        )


class LinearOperator(Operator):
    def tangent(self, direction: Values) -> Values:
        return self.evaluate(direction)


class LinearMap(LinearOperator):
    """A linear operator that is given by a function and its transpose."""

    def __init__(
        self, apply: Callable[[Values], Values], transpose: Callable[[Values], Values]
    ) -> None:
        self.apply, self.transpose = apply, transpose

    def evaluate(self, inputs: Values) -> Values:
        return self.apply(inputs)

    def adjoint(self, weights: Values) -> Values:
        return self.transpose(weights)


class Shifted(LinearOperator):
    """x + `offset`."""

    def __init__(self, offset: Array) -> None:
        self.offset = offset

    def evaluate(self, inputs: Array) -> Array:
        return inputs + self.offset

    def tangent(self, direction: Array) -> Array:
        return direction

    def adjoint(self, weights: Array) -> Array:
        return weights


IDENTITY = LinearMap(lambda values: values, lambda values: values)


class Functional(ABC):
    """A differentiable number J(x), summed over ranks. `value` sets the point x."""

    @abstractmethod
    def value(self, inputs: Values) -> float: ...

    @abstractmethod
    def gradient(self) -> Values: ...

    @abstractmethod
    def hessian(self, direction: Values, full_newton: bool) -> Values:
        """The Hessian's action for `full_newton`, or else Gauss-Newton's. It follows `gradient`."""


class Composed(Functional):
    """J(F(x)), by the chain rule."""

    def __init__(self, outer: Functional, inner: Operator) -> None:
        self.outer, self.inner = outer, inner

    def value(self, inputs: Values) -> float:
        return self.outer.value(self.inner.evaluate(inputs))

    def gradient(self) -> Values:
        weights = self.outer.gradient()
        # They may be as large as an image, and a linear operator does not need them again.
        self.weights = None if isinstance(self.inner, LinearOperator) else weights
        return self.inner.adjoint(weights)

    def hessian(self, direction: Values, full_newton: bool) -> Values:
        increment = self.outer.hessian(self.inner.tangent(direction), full_newton)
        return self.inner.incremental_adjoint(increment, self.weights, direction, full_newton)


def compose(functional: Functional, *operators: Operator) -> Functional:
    """J(F(G(x))) for `compose(J, F, G)`."""
    return reduce(Composed, operators, functional)


class Sum(Functional):
    """`weight` Σ Jᵢ(x), by the sum rule. `values` has each term's last value."""

    def __init__(self, terms: Sequence[Functional], weight: float = 1.0) -> None:
        self.terms, self.weight = terms, weight

    def value(self, inputs: Values) -> float:
        self.values = [term.value(x) for term, x in self._with(inputs)]
        return self.weight * sum(self.values)

    def gradient(self) -> Values:
        return self._joined([term.gradient() for term in self.terms])

    def hessian(self, direction: Values, full_newton: bool) -> Values:
        return self._joined([term.hessian(x, full_newton) for term, x in self._with(direction)])

    def _with(self, inputs: Values) -> Iterable[tuple[Functional, Values]]:
        return ((term, inputs) for term in self.terms)

    def _joined(self, duals: list[Values]) -> Values:
        return _scaled(self.weight, reduce(add, duals))


class SeparableSum(Sum):
    """`weight` Σ Jᵢ(xᵢ), where each term has its own entry of the input."""

    def _with(self, inputs: Values) -> Iterable[tuple[Functional, Values]]:
        return zip(self.terms, inputs, strict=True)

    def _joined(self, duals: list[Values]) -> Values:
        return _scaled(self.weight, duals)


class Quadratic(Functional):
    """½ xᵀ A x, for a function that applies a symmetric A."""

    def __init__(self, apply: Callable[[Array], Array], distributed: bool = True) -> None:
        self.apply, self.distributed = apply, distributed

    def value(self, inputs: Array) -> float:
        self.action = self.apply(inputs)
        return dot(inputs, self.action, self.distributed) / 2

    def gradient(self) -> Array:
        return self.action

    def hessian(self, direction: Array, full_newton: bool) -> Array:
        return self.apply(direction)


def dot(first: Array, second: Array, distributed: bool = True) -> float:
    own = float(first.ravel() @ second.ravel())
    return parallel.total(own) if distributed else own


def add(first: Values, second: Values) -> Values:
    """None stands for zero."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, list):
        return [add(*pair) for pair in zip(first, second, strict=True)]
    return first + second


def _scaled(weight: float, values: Values) -> Values:
    if weight == 1:
        return values
    return [_scaled(weight, v) for v in values] if isinstance(values, list) else weight * values


class Replicated(LinearOperator):
    """A sampler's values whole on every rank, where each rank's go to its `places` among `size`."""

    def __init__(self, sampler: Operator, places: Array, size: int) -> None:
        self.sampler, self.places, self.size = sampler, places, size
        self.all_places = parallel.joined(places)

    def evaluate(self, nodal: Array) -> Array:
        values = parallel.joined(self.sampler.evaluate(nodal))
        whole = np.zeros((self.size, *values.shape[1:]))
        whole[self.all_places] = values
        return whole

    def adjoint(self, values: Array) -> Array:
        """Of the sum of all ranks' values."""
        return self.sampler.adjoint(parallel.total(values)[self.places])
