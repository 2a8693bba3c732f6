"""One call that checks an objective's derivatives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from femopt.runtime.arrays import Array
from femopt.optimize.objective import Objective


@dataclass(frozen=True)
class DerivativeCheck:
    """Right derivatives give Taylor rates of 2 and 3 and asymmetries near rounding."""

    gradient_rate: float
    hessian_rate: float
    hessian_asymmetry: float
    gauss_newton_asymmetry: float


def check_derivatives(
    objective: Objective, point: Array, direction: Array, other: Array, step: float = 1e-2
) -> DerivativeCheck:
    """Taylor remainders along `direction` at three halvings of `step`, and symmetry against
    `other`.
    """
    value = objective.value(point)
    slope = objective.dot(objective.gradient(), direction)
    asymmetries = []
    for exact in (False, True):
        action = objective.hessian(direction, exact)
        back = objective.dot(objective.hessian(other, exact), direction)
        scale = np.sqrt(objective.dot(action, action) * objective.dot(other, other))
        asymmetries.append(abs(objective.dot(action, other) - back) / scale)
    curvature = objective.dot(action, direction)
    steps = step / 2.0 ** np.arange(4)
    first = (
        np.array([objective.value(point + h * direction) for h in steps]) - value - steps * slope
    )
    second = first - steps**2 * curvature / 2
    return DerivativeCheck(_rate(first), _rate(second), *map(float, asymmetries[::-1]))


def _rate(remainders: Array) -> float:
    return float(np.log2(np.abs(remainders[:-1] / remainders[1:])).min())
