"""Choosing the regularization's weight, by the discrepancy principle or the L-curve."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

METHODS = ("discrepancy", "l-curve")
_FACTOR, _MOST_WEIGHTS, _REFINEMENTS = 10**0.5, 24, 3

# A turn in radians that is no corner yet, and a length below which steps are only rounding.
_SLIGHT, _SHORT = 0.02, 0.1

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
    """The weight at which the curve of the penalty over the misfit turns upward most sharply.

    Both are on logarithmic scales (Hansen). Also returns any doubt.
    """
    weights, points = largest / _FACTOR ** np.arange(_MOST_WEIGHTS), []
    for weight in weights:
        row = solve(float(weight))
        points.append(np.log(np.maximum([row["misfit"], row["penalty"]], 1e-300)))
        steps = np.diff(points, axis=0)
        lengths, turns = np.hypot(*steps.T), np.diff(np.arctan2(steps[:, 1], -steps[:, 0]))
        curvatures = turns / (lengths[1:] + lengths[:-1]).clip(_SHORT)
        if len(turns) and turns.max() > _SLIGHT and curvatures[-1] < curvatures.max() / 2:
            return float(weights[curvatures.argmax() + 1]), []
        if len(steps) > 2 and lengths[-2:].sum() < _SHORT / 10 < lengths.sum():
            break
    return float(weight), ["the L-curve has no corner; give the noise, and use the discrepancy"]
