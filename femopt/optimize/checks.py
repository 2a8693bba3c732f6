"""One call that checks an objective's derivatives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from femopt.optimize.objective import Objective
from femopt.runtime.arrays import Array

_ROUNDING = 1e-13


@dataclass(frozen=True)
class DerivativeCheck:
    """Right derivatives give Taylor rates of 2 and 3 and asymmetries near rounding.

    A rate is infinite where the remainder is rounding alone, as for a quadratic's Hessian.
    """

    gradient_rate: float
    hessian_rate: float
    hessian_asymmetry: float
    gauss_newton_asymmetry: float
    fresh_run_error: float = 0.0
    """How far the tape's change along the direction is from that of a new run of the model."""

    @property
    def passed(self) -> bool:
        symmetric = max(self.hessian_asymmetry, self.gauss_newton_asymmetry) < 1e-6
        rates_hold = self.gradient_rate > 1.8 and self.hessian_rate > 2.7
        return rates_hold and symmetric and self.fresh_run_error < 1e-3


def check_derivatives(
    objective: Objective,
    point: Array,
    direction: Array,
    other: Array,
    step: float = 1e-2,
    halvings: int = 3,
) -> DerivativeCheck:
    """Taylor remainders along `direction` at some halvings of `step`, and symmetry against
    `other`.
    """
    value = objective.value(point)
    derivative = objective.dot(objective.gradient(), direction)
    asymmetries = []
    for full_newton in (False, True):
        action = objective.hessian(direction, full_newton)
        back = objective.dot(objective.hessian(other, full_newton), direction)
        scale = np.sqrt(objective.dot(action, action) * objective.dot(other, other))
        asymmetries.append(abs(objective.dot(action, other) - back) / (scale or 1.0))
    curvature = objective.dot(action, direction)
    steps = step / 2.0 ** np.arange(halvings + 1)
    values = np.array([objective.value(point + h * direction) for h in steps])
    first = values - value - steps * derivative
    second = first - steps**2 * curvature / 2
    rounding = _ROUNDING * np.abs(values).max()
    rates = (_rate(remainders, rounding) for remainders in (first, second))
    return DerivativeCheck(*rates, *map(float, asymmetries[::-1]))


def _rate(remainders: Array, rounding: float) -> float:
    """The least of the three steadiest rates in a row.

    Longer steps feel higher orders, and shorter ones the solvers' tolerances.
    """
    sizes = np.abs(remainders)
    if not np.isfinite(sizes).all():
        return np.nan
    sizes = sizes[np.logical_and.accumulate(sizes > rounding)]
    if len(sizes) < 2:
        return np.inf
    rates = np.log2(sizes[:-1] / sizes[1:])
    windows = np.lib.stride_tricks.sliding_window_view(rates, min(len(rates), 3))
    return float(min(windows, key=np.ptp).min())
