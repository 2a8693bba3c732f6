"""Helping Newton steps of a small problem to respect its bounds.

TAO projects a step onto the bounds afterwards. With strongly coupled unknowns, such as the weights
of overlapping Gaussians, that ruins the step and the line search crawls.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import lsq_linear

from femopt.runtime.arrays import Array


def updated(matrix: Array, pairs: Sequence[tuple[Array, Array]]) -> Array:
    """An approximate Hessian after BFGS updates with known (direction, action) pairs."""
    for direction, action in pairs:
        predicted = matrix @ direction
        if action @ direction > 1e-6 * (predicted @ direction) > 0:
            matrix = matrix + np.outer(action, action) / (action @ direction)
            matrix -= np.outer(predicted, predicted) / (predicted @ direction)
    return matrix


def damping(matrix: Array, gradient: Array, point: Array, bounds: tuple[Array, Array]) -> Array:
    """The diagonal D for which -(matrix + D)⁻¹ gradient is the best step within the bounds."""
    down, up = bounds[0] - point, bounds[1] - point
    free = ~(((down >= 0) & (gradient > 0)) | ((up <= 0) & (gradient < 0)))
    diagonal = np.zeros_like(point)
    if not free.any():
        return diagonal
    scale = np.sqrt(np.diag(matrix)[free])
    scaled = matrix[np.ix_(free, free)] / np.outer(scale, scale)
    slope = gradient[free] / scale
    factor = cholesky(scaled + 1e-10 * np.eye(len(scale)))
    size = np.linalg.norm(slope) or 1.0
    target = -solve_triangular(factor, slope / size, trans="T")
    best = lsq_linear(factor, target, (down[free] * scale / size, up[free] * scale / size), "bvls")
    multipliers = np.abs(scaled @ best.x + slope / size) * (best.active_mask != 0)
    diagonal[free] = (
        scale**2 * multipliers / np.maximum(np.abs(best.x), 1e-6 * multipliers + 1e-300)
    )
    return diagonal
