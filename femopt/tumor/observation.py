"""Observed densities, and the misfit of a prediction against them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from femopt import parallel
from femopt.arrays import Array
from femopt.errors import InputError
from femopt.imaging.files import ImageSource, read_scalar
from femopt.imaging.image import Image, bounding_box

_LEAST_NOISE = 0.005


@dataclass(frozen=True, eq=False)
class DensityScan:
    """A density that was seen only where it reached `threshold`; elsewhere it is below that."""

    density: Image
    threshold: float
    noise: float

    @staticmethod
    def read(source: ImageSource, threshold: float, noise: float | None) -> DensityScan:
        image = read_scalar(source)
        peak = float(image.array.max())
        if peak > 2:
            raise InputError(f"{image.name}: densities must lie in 0 to 1, but reach {peak:g}")
        if peak <= 0 or peak < threshold:
            raise InputError(f"{image.name}: no density reaches the threshold {threshold:g}")
        return DensityScan(image, threshold, noise or _estimate_noise(image.array, threshold))

    @property
    def tumor(self) -> Image:
        """The voxels that clearly show tumor, without specks of noise."""
        box = bounding_box(self.density.array > self.threshold / 2, margin=2)
        smooth = ndimage.gaussian_filter(self.density.array[box], 1.0, output=np.float32)
        visible = np.zeros(self.density.grid.shape, bool)
        visible[box] = smooth >= min(max(0.6 * self.threshold, 0.1), smooth.max() / 2)
        return self.density.with_array(visible)

    def misfit(self, voxels: Array, weight: float) -> CensoredMisfit:
        observed = self.density.array.ravel()[voxels].astype(float)
        return CensoredMisfit(observed, self.threshold, self.noise, weight)


def _estimate_noise(density: Array, threshold: float) -> float:
    """From mixed second differences well above the threshold, which smooth data hardly have."""
    box = bounding_box(density >= max(threshold, density.max() / 4))
    values = np.where(density[box] > threshold, density[box], np.nan).astype(float)
    for axis in range(values.ndim):
        values = np.diff(values, 2, axis=axis) / np.sqrt(6)
    values = np.abs(values[np.isfinite(values)])
    return max(1.4826 * float(np.median(values)), _LEAST_NOISE) if values.size else 0.05


class CensoredMisfit:
    """`weight` σ² times the negative log-likelihood of Gaussian noise, censored at a threshold c.

    A visible voxel adds (m - d)²/2. Any other adds -σ² log Φ((c - m)/σ), which is smooth, near 0
    for m < c and near (m - c)²/2 above. It is convex, so Gauss-Newton keeps its full curvature.
    """

    def __init__(self, observed: Array, threshold: float, noise: float, weight: float) -> None:
        self.observed, self.threshold, self.noise, self.weight = observed, threshold, noise, weight
        self.hidden = np.flatnonzero(observed < threshold) if threshold > 0 else np.arange(0)

    def value(self, predicted: Array) -> float:
        self.slope = predicted - self.observed
        self.curvature = np.ones_like(predicted)
        losses = self.slope**2 / 2
        margin = (self.threshold - predicted[self.hidden]) / self.noise
        log_chance = special.log_ndtr(margin)
        hazard = np.exp(-(margin**2) / 2 - log_chance) / np.sqrt(2 * np.pi)
        losses[self.hidden] = -(self.noise**2) * log_chance
        self.slope[self.hidden] = self.noise * hazard
        self.curvature[self.hidden] = hazard * (hazard + margin)
        return self.weight * parallel.total(float(losses.sum()))

    def gradient(self) -> Array:
        return self.weight * self.slope

    def hessian(self, direction: Array, exact: bool) -> Array:
        return self.weight * self.curvature * direction
