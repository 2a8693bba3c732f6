"""A series' inverse problem with rates that vary in space."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from femopt.core.controls import node_labels
from femopt.core.problem import InverseProblem
from femopt.core.statistics.priors import MaternMetric
from femopt.fem.values import Space
from femopt.optimize.laplace import Laplace
from femopt.optimize.objective import ControlSpace, Preconditioner
from femopt.optimize.operators import Functional, Operator, Quadratic
from femopt.runtime import parallel
from femopt.runtime.arrays import Array
from femopt.tumor.initialization.surrogate import Surrogate
from femopt.tumor.model.problem import Parametrization, TumorProblem, definite
from femopt.tumor.model.unknowns import WIDEST_FACTOR

Map = Callable[[Array], Array]


class Layout:
    """The first rank's unknowns begin with the `numbers`. Each field has a value at each node."""

    def __init__(self, numbers: int, fields: int, nodes: int) -> None:
        self.numbers, self.shape = numbers, (fields, nodes)
        self.own = numbers if parallel.is_root() else 0

    def join(self, numbers: Array, fields: Any = 0.0) -> Array:
        return np.append(numbers[: self.own], np.broadcast_to(fields, self.shape))

    def split(self, joined: Array) -> tuple[Array, Array]:
        numbers = parallel.total(np.pad(joined[: self.own], (0, self.numbers - self.own)))
        return numbers, joined[self.own :].reshape(self.shape)

    def each(self, of_numbers: Map, of_fields: Sequence[Map], joined: Array) -> Array:
        numbers, fields = self.split(joined)
        return self.join(
            of_numbers(numbers), [f(x) for f, x in zip(of_fields, fields, strict=True)]
        )


class Unpacking(Operator):
    """From the unknowns to what the `inner` operator makes of the numbers, and then the fields."""

    def __init__(self, inner: Parametrization, layout: Layout) -> None:
        self.inner, self.layout, self.count = inner, layout, layout.shape[0]

    def evaluate(self, inputs: Array) -> list[Array]:
        numbers, fields = self.layout.split(inputs)
        return [*self.inner.evaluate(numbers), *fields]

    def tangent(self, direction: Array) -> list[Array]:
        numbers, fields = self.layout.split(direction)
        return [*self.inner.tangent(numbers), *fields]

    def adjoint(self, weights: list[Array]) -> Array:
        return self.layout.join(self.inner.adjoint(weights[: -self.count]), weights[-self.count :])

    def second_order(self, weights: list[Array], direction: Array) -> Array:
        numbers, _ = self.layout.split(direction)
        return self.layout.join(self.inner.second_order(weights[: -self.count], numbers))


class Scaling(Operator):
    """The last inputs are fields u. Each multiplies the numbers among its `targets` by exp(u)."""

    def __init__(self, targets: Sequence[Sequence[int]]) -> None:
        self.count = len(targets)
        self.pairs = [(n, field - self.count) for field, group in enumerate(targets) for n in group]

    def evaluate(self, inputs: list[Array]) -> list[Array]:
        self.factors = {field: np.exp(inputs[field]) for _, field in self.pairs}
        self.outputs = inputs[: -self.count]
        for n, field in self.pairs:
            self.outputs[n] = inputs[n] * self.factors[field]
        return [*self.outputs]

    def tangent(self, direction: list[Array]) -> list[Array]:
        changes = direction[: -self.count]
        for n, field in self.pairs:
            changes[n] = direction[n] * self.factors[field] + self.outputs[n] * direction[field]
        return changes

    def adjoint(self, weights: list[Array]) -> list[Array]:
        return self._pulled_back([*weights], weights, self.factors, self.outputs)

    def second_order(self, weights: list[Array], direction: list[Array]) -> list[Array]:
        factors = {field: factor * direction[field] for field, factor in self.factors.items()}
        zeros = [np.zeros_like(weight) for weight in weights]
        return self._pulled_back(zeros, weights, factors, self.tangent(direction))

    def _pulled_back(
        self,
        duals: list[Any],
        weights: list[Array],
        factors: dict[int, Array],
        outputs: list[Array],
    ) -> list[Array]:
        duals += [0.0] * self.count
        for n, field in self.pairs:
            duals[n] = parallel.total(np.array([weights[n] @ factors[field]]))
            duals[field] = duals[field] + weights[n] * outputs[n]
        return duals


class FieldPrior:
    """The logarithm of a factor on each of the `varied` rates is a Matérn field."""

    def __init__(self, space: Space, varied: Sequence[str], variance: float, length: float) -> None:
        self.space, self.varied = space, tuple(varied)
        self.metric = MaternMetric(space, variance, length)

    def problem(self, *parts: Any) -> FieldProblem:
        return FieldProblem(self, *parts)


class FieldProblem(TumorProblem):
    """The misfit over β is the negative log-likelihood."""

    def __init__(
        self,
        prior: FieldPrior,
        forward: Any,
        observed: Sequence[Functional],
        points: Array,
        surrogate: Surrogate,
        beta: float,
    ) -> None:
        self.varied, self.space, self.metric = prior.varied, prior.space, prior.metric
        self.count = len(self.varied)
        self.layout = Layout(len(surrogate.bounds[0]), self.count, len(points))
        super().__init__(forward, observed, points, surrogate, beta)

    def _pose(self, stages: list[Any], misfit: Functional) -> None:
        layout, widest = self.layout, 2 * np.log(WIDEST_FACTOR)
        lower, upper = self.surrogate.bounds
        self.regularization.terms = [
            Quadratic(
                lambda x: layout.each(self.penalized.__mul__, [self.metric.apply] * self.count, x)
            )
        ]
        labels = [node_labels(self.space, n + 1) for n in range(self.count)]
        controls = ControlSpace(
            bounds=(layout.join(lower, -widest), layout.join(upper, widest)),
            labels=lambda: layout.join(np.arange(layout.numbers), labels),
        )
        InverseProblem.__init__(
            self,
            [*self.parametrization(), *stages],
            misfit,
            self.regularization,
            controls,
            preconditioner=Preconditioner(self._precondition, self._linearize),
        )

    def parametrization(self) -> list[Operator]:
        growth = 1 + self.rates.all_names.index("growth")
        groups = {"growth": [growth], "diffusion": range(1, growth)}
        inner = Parametrization(self.basis, self.rates, self.points)
        targets: list[Any] = [groups[name] for name in self.varied]
        return [Unpacking(inner, self.layout), Scaling(targets)]

    def numbers(self, unknowns: Array | None = None) -> Array:
        return self.layout.split(self.unknowns if unknowns is None else unknowns)[0]

    def fields(self, unknowns: Array) -> Array:
        return self.layout.split(unknowns)[1]

    def embedded(self, numbers: Array) -> Array:
        return self.layout.join(numbers)

    def laplace(self, deviations: Array, most: int) -> Laplace:
        """Of all unknowns. The numbers have independent priors with these standard deviations."""
        misfit, beta = self.terms.terms[0], self.regularization.weight
        prior = _Prior(self.layout, deviations, self.metric)
        return Laplace.at(self.unknowns, lambda x: misfit.hessian(x, False) / beta, prior, most)

    def _hessian(self, direction: Array) -> Array:
        return self.objective.hessian(direction, full_newton=False)

    def _linearize(self) -> None:
        """Block Jacobi: the numbers' block is measured, and each field's misfit term is lumped."""
        layout, misfit, beta = self.layout, self.terms.terms[0], self.regularization.weight
        rows = [
            layout.split(self._hessian(layout.join(unit)))[0] for unit in np.eye(layout.numbers)
        ]
        self.inverse = np.linalg.inv(definite(np.array(rows), 1e-6))
        self.inverses = []
        for n, unit in enumerate(np.eye(self.count)[..., None]):
            action = misfit.hessian(layout.join(np.zeros(layout.numbers), unit), False)
            self.inverses.append(self.metric.inverse_with(np.abs(self.fields(action)[n]) / beta))

    def _precondition(self, dual: Array) -> Array:
        beta = self.regularization.weight
        return self.layout.each(lambda x: beta * self.inverse @ x, self.inverses, dual) / beta


class _Prior:
    distributed = True

    def __init__(self, layout: Layout, deviations: Array, metric: MaternMetric) -> None:
        self.layout, self.deviations, self.metric = layout, deviations, metric
        self.count = layout.shape[0]

    def precision(self, direction: Array) -> Array:
        fields = [self.metric.apply] * self.count
        return self.layout.each(lambda x: x / self.deviations**2, fields, direction)

    def covariance(self, dual: Array) -> Array:
        fields = [self.metric.solve] * self.count
        return self.layout.each(lambda x: x * self.deviations**2, fields, dual)

    def variance(self) -> Array:
        modes = np.zeros((0, self.layout.shape[1]))
        return self.layout.join(self.deviations**2, self.metric.variance_beyond(modes, None))

    def draw(self, count: int, random: np.random.Generator) -> Array:
        numbers = self.deviations * random.standard_normal((count, len(self.deviations)))
        fields = self.metric.draw(count * self.count, random).reshape(count, *self.layout.shape)
        return np.array([*map(self.layout.join, numbers, fields)])
