"""What a scan shows of a density, and the misfit of a prediction against it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import ndimage, special

from femopt.imaging.image import Grid, Image, bounding_box
from femopt.imaging.labels import labels_in, read_labels, require_any
from femopt.io.images import ImageSource, read_scalar
from femopt.meshing.mesh import volume_unit
from femopt.misfits.pointwise import Losses, PointwiseMisfit
from femopt.optimize.operators import Functional
from femopt.runtime import parallel
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.progress import warn
from femopt.tumor.options import Inversion

_LEAST_NOISE = 0.005
_MOST_WEIGHT = 4.0
_BURDEN_WEIGHT, _FEWEST_VOXELS = 1.0, 100


@dataclass(frozen=True, eq=False)
class DensityScan:
    """A density that was seen only where it reached `threshold`; elsewhere it is below that.

    In a series, `outline` is the tumor and `plateau` the level at which the densities level off.
    Those that end sharply have the `levels` of a segmentation, by which the fit is judged.
    """

    density: Image
    threshold: float
    noise: float
    cavity: Image | None = None
    outline: Image | None = None
    plateau: float = 1.0
    levels: dict[str, float] = field(default_factory=dict)

    @staticmethod
    def read(source: ImageSource, inversion: Inversion, may_be_empty: bool = False) -> DensityScan:
        image, threshold = read_scalar(source), inversion.threshold
        peak = float(image.array.max())
        if peak > 2:
            raise InputError(f"{image.name}: densities must lie in 0 to 1, but reach {peak:g}")
        if peak <= 0 or peak < threshold:
            if may_be_empty:
                return DensityScan(image, threshold, inversion.noise or _LEAST_NOISE)
            raise InputError(f"{image.name}: no density reaches the threshold {threshold:g}")
        return DensityScan(
            image, threshold, inversion.noise or _estimate_noise(image.array, threshold)
        )

    @cached_property
    def tumor(self) -> Image:
        """The voxels that clearly show tumor, without specks of noise."""
        if self.outline is not None:
            return self.outline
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
        gradient, curvature = predicted - observed, np.ones_like(predicted)
        value = gradient**2 / 2
        if self.threshold > 0:
            hidden = observed < self.threshold
            margin = (self.threshold - predicted[hidden]) / self.noise
            log_chance = special.log_ndtr(margin)
            hazard = np.exp(-(margin**2) / 2 - log_chance) / np.sqrt(2 * np.pi)
            value[hidden], gradient[hidden] = -(self.noise**2) * log_chance, self.noise * hazard
            curvature[hidden] = hazard * (hazard + margin)
        return Losses(value, gradient, curvature)


@dataclass(frozen=True, eq=False)
class SegmentationScan:
    """Outlines at `levels` of the density. `density` holds a typical value for each class.

    `necrosis` is the outline of the dead cells' own density.
    """

    density: Image
    levels: dict[str, float]
    softness: float = 0.05
    cavity: Image | None = None
    necrosis: SegmentationScan | None = None

    @staticmethod
    def read(
        source: ImageSource, inversion: Inversion, may_be_empty: bool = False
    ) -> SegmentationScan:
        labels = read_labels(source)
        core = tuple(dict.fromkeys(inversion.core + inversion.necrosis))
        if not core and not inversion.edema:
            raise InputError(
                f"{labels.name}: name the tumor's labels with `--core` and `--edema`; found "
                f"{labels_in(labels)}"
            )
        if not may_be_empty or set(labels_in(labels)) - {0, *inversion.cavity}:
            require_any(labels, core + inversion.edema)
        warn_of_unlisted(
            labels, core + inversion.edema + inversion.cavity, "`--core`, `--edema` and `--cavity`"
        )

        def typical(values: dict[tuple[int, ...], float]) -> Image:
            masks = [np.isin(labels.array, chosen) for chosen in values]
            return labels.with_array(np.select(masks, [*values.values()]).astype(np.float32))

        low, high = inversion.edema_threshold, inversion.core_threshold
        # An outline that nobody drew says nothing.
        levels = ({"whole": low} if inversion.edema else {}) | ({"core": high} if core else {})
        scan = SegmentationScan(
            typical({inversion.edema: (low + high) / 2, core: (high + 1) / 2}), levels
        )
        if (cavity := np.isin(labels.array, inversion.cavity)).any():
            scan = replace(scan, cavity=labels.with_array(cavity))
        if inversion.necrosis:
            level = inversion.necrosis_threshold
            dead = typical({inversion.necrosis: (level + 1) / 2})
            scan = replace(scan, necrosis=SegmentationScan(dead, {"necrosis": level}))
        return scan

    @cached_property
    def weights(self) -> list[float]:
        """A small outline counts more for each voxel, lest the fit give it up."""
        sizes = [np.count_nonzero(self.density.array > level) for level in self.levels.values()]
        return [min(np.sqrt(max(sizes) / size), _MOST_WEIGHT) if size else 1.0 for size in sizes]

    @cached_property
    def tumor(self) -> Image:
        return self.density.with_array(self.density.array > 0)

    def losses(self, predicted: Array, observed: Array) -> Losses:
        """For each outline (s - inside)²/2, where s is the density's smooth step at that level."""
        parts = []
        for level, weight in zip(self.levels.values(), self.weights, strict=True):
            softness = self.softness * min(1, 5 * level)
            step = special.expit((predicted - level) / softness)
            miss, rise = step - (observed > level), step * (1 - step) / softness
            terms = [miss**2 / 2, miss * rise, rise**2, miss * rise * (1 - 2 * step) / softness]
            parts.append(weight * np.array(terms))
        return Losses(*np.sum(parts, axis=0))


Scan = DensityScan | SegmentationScan


def warn_of_unlisted(labels: Image, listed: tuple[int, ...], flags: str) -> None:
    if unlisted := sorted(set(labels_in(labels)) - {0, *listed}):
        unit, scale = volume_unit(labels.grid.dim)
        volume = np.isin(labels.array, unlisted).sum() * labels.grid.voxel_volume * scale
        warn(
            f"{labels.name}: labels {unlisted} ({volume:.3g} {unit}) are named in none of "
            f"{flags}, and count as healthy brain"
        )


def _estimate_noise(density: Array, threshold: float) -> float:
    """From mixed second differences well above the threshold, which smooth data hardly have."""
    box = bounding_box(density >= max(threshold, density.max() / 4))
    values = np.where(density[box] > threshold, density[box], np.nan).astype(float)
    for axis in range(values.ndim):
        values = np.diff(values, 2, axis=axis) / np.sqrt(6)
    values = np.abs(values[np.isfinite(values)])
    return max(1.4826 * float(np.median(values)), _LEAST_NOISE) if values.size else 0.05


class ScanMisfit(PointwiseMisfit):
    """`weight` times the sum of a scan's losses over this rank's `voxels` (flat indices)."""

    def __init__(self, scan: Scan, voxels: Array, weight: float) -> None:
        self.scan, self.voxels, self.weight = scan, voxels, weight
        self.observed = scan.density.array.ravel()[voxels].astype(float)

    def losses_of(self, predicted: Array) -> Losses:
        return self.scan.losses(predicted, self.observed)

    def outlines(self) -> list[tuple[Array, Array]]:
        """For each outline, the voxels inside it as observed and as last predicted."""
        levels = self.scan.levels.values()
        return [(self.observed > level, self.predicted >= level) for level in levels]

    def dices(self) -> dict[str, float]:
        """Of the outlines that hold any voxel."""
        counts = (
            parallel.total(np.array([(a & b).sum(), a.sum(), b.sum()])) for a, b in self.outlines()
        )
        return {
            name: float(2 * shared / (seen + fitted))
            for name, (shared, seen, fitted) in zip(self.scan.levels, counts, strict=True)
            if seen
        }

    def worst_dice(self) -> float:
        return min(self.dices().values(), default=1.0)

    def missed_fraction(self) -> tuple[float, float]:
        """Of a density's norm in the tumor: what the last prediction misses, and its noise."""
        assert isinstance(self.scan, DensityScan)
        seen = self.scan.tumor.array.ravel()[self.voxels] & (self.observed > self.scan.threshold)
        parts = self.predicted - self.observed, np.full(len(seen), self.scan.noise), self.observed
        miss, noise, norm = np.sqrt(parallel.total(np.square(parts)[:, seen].sum(axis=1)))
        return (float(miss / norm), float(noise / norm)) if norm else (0.0, 0.0)

    def block_sums(self, values: Array, block: float) -> Image:
        """Values at the voxels, summed over cubes of the world with edges of `block` mm."""
        grid = self.scan.density.grid
        points = grid.centers(self.voxels)
        lower, upper = grid.corners().min(axis=0), grid.corners().max(axis=0)
        blocks, shape = (((x - lower) // block).astype(int) for x in (points, upper + block))
        sums = np.bincount(np.ravel_multi_index(tuple(blocks.T), shape), values, shape.prod())
        affine = np.diag([block] * grid.dim + [1.0])
        affine[:-1, -1] = lower + block / 2
        return Image(parallel.total(sums).reshape(shape), Grid(tuple(shape.tolist()), affine))


class BurdenMisfit(Functional):
    """The squared relative miss of a density's integral, for a scan's `misfit` at the voxels.

    Where a sharp tumor grows to one side, its voxels alone favor a model that hardly grows at all.
    """

    def __init__(self, misfit: ScanMisfit) -> None:
        self.misfit = misfit
        self.voxels = max(int(misfit.scan.tumor.array.sum()), _FEWEST_VOXELS)

    def value(self, inputs: Array) -> float:
        self.miss = parallel.total(float((inputs - self.misfit.observed).sum()))
        return self._weight() * self.miss**2 / 2

    def gradient(self) -> Array:
        return np.full(len(self.misfit.voxels), self._weight() * self.miss)

    def hessian(self, direction: Array, full_newton: bool) -> Array:
        return np.full(len(direction), self._weight() * parallel.total(float(direction.sum())))

    def _weight(self) -> float:
        return _BURDEN_WEIGHT * self.misfit.weight / self.voxels
