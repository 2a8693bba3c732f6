"""Intervals and samples from the Laplace approximation of a fit."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from femopt.optimize.laplace import Independent, Laplace
from femopt.runtime.arrays import Array
from femopt.runtime.progress import warn
from femopt.tumor.model.fitting import Fit
from femopt.tumor.model.foci import Foci
from femopt.tumor.model.starts import ScanStart, SmoothStart

_MOST_DIRECTIONS = 70
# With cells of edge h, outlines leave a diffusivity a relative error of a + b h²ρ/k.
_OF_OUTLINES, _GROWTH_FRACTION = (0.04, 0.08), 0.3
# Densities leave a constant one, one in h²ρ/k if no second mesh measures it, and for a start that
# is read from voxels of width v, a constant one and one in v sqrt(ρ/k).
# Other rates have fractions of those.
_OF_DENSITIES, _OF_MESH, _OF_VOXELS = 0.01, 0.05, (0.03, 0.035)
_FRACTIONS = {"growth": 0.1, "capacity": 0.35, "radiosensitivity": 0.12, "drug_sensitivity": 0.55}
# The true error seldom exceeds its estimate by a third, so that is where a 90% interval ends.
_OF_ESTIMATES = 0.8
_OF_NOISY_START = 2.5
# A focus's error over h, for densities and for outlines.
_FOCUS_ERROR = 0.05, 0.12
# The standard deviation of the logarithm of a rate that is only a typical value.
UNKNOWN_RATE_DEVIATION = 0.5
_NOTICEABLE_FRACTION = 0.1
_NOTICEABLE_CORRELATION = 3.0


class Uncertainty:
    """The prior is β's penalty times a Gaussian as wide as the bounds.

    `errors` has, row by row, independent errors of the numbers that no residual shows. With
    varying rates, `joint` is the posterior of the numbers and the fields.
    """

    def __init__(self, fit: Fit, count: int, size: float, joint: Laplace | None = None) -> None:
        self.fit, self.problem = fit, fit.problem
        problem, (lower, upper) = fit.problem, fit.problem.surrogate.bounds
        scale, correlation = fit.dispersion()
        if isinstance(problem.basis, SmoothStart):
            # The noise of the start is in no Hessian.
            scale *= _OF_NOISY_START
        self.posterior = joint or _laplace(fit, scale)
        self.embedded = problem.embedded if joint else np.asarray
        self.errors = np.vstack(
            [np.diag(_allowance(fit, size)), *(_OF_ESTIMATES * e for e in fit.errors)]
        )
        # In mirrored pairs, which cancel part of the error of so few.
        deviations = self.posterior.deviations(-(-count // 2), seed=1)
        deviations = deviations if joint else np.array([*map(problem.embedded, deviations)])
        normal = np.random.default_rng(2).standard_normal((len(deviations), len(self.errors)))
        deviations += [*map(problem.embedded, normal @ self.errors)]
        # Coverage is measured only for one density, and for outlines only from an origin.
        is_plain = not {"strength", "consumption"} & {*problem.rates.all_names}
        self.is_calibrated = is_plain and not (
            fit.outlines and isinstance(problem.basis, ScanStart)
        )
        self.samples = problem.unknowns + np.concatenate([deviations, -deviations])[:count]
        drawn = np.array([*map(problem.numbers, self.samples)])
        within = np.clip(drawn, lower, upper)
        self.samples += [*map(problem.embedded, within - drawn)]
        clipped = float((drawn != within).any(axis=1).mean())
        if clipped > _NOTICEABLE_FRACTION:
            warn(
                f"{clipped:.0%} of the posterior samples cross a bound and were clipped, "
                "so the Gaussian is a rough guide"
            )
        if self.posterior.truncated and not joint:
            warn(
                f"the data inform more than {_MOST_DIRECTIONS} directions, so the "
                "intervals are too wide"
            )
        if fit.outlines:
            warn("the uncertainty takes the thresholds as known, and holds only near the fit")
        if correlation > _NOTICEABLE_CORRELATION:
            warn(
                "the residual is not noise: the model misses part of the scan, so "
                f"variances were raised {correlation:.0f}-fold"
            )

    def draw_from_prior(self, center: Array) -> None:
        """For a fit that says nothing of the rates."""
        problem = self.problem
        normal = np.random.default_rng(2).standard_normal(
            (len(self.samples), len(problem.rates.names))
        )
        steps = np.pad(UNKNOWN_RATE_DEVIATION * normal, ((0, 0), (problem.basis.size, 0)))
        self.samples = center + np.array([*map(problem.embedded, steps)])

    def intervals(self) -> list[dict[str, Any]]:
        """Of the estimated rates, of k_W/ρ, and of the foci's coordinates."""
        basis, rates = self.problem.basis, self.problem.rates
        logarithms = np.pad(rates.pattern, ((0, 0), (basis.size, 0)))
        rows = list(zip(rates.all_names, rates.guess, logarithms, strict=True))
        if (guess := rates.named(rates.guess))["growth"]:
            row = np.pad(rates.factor_of_ratio(), (basis.size, 0))
            rows.append(("diffusion_over_growth", guess["white"] / guess["growth"], row))
        found = [
            (name, first * np.exp(self._range(row)))
            for name, first, row in rows
            if first and row.any()
        ]
        if isinstance(basis, Foci):
            dim, unit = len(basis.lower), np.eye(len(self.posterior.mean))
            found += [
                (f"focus{n // dim + 1}_{'xyz'[n % dim]}", basis.width * self._range(unit[n]))
                for n in range(basis.count * dim)
            ]
        columns = "quantity", "estimate", "low_5", "high_95"
        return [dict(zip(columns, (name, *v.tolist()), strict=True)) for name, v in found]

    def sample_table(self) -> list[dict[str, Any]]:
        basis, rows = self.problem.basis, []
        for unknowns in self.samples:
            row = self.problem.found_rates(unknowns)
            for number, gaussian in enumerate(basis.table(unknowns[: basis.size]), 1):
                row |= {f"gaussian{number}_{name}": value for name, value in gaussian.items()}
            rows.append(row)
        return rows

    def _range(self, combination: Array) -> Array:
        center = combination @ self.problem.numbers()
        high = self.posterior.interval(self.embedded(combination))[1]
        half = np.hypot(high - center, ndtri(0.95) * np.linalg.norm(self.errors @ combination))
        return center + half * np.array([0, -1, 1])


def _laplace(fit: Fit, scale: float) -> Laplace:
    """Of the numbers. The Hessian over the `scale` is that of the negative log-posterior."""
    problem = fit.exact_problem()
    weights, hessian = problem.weights(), partial(problem.objective.hessian, full_newton=False)
    of_basis = weights / scale * (not problem.has_priors)
    return Laplace.at(
        problem.numbers(),
        lambda direction: (hessian(direction) - weights * direction) / scale,
        Independent((of_basis + problem.prior_deviations() ** -2) ** -0.5),
        _MOST_DIRECTIONS,
    )


def _allowance(fit: Fit, size: float) -> Array:
    """The standard deviation of each number's error that neither residuals nor `fit.errors` show.

    The constants were measured on tumors with known rates.
    """
    problem, rates = fit.problem, fit.problem.found_rates()
    basis, names = problem.basis, problem.rates.names
    front = math.sqrt(max(rates["white"], 1e-12) / max(rates["growth"], 1e-12))
    coarseness = min((size / front) ** 2, 4.0)
    if fit.outlines:
        error = _OF_OUTLINES[0] + _OF_OUTLINES[1] * coarseness
        errors = [error * (_GROWTH_FRACTION if name == "growth" else 1) for name in names]
    else:
        error = _OF_DENSITIES if fit.errors else math.hypot(_OF_DENSITIES, _OF_MESH * coarseness)
        if isinstance(basis, ScanStart):
            voxels = min(float(fit.tumor.grid.spacing.max()) / front, 4.0)
            error = math.hypot(error, _OF_VOXELS[0], _OF_VOXELS[1] * voxels)
        errors = [error * _FRACTIONS.get(name, 1) for name in names]
    of_focus = _FOCUS_ERROR[fit.outlines] * size / basis.width if isinstance(basis, Foci) else 0.0
    return np.append(np.full(basis.size, of_focus), errors)
