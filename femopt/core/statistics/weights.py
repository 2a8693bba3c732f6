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


def by_discrepancy(solve: Solve, largest: float, count: int) -> float:
    """The largest weight with which `count` residuals are as small as the noise (Morozov).

    Noise alone scatters their mean square by √(2/count), so that much is allowed.
    """
    target, earlier = math.sqrt(1 + math.sqrt(2 / count)), math.inf
    for step in range(_MOST_WEIGHTS):
        weight = largest / _FACTOR**step
        if (ratio := solve(weight)["residual_over_noise"]) <= target:
            break
        # The residuals have leveled off above the noise, which the verdict will say.
        if step > 6 and earlier - ratio < 0.05 * (ratio - target):
            return weight
        earlier = ratio
    factor = _FACTOR
    for _ in range(_REFINEMENTS if step and ratio <= target else 0):
        factor = math.sqrt(factor)
        if solve(weight * factor)["residual_over_noise"] <= target:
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
