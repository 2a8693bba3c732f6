"""Choosing the regularization's weight, by the discrepancy principle or the L-curve."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from femopt.optimize.lcurve import corner

METHODS = ("discrepancy", "l-curve")
_FACTOR, _MOST_WEIGHTS, _REFINEMENTS = 10**0.5, 24, 3

Row = dict[str, float]
Solve = Callable[[float], Row]
"""Minimizes with a weight. Gives `misfit`, `penalty`, and perhaps `residual_over_noise`."""


def by_discrepancy(solve: Solve, first: float, count: int) -> float:
    """The largest weight with which `count` residuals are as small as the noise (Morozov).

    Noise alone scatters their mean square by √(2/count), so that much is allowed.
    """
    target = math.sqrt(1 + math.sqrt(2 / count))

    def excess(weight: float) -> float:
        return solve(weight)["residual_over_noise"] - target

    weights, excesses = [first], [excess(first)]
    factor = _FACTOR if excesses[0] <= 0 else 1 / _FACTOR
    while (excesses[-1] <= 0) == (excesses[0] <= 0):
        # The residuals have leveled off. If that is above the noise, the verdict will say so.
        is_level = len(weights) > 6 and abs(excesses[-2] - excesses[-1]) < 0.05 * abs(excesses[-1])
        if is_level or len(weights) == _MOST_WEIGHTS:
            return weights[-1]
        weights.append(weights[-1] * factor)
        excesses.append(excess(weights[-1]))
    weight, factor = min(weights[-2:]), _FACTOR
    for _ in range(_REFINEMENTS):
        factor = math.sqrt(factor)
        if excess(weight * factor) <= 0:
            weight *= factor
    return weight


def by_l_curve(solve: Solve, largest: float) -> tuple[float, list[str]]:
    """The weight below which the penalty grows much faster than the misfit falls."""
    weights, rows = largest / _FACTOR ** np.arange(_MOST_WEIGHTS), []
    for weight in weights:
        rows.append(solve(float(weight)))
        misfits, penalties = np.array([(row["misfit"], row["penalty"]) for row in rows]).T
        # With the largest weights the curve is steep too, because the penalty starts from 0.
        falls, rises = np.diff(np.log(np.maximum([misfits, penalties], 1e-300)))
        flat = np.flatnonzero(rises < -5 * falls)
        if len(flat) and (
            found := flat[0] + corner(misfits[flat[0] :], penalties[flat[0] :])
        ) < len(falls):
            return float(weights[found]), []
    return float(weights[-1]), ["the L-curve has no corner, as when the data have no noise"]
