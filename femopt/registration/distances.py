"""Distances between the fixed image and a deformed one, on this rank's planes of a box.

A rank holds its own planes and the neighboring ones that its windows and differences reach.
`weights` is the voxel volume where a voxel is its own and counts, and zero elsewhere.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import ndimage

from femopt import parallel
from femopt.arrays import Array
from femopt.imaging.box import Box
from femopt.imaging.separable import Separable, window_weights
from femopt.imaging.sharing import share

_FLAT_VARIANCE = 1e-3
# Holding the normalization fixed overstates the curvature. Any share above a half still descends.
_RELAXATION = 0.65


def _integral(values: Array) -> float:
    return parallel.total(float(values.sum(dtype=float)))


class Distance(ABC):
    """A misfit of intensities. Its Gauss-Newton Hessian is the diagonal `curvature`."""

    def __init__(self, fixed: Array, counted: Array | None, box: Box, halo: int = 0) -> None:
        own = share(box.shape[0])
        self.box, self.dtype = box, fixed.dtype.type
        self.planes = range(max(own.start - halo - 1, 0), min(own.stop + halo + 1, box.shape[0]))
        self.fixed = np.array(box.planes(fixed, self.planes))
        self.weights = np.zeros_like(self.fixed)
        inner = slice(own.start - self.planes.start, own.stop - self.planes.start)
        self.weights[inner] = box.cell_volume
        if counted is not None:
            self.weights *= self.fully_counted(box.planes(counted, self.planes))

    def fully_counted(self, counted: Array) -> Array:
        """The voxels whose terms involve only counted ones."""
        return counted

    @abstractmethod
    def value(self, predicted: Array) -> float: ...

    @abstractmethod
    def gradient(self) -> Array: ...

    @abstractmethod
    def curvature(self) -> Array: ...

    def hessian(self, direction: Array, exact: bool) -> Array:
        return self.curvature() * direction

    def blocks(self, lump: Callable[[Array], Array]) -> Array:
        slopes, blocks = np.gradient(self.image, *self.box.spacing.astype(self.dtype)), {}
        for i, slope in enumerate(slopes):
            weighted = self.curvature() * slope
            for j in range(i + 1):
                blocks[i, j] = blocks[j, i] = lump(weighted * slopes[j])
        rows = [blocks[place] for place in np.ndindex(self.box.dim, self.box.dim)]
        return np.stack(rows, axis=-1).reshape(-1, self.box.dim, self.box.dim)

    image: Array


class SquaredDistance(Distance):
    """½ ∫ (m - f)²."""

    def value(self, predicted: Array) -> float:
        self.image = predicted
        return _integral(self.weights * (predicted - self.fixed) ** 2) / 2

    def gradient(self) -> Array:
        return self.weights * (self.image - self.fixed)

    def curvature(self) -> Array:
        return self.weights


class Correlation(Distance):
    """∫ 1 - (cov(m, f) + ε) / sqrt((var m + ε)(var f + ε)), with moments over the whole image.

    With ε in both places, equal images have distance zero, also where they are flat. This is half
    the squared distance of two normalized images; Gauss-Newton holds the normalization fixed.
    """

    def __init__(self, fixed: Array, counted: Array | None, box: Box, halo: int = 0) -> None:
        super().__init__(fixed, counted, box, halo)
        self.volume = _integral(self.weights)
        self.fixed_mean = self.mean(self.fixed)
        self.fixed_variance = self.mean(self.fixed**2) - self.fixed_mean**2 + _FLAT_VARIANCE

    def mean(self, values: Array) -> Any:
        return _integral(self.weights * values) / self.volume

    def spread(self, values: Array) -> Array:
        """The transpose of `mean`, of `weights` times the values."""
        return self.weights * (_integral(self.weights * values) / self.volume)

    def value(self, predicted: Array) -> float:
        self.image, self.image_mean, self.diagonal = predicted, self.mean(predicted), None
        self.variance = self.mean(predicted**2) - self.image_mean**2 + _FLAT_VARIANCE
        covariance = (
            self.mean(predicted * self.fixed) - self.image_mean * self.fixed_mean + _FLAT_VARIANCE
        )
        # The loss's derivatives in the covariance and, doubled, in the variance.
        self.by_covariance = -1 / (self.variance * self.fixed_variance) ** 0.5
        correlation = -covariance * self.by_covariance
        self.by_variance = correlation / self.variance
        return _integral(self.weights * (1 - correlation))

    def gradient(self) -> Array:
        return self._assemble(self.by_covariance, self.by_variance)

    def curvature(self) -> Array:
        if self.diagonal is None:
            self.diagonal = self.spread(_RELAXATION / self.variance)
        return self.diagonal

    diagonal: Array | None

    def hessian(self, direction: Array, exact: bool) -> Array:
        if not exact:
            return super().hessian(direction, exact)
        mean = self.mean(direction)
        variance = (self.mean(self.image * direction) - self.image_mean * mean) / self.variance
        covariance = (self.mean(self.fixed * direction) - self.fixed_mean * mean) / self.variance
        changed = self._assemble(
            -self.by_covariance * variance,
            -self.by_covariance * covariance - 3 * self.by_variance * variance,
        )
        return (
            changed
            + direction * self.spread(self.by_variance)
            - self.spread(self.by_variance * mean)
        )

    def _assemble(self, by_covariance: Array, by_variance: Array) -> Array:
        offset = self.spread(by_covariance * self.fixed_mean + by_variance * self.image_mean)
        return (
            self.fixed * self.spread(by_covariance) + self.image * self.spread(by_variance) - offset
        )


class LocalCorrelation(Correlation):
    """The same with moments over a box of `radius` mm around each voxel."""

    def __init__(self, fixed: Array, counted: Array | None, box: Box, radius: float) -> None:
        widths = 2 * np.maximum(np.round(radius / box.spacing), 1).astype(int) + 1
        self.windows = [np.full(width, 1 / width) for width in widths]
        self.average: Separable | None = None
        super().__init__(fixed, counted, box, halo=int(widths[0]) // 2)

    def fully_counted(self, counted: Array) -> Array:
        # A window that touches a lesion would let it pull.
        return ndimage.minimum_filter(counted, [len(window) for window in self.windows])

    def mean(self, values: Array) -> Array:
        if self.average is None:
            self.average = Separable(
                [window_weights(*axis) for axis in zip(values.shape, self.windows, strict=True)]
            )
        return self.average(values)

    def spread(self, values: Array) -> Array:
        return self.mean(self.weights * values)
