"""A tumor's inverse problem: minimize the scans' misfit plus (β/2) |p|²."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from femopt.core.problem import InverseProblem
from femopt.optimize.bounds import updated
from femopt.optimize.objective import ControlSpace, Preconditioner
from femopt.optimize.operators import Functional, Operator, Quadratic, SeparableSum, Sum
from femopt.runtime import parallel
from femopt.runtime.arrays import Array
from femopt.tumor.initialization.surrogate import InitialDensity, Surrogate
from femopt.tumor.model.basis import GaussianBasis
from femopt.tumor.model.starts import ScanStart
from femopt.tumor.model.unknowns import RateUnknowns

_NEAR = 0.7


class Parametrization(Operator):
    """From the unknowns to the initial density at the `points`, each rate, and any later starts.

    The unknowns are the initial density's coefficients p, then the logarithms of factors on the
    rates. A start from outlines has no coefficients, but its front widens as sqrt(k/ρ).
    """

    def __init__(self, basis: InitialDensity, rates: RateUnknowns, points: Array) -> None:
        self.basis, self.rates, self.points = basis, rates, points
        self.to_logarithms = np.pad(rates.pattern, ((0, 0), (basis.size, 0)))
        self.to_coefficients = np.eye(basis.size, self.to_logarithms.shape[1])
        self.starts = [basis]
        if isinstance(basis, ScanStart):
            self.starts += basis.later.values()
        if not basis.size:
            self.to_coefficients = rates.factor_of_ratio()[None] / 2

    def evaluate(self, inputs: Array) -> list[Array]:
        self.coefficients = self.to_coefficients @ inputs
        linearized = (start.linearize(self.coefficients, self.points) for start in self.starts)
        (initial, *later), self.columns = zip(*linearized, strict=True)
        self.values = self.rates.rates(inputs[self.basis.size :])
        return [initial, *self.values[:, None], *later]

    def tangent(self, direction: Array) -> list[Array]:
        changes = self.values * (self.to_logarithms @ direction)
        initial, *later = (part @ (self.to_coefficients @ direction) for part in self.columns)
        return [initial, *changes[:, None], *later]

    def adjoint(self, weights: list[Array]) -> Array:
        return self._pulled_back(weights, self.columns, self.values)

    def second_order(self, weights: list[Array], direction: Array) -> Array:
        change = self.to_coefficients @ direction
        columns = [s.second_order(self.coefficients, self.points, change) for s in self.starts]
        return self._pulled_back(weights, columns, self.values * (self.to_logarithms @ direction))

    def _pulled_back(self, weights: list[Array], columns: Sequence[Array], factors: Array) -> Array:
        end = 1 + len(factors)
        on_rates = (np.concatenate(weights[1:end]) * factors) @ self.to_logarithms
        on_starts = sum(map(np.matmul, [weights[0], *weights[end:]], columns))
        return parallel.total(on_starts) @ self.to_coefficients + on_rates


class TumorProblem(InverseProblem):
    """`forward` is a growth model on `points`, and `observed` has a misfit for each of its states.

    The `surrogate` gives the bounds and the preconditioner.
    """

    varied: tuple[str, ...] = ()
    measured: tuple[Array, Array] | None = None
    """A point, and the misfit's Gauss-Newton matrix there."""

    def __init__(
        self,
        forward: Any,
        observed: Sequence[Functional],
        points: Array,
        surrogate: Surrogate,
        beta: float,
    ) -> None:
        self.surrogate, self.basis, self.rates = surrogate, surrogate.basis, surrogate.rates
        self.points, self.penalized = points, np.append(self.basis.penalized, self.rates.penalized)
        self.regularization = Sum([Quadratic(self.penalized.__mul__, distributed=False)], beta)
        stages = forward if isinstance(forward, list) else [forward]
        self._pose(stages, SeparableSum(observed))

    def _pose(self, stages: list[Any], misfit: Functional) -> None:
        super().__init__(
            [*self.parametrization(), *stages],
            misfit,
            self.regularization,
            ControlSpace(distributed=False, bounds=self.surrogate.bounds),
            preconditioner=Preconditioner(update=self._near_hessian),
        )

    def parametrization(self) -> list[Operator]:
        return [Parametrization(self.basis, self.rates, self.points)]

    @property
    def unknowns(self) -> Array:
        return self.objective.point

    def numbers(self, unknowns: Array | None = None) -> Array:
        """The coefficients and the rates' logarithms, at the current point or another."""
        return self.unknowns if unknowns is None else unknowns

    def embedded(self, numbers: Array) -> Array:
        """The unknowns that have these numbers, and 0 for any field."""
        return numbers

    @property
    def misfit(self) -> float:
        return self.terms.values[0]

    def state(self, unknowns: Array) -> tuple[Array, Any]:
        """The initial density, and the rates followed by any later starts."""
        values: Any = unknowns
        for stage in self.parametrization():
            values = stage.evaluate(values)
        initial, *rest = values
        return initial, rest if self.varied or len(rest) > len(
            self.rates.guess
        ) else np.concatenate(rest)

    def found_rates(self, unknowns: Array | None = None) -> dict[str, float]:
        """By name, at the current point or another."""
        return self.rates.named(self.rates.rates(self.numbers(unknowns)[self.basis.size :]))

    def weights(self) -> Array:
        """The regularization's Hessian in the numbers, which is diagonal."""
        return self.regularization.weight * self.penalized

    @property
    def has_priors(self) -> bool:
        """Whether the penalty is a prior, so that β is the scale of the misfit, and no choice."""
        return bool(self.penalized.any()) and not isinstance(self.basis, GaussianBasis)

    def prior_deviations(self) -> Array:
        """Of the numbers, from their bounds and any prior."""
        lower, upper = self.surrogate.bounds
        return (self.has_priors * self.penalized + 12 / (upper - lower) ** 2) ** -0.5

    def _near_hessian(self) -> Array:
        units = np.eye(len(self.penalized))
        if isinstance(self.basis, ScanStart):
            # The surrogate knows no scan, but so few rows can be measured, and change slowly.
            if not self.measured or np.abs(self.unknowns - self.measured[0]).max() > _NEAR:
                rows = np.array([self.objective.hessian(unit, False) for unit in units])
                self.measured = self.unknowns, rows - np.diag(self.weights())
            return definite(self.measured[1] + np.diag(self.weights()), 1e-8)
        # The surrogate is least trustworthy in the directions that it finds nearly flat.
        matrix = definite(self.surrogate.hessian(self.unknowns), 1e-4) + np.diag(self.weights())
        # It knows nothing of a larger model's further rates, so their rows are measured.
        further = self.rates.pattern[len(self.surrogate.fractions) + 1 :].any(axis=0)
        units = units[self.basis.size :][further]
        return updated(matrix, [(unit, self.objective.hessian(unit, False)) for unit in units])


def definite(matrix: Array, fraction: float) -> Array:
    """A Gauss-Newton matrix that is symmetric, with its diagonal raised by a fraction."""
    matrix = (matrix + matrix.T) / 2
    diagonal = np.abs(np.diag(matrix))
    scales = np.sqrt(diagonal + 1e-12 * diagonal.max() + 1e-30)
    lowest = np.linalg.eigvalsh(matrix / np.outer(scales, scales))[0]
    return matrix + np.diag((fraction + max(-2 * lowest, 0)) * diagonal + scales**2 - diagonal)
