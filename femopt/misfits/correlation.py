"""Normalized cross-correlation, over the whole image or in windows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from femopt.imaging.interpolation.separable import Separable, window_weights
from femopt.misfits.distances import Distance, integral
from femopt.runtime.arrays import Array

# The Cauchy loss has the plain one's slope where the correlation is 0.64.
_CAUCHY_SCALE, _CAUCHY_WEIGHT = 0.2, 0.56


class Correlation(Distance):
    """∫ 1 - (cov(m, f) + ε) / sqrt((var m + ε)(var f + ε)).

    With `radii`, the moments are those of the `counted` voxels within so many voxels of each.
    With ε in both places, equal images have distance zero, also where they are flat. This is half
    the squared distance of two normalized images. Gauss-Newton holds the normalization fixed, which
    overstates the curvature in small windows; any `relaxation` above a half still descends.
    """

    diagonal: Array | None

    def __init__(
        self,
        fixed: Array,
        weights: Array,
        radii: Sequence[int] | Array | None = None,
        counted: Array | None = None,
        *,
        epsilon: float = 1e-3,
        relaxation: float = 0.65,
    ) -> None:
        super().__init__(fixed, weights)
        self.counted, self.epsilon, self.relaxation = counted, epsilon, relaxation
        self.average = None
        if radii is None:
            self.volume = integral(weights) or 1.0
        else:
            windows = (np.full(2 * radius + 1, 1 / (2 * radius + 1)) for radius in radii)
            self.average = Separable(list(map(window_weights, fixed.shape, windows)))
            if counted is not None:
                self.scale = 1 / np.maximum(self.average(counted), 1e-6)
        self.fixed_mean = self.mean(fixed)
        self.fixed_variance = self.mean(fixed**2) - self.fixed_mean**2 + epsilon

    def mean(self, values: Array) -> Any:
        if self.average is None:
            return integral(self.weights * values) / self.volume
        if self.counted is None:
            return self.average(values)
        return self.average(self.counted * values) * self.scale

    def spread(self, values: Array) -> Array:
        """The transpose of `mean`, of `weights` times the values."""
        if self.average is None:
            return self.weights * self.mean(values)
        if self.counted is None:
            return self.average(self.weights * values)
        return self.average(self.weights * values * self.scale) * self.counted

    def covariance(self, predicted: Array) -> Any:
        """It also sets the image's mean and its variance plus ε."""
        self.image, self.image_mean, self.diagonal = predicted, self.mean(predicted), None
        self.variance = self.mean(predicted**2) - self.image_mean**2 + self.epsilon
        return self.mean(predicted * self.fixed) - self.image_mean * self.fixed_mean

    def losses(self, predicted: Array) -> Any:
        """It also sets their derivatives in the covariance and, doubled, in the variance."""
        covariance = self.covariance(predicted) + self.epsilon
        self.by_covariance = -1 / (self.variance * self.fixed_variance) ** 0.5
        correlation = -covariance * self.by_covariance
        self.by_variance = correlation / self.variance
        return 1 - correlation

    def value(self, inputs: Array) -> float:
        return integral(self.weights * self.losses(inputs))

    def gradient(self) -> Array:
        return self._assemble(self.by_covariance, self.by_variance)

    def curvature(self) -> Array:
        if self.diagonal is None:
            self.diagonal = self.spread(self.relaxation / self.variance)
        return self.diagonal

    def hessian(self, direction: Array, full_newton: bool) -> Array:
        if not full_newton:
            return super().hessian(direction, full_newton)
        mean = self.mean(direction)
        variance = (self.mean(self.image * direction) - self.image_mean * mean) / self.variance
        covariance = (self.mean(self.fixed * direction) - self.fixed_mean * mean) / self.variance
        changed = self._assemble(*self._changes(covariance, variance))
        return (
            changed
            + direction * self.spread(self.by_variance)
            - self.spread(self.by_variance * mean)
        )

    def _changes(self, covariance: Array, variance: Array) -> tuple[Array, Array]:
        """Of the two derivatives, for changes of the moments relative to the variance."""
        return (
            -self.by_covariance * variance,
            -self.by_covariance * covariance - 3 * self.by_variance * variance,
        )

    def _assemble(self, by_covariance: Array, by_variance: Array) -> Array:
        offset = self.spread(by_covariance * self.fixed_mean + by_variance * self.image_mean)
        return (
            self.fixed * self.spread(by_covariance) + self.image * self.spread(by_variance) - offset
        )


class RobustCorrelation(Correlation):
    """∫ c log(1 + r/s), the Cauchy loss of r = 1 - correlation.

    Windows that cannot be matched, such as folds that only one brain has, pull less than those
    that nearly match. Gauss-Newton holds these weights fixed.
    """

    def __init__(self, fixed: Array, weights: Array, radii: Array, counted: Array | None) -> None:
        super().__init__(fixed, weights, radii, counted, relaxation=0.8)

    def losses(self, predicted: Array) -> Array:
        shifted = super().losses(predicted) + _CAUCHY_SCALE
        slopes = _CAUCHY_WEIGHT / shifted
        self.by_covariance *= slopes
        self.by_variance *= slopes
        return _CAUCHY_WEIGHT * np.log(shifted / _CAUCHY_SCALE)

    def curvature(self) -> Array:
        if self.diagonal is None:
            # The loss's slope over the variance, from what is stored anyway.
            weighted = self.by_covariance * np.sqrt(self.fixed_variance / self.variance)
            self.diagonal = self.spread(-self.relaxation * weighted)
        return self.diagonal

    def _changes(self, covariance: Array, variance: Array) -> tuple[Array, Array]:
        first, second = super()._changes(covariance, variance)
        loss = self.variance * (self.by_covariance * covariance + self.by_variance * variance)
        fall = loss / _CAUCHY_WEIGHT
        return first - fall * self.by_covariance, second - fall * self.by_variance
