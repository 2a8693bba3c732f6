"""What a scan shows of a density, and the misfit of a prediction against it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from femopt.imaging.files import ImageSource, read_scalar
from femopt.imaging.image import Image, bounding_box
from femopt.imaging.labels import labels_in, read_labels, require_any
from femopt.runtime import parallel
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.tumor.options import Inversion

_LEAST_NOISE = 0.005


class Losses(NamedTuple):
    """Each voxel's loss and its derivatives in the density; Gauss-Newton keeps `curvature` only."""

    value: Array
    slope: Array
    curvature: Array
    remainder: Array | float = 0.0


@dataclass(frozen=True, eq=False)
class DensityScan:
    """A density that was seen only where it reached `threshold`; elsewhere it is below that."""

    density: Image
    threshold: float
    noise: float

    @staticmethod
    def read(source: ImageSource, inversion: Inversion) -> DensityScan:
        image, threshold = read_scalar(source), inversion.threshold
        peak = float(image.array.max())
        if peak > 2:
            raise InputError(f"{image.name}: densities must lie in 0 to 1, but reach {peak:g}")
        if peak <= 0 or peak < threshold:
            raise InputError(f"{image.name}: no density reaches the threshold {threshold:g}")
        return DensityScan(
            image, threshold, inversion.noise or _estimate_noise(image.array, threshold)
        )

    @cached_property
    def tumor(self) -> Image:
        """The voxels that clearly show tumor, without specks of noise."""
        box = bounding_box(self.density.array > self.threshold / 2, margin=2)
        smooth = ndimage.gaussian_filter(self.density.array[box], 1.0, output=np.float32)
        visible = np.zeros(self.density.grid.shape, bool)
        visible[box] = smooth >= min(
            max(0.6 * self.threshold, 0.1, 1.6 * self.noise), smooth.max() / 2
        )
        return self.density.with_array(visible)

    def losses(self, predicted: Array, observed: Array) -> Losses:
        """σ² times the negative log-likelihood of Gaussian noise, censored at the threshold c.

        A visible voxel has (m - d)²/2. Any other has -σ² log Φ((c - m)/σ), which is smooth and
        convex, near 0 for m < c and near (m - c)²/2 above.
        """
        slope, curvature = predicted - observed, np.ones_like(predicted)
        value = slope**2 / 2
        if self.threshold > 0:
            hidden = observed < self.threshold
            margin = (self.threshold - predicted[hidden]) / self.noise
            log_chance = special.log_ndtr(margin)
            hazard = np.exp(-(margin**2) / 2 - log_chance) / np.sqrt(2 * np.pi)
            value[hidden], slope[hidden] = -(self.noise**2) * log_chance, self.noise * hazard
            curvature[hidden] = hazard * (hazard + margin)
        return Losses(value, slope, curvature)


@dataclass(frozen=True, eq=False)
class SegmentationScan:
    """Outlines at `levels` of the density. `density` holds a typical value for each class."""

    density: Image
    levels: dict[str, float]
    softness: float = 0.05

    @staticmethod
    def read(source: ImageSource, inversion: Inversion) -> SegmentationScan:
        labels = read_labels(source)
        if not inversion.core and not inversion.edema:
            raise InputError(
                f"{labels.name}: name the tumor's labels with `--core` and `--edema`; found "
                f"{labels_in(labels)}"
            )
        require_any(labels, inversion.core + inversion.edema)
        low, high = inversion.edema_threshold, inversion.core_threshold
        typical = np.zeros(labels.grid.shape, np.float32)
        typical[np.isin(labels.array, inversion.edema)] = (low + high) / 2
        typical[np.isin(labels.array, inversion.core)] = (high + 1) / 2
        # An outline that nobody drew says nothing.
        levels = ({"whole": low} if inversion.edema else {}) | (
            {"core": high} if inversion.core else {}
        )
        return SegmentationScan(labels.with_array(typical), levels)

    @cached_property
    def tumor(self) -> Image:
        return self.density.with_array(self.density.array > 0)

    def losses(self, predicted: Array, observed: Array) -> Losses:
        """For each outline (s - inside)²/2, where s is the density's smooth step at that level."""
        parts = []
        for level in self.levels.values():
            softness = self.softness * min(1, 5 * level)
            step = special.expit((predicted - level) / softness)
            miss, rise = step - (observed > level), step * (1 - step) / softness
            parts.append(
                [miss**2 / 2, miss * rise, rise**2, miss * rise * (1 - 2 * step) / softness]
            )
        return Losses(*np.sum(parts, axis=0))


Scan = DensityScan | SegmentationScan


def _estimate_noise(density: Array, threshold: float) -> float:
    """From mixed second differences well above the threshold, which smooth data hardly have."""
    box = bounding_box(density >= max(threshold, density.max() / 4))
    values = np.where(density[box] > threshold, density[box], np.nan).astype(float)
    for axis in range(values.ndim):
        values = np.diff(values, 2, axis=axis) / np.sqrt(6)
    values = np.abs(values[np.isfinite(values)])
    return max(1.4826 * float(np.median(values)), _LEAST_NOISE) if values.size else 0.05


class ScanMisfit:
    """`weight` times the sum of a scan's losses over this rank's `voxels` (flat indices)."""

    def __init__(self, scan: Scan, voxels: Array, weight: float) -> None:
        self.scan, self.voxels, self.weight = scan, voxels, weight
        self.observed = scan.density.array.ravel()[voxels].astype(float)

    def value(self, predicted: Array) -> float:
        self.losses = self.scan.losses(predicted, self.observed)
        return self.weight * parallel.total(float(self.losses.value.sum()))

    def gradient(self) -> Array:
        return self.weight * self.losses.slope

    def hessian(self, direction: Array, exact: bool) -> Array:
        return self.weight * (self.losses.curvature + exact * self.losses.remainder) * direction
