"""The squared residuals of a function at an image's voxels, and whether they look like noise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from femopt.fem.transfer import VoxelSampler
from femopt.optimize.operators import Functional
from femopt.runtime import parallel
from femopt.runtime.arrays import Array

# The residuals are summed over cubes of so many voxels across, to see if they are correlated.
_BLOCKS = (4, 16)
# In standard deviations of a χ² statistic.
_SIGNIFICANT = 5.0
# A noise level is seldom known better than this, and the intervals would change as little.
_TOLERATED = 1.1


class LeastSquares(Functional):
    """½ Σ w (u - data)² over the sampler's voxels. With `has_noise`, w is 1/σ²."""

    def __init__(self, sampler: VoxelSampler, data: Array, weights: Array, has_noise: bool) -> None:
        self.sampler, self.data, self.weights, self.has_noise = sampler, data, weights, has_noise

    def value(self, inputs: Array) -> float:
        self.residuals = self.sampler.evaluate(inputs) - self.data
        return parallel.total(float((self.weights * self.residuals**2).sum())) / 2

    def gradient(self) -> Array:
        return self.sampler.adjoint(self.weights * self.residuals)

    def hessian(self, direction: Array, full_newton: bool) -> Array:
        return self.sampler.adjoint(self.weights * self.sampler.evaluate(direction))

    def chi_square(self, width: int) -> Array:
        """Of the residuals' sums over cubes of that width, and its degrees of freedom."""
        scaled = (np.sqrt(self.weights) * self.residuals).reshape(len(self.data), self._components)
        counted = (self.weights > 0).reshape(scaled.shape)
        if width == 1:
            return parallel.total(np.array([np.square(scaled).sum(), counted.sum()]))
        shape = self.sampler.grid.shape
        cubes = tuple(-(-n // width) for n in shape)
        indices = tuple(axis // width for axis in np.unravel_index(self.sampler.voxels, shape))
        cube = np.ravel_multi_index(indices, cubes)
        sums, counts = parallel.total(
            np.array(
                [[np.bincount(cube, c, math.prod(cubes)) for c in a.T] for a in (scaled, counted)],
                float,
            )
        )
        return np.array([(sums**2 / counts.clip(1)).sum(), np.count_nonzero(counts)])

    @property
    def _components(self) -> int:
        return math.prod(self.data.shape[1:])


class Residuals(NamedTuple):
    """The root mean square over the noise, the number of data, and what speaks against noise."""

    ratio: float
    data: int
    doubts: list[str]

    @staticmethod
    def of(misfits: Sequence[LeastSquares]) -> Residuals:
        total, count = np.sum([misfit.chi_square(1) for misfit in misfits], axis=0)
        ratio, doubts = math.sqrt(total / count), []
        if ratio > _TOLERATED and _is_too_large(total, count):
            doubts.append(
                f"the residuals are {ratio:.3g} times the noise, so the estimates may be far off "
                "and their intervals are too narrow; refine the mesh and the time step, or check "
                "the model and the noise"
            )
            return Residuals(ratio, int(count), doubts)
        for width in _BLOCKS:
            sums, cubes = np.sum([misfit.chi_square(width) for misfit in misfits], axis=0)
            if _is_too_large(sums / max(ratio, 1) ** 2, cubes):
                doubts.append(
                    f"the residuals are correlated in space (their means over {width} voxels "
                    f"across are {math.sqrt(sums / cubes):.3g} times what noise would give), so "
                    "the intervals may be too narrow; the mesh, the time step or the model "
                    "misses something, or the noise is correlated"
                )
                break
        return Residuals(ratio, int(count), doubts)


def _is_too_large(chi_square: float, freedom: float) -> bool:
    """By the normal approximation of Wilson and Hilferty."""
    variance = 2 / (9 * freedom)
    return (chi_square / freedom) ** (1 / 3) > 1 - variance + _SIGNIFICANT * math.sqrt(variance)
