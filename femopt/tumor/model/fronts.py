"""The density that a scan shows: its outlines, and beyond them the model's front."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.special import expit, logit

from femopt.imaging.geodesics import shortest_ways
from femopt.imaging.image import Image, bounding_box
from femopt.imaging.interpolation.resampling import resample, sample
from femopt.imaging.tissue import Tissue
from femopt.imaging.transforms.warps import at_rest, pull_back
from femopt.runtime import parallel
from femopt.runtime.arrays import Array
from femopt.tumor.preprocessing.densities import denoised
from femopt.tumor.preprocessing.observation import DensityScan, Scan, SegmentationScan

# Ahead of the visible edge of Fisher's wave, the odds m/(1 - m) fall e-fold in about this
# many times sqrt(k/ρ).
_WIDTHS_PER_FOLD = 1.4
_WIDEST, _NARROWEST = 15.0, 0.05
_MARGIN, _UNREACHED = 25.0, 300.0
_SLOWEST_FRACTION, _FINEST = 0.02, 1.0
# The model's front narrows as the root of the diffusion, and an even margin not at all. An atlas
# places a patient's gray matter only roughly, so real edema is predicted more safely in between.
FOR_FITS, FOR_FORECASTS = 0.5, 0.25


def front_width(rates: dict[str, float]) -> float:
    """The distance in which the odds fall e-fold in white matter."""
    ratio = rates["white"] / rates["growth"] if rates["growth"] else math.inf
    return min(max(_WIDTHS_PER_FOLD * math.sqrt(ratio), _NARROWEST), _WIDEST)


@dataclass(frozen=True, eq=False)
class Fronts:
    """The logarithm of the odds is `base` + `depth` / width, near the tumor.

    Outside, the depth is minus the way through the brain, which counts longer where diffusion
    is slow. Between two outlines it is 0, and `base` goes from one level to the other.
    Measured densities give a `scale`, by which the density that has those odds is multiplied.
    """

    base: Image
    depth: Image
    scale: Image | None = None

    @staticmethod
    def of(
        scan: Scan,
        brain: Array,
        tissue: Tissue,
        rates: dict[str, float],
        power: float,
        is_raw: bool = False,
    ) -> Fronts:
        """`brain` is a mask on the scan's grid. The width goes as the diffusion to a `power`.

        A density that `is_raw` is not smoothed inside. All ranks call this.
        """
        if isinstance(scan, DensityScan):
            return Fronts._of_density(scan, brain, tissue, rates, power, is_raw)
        grid = scan.density.grid
        box = bounding_box(scan.tumor.array, np.ceil(_MARGIN / grid.spacing).astype(int))
        classes, inside = (
            _isotropic(scan.density.with_array(part).crop(box))
            for part in (scan.density.array, brain)
        )
        spacing = classes.grid.spacing
        low, high = min(scan.levels.values()), max(scan.levels.values())
        tumor, core = classes.array > low, classes.array > high
        brain = inside.array | tumor
        white, gray = (
            pull_back(part, at_rest(classes.grid)).array for part in (tissue.white, tissue.gray)
        )
        gray_ratio = rates["gray"] / rates["white"] if rates["white"] else 1.0
        fraction = (white + gray_ratio * gray + 1e-3) / (white + gray + 1e-3)
        slowness = np.maximum(fraction, _SLOWEST_FRACTION) ** -power

        def within() -> tuple[Array, Array]:
            base, depth = np.full(tumor.shape, logit(low)), np.zeros(tumor.shape)
            if low < high:
                inward, to_core = (_distance(m, tumor, spacing) for m in (brain & ~tumor, core))
                base[tumor] += (logit(high) - logit(low)) * inward / (inward + to_core)
                base[core] = logit(high)
            depth[core] = _distance(brain & ~core, core, spacing)
            return base, depth

        def beyond() -> tuple[Array, Array]:
            way = _way_from(tumor, np.where(brain, slowness, np.inf), spacing)
            # Nodes on a boundary read voxels beyond it.
            return way, ndimage.distance_transform_edt(~brain, spacing, False, True)

        (way, nearest), (base, depth) = parallel.map_over_ranks([beyond, within])
        parts = base, np.where(tumor, depth, -way)
        return Fronts(*(classes.with_array(part[tuple(nearest)]) for part in parts))

    @staticmethod
    def _of_density(
        scan: DensityScan,
        brain: Array,
        tissue: Tissue,
        rates: dict[str, float],
        power: float,
        is_raw: bool,
    ) -> Fronts:
        """A smooth density goes on beyond its outline as a front does.

        One that ends sharply is taken for a front that is half as high at the outline.
        """
        tumor, values = scan.tumor, denoised(scan, brain, only_rim=is_raw)
        rim = tumor.array & ~ndimage.binary_erosion(tumor.array, border_value=1)
        edge = np.median(values[rim if rim.any() else tumor.array]) / scan.plateau
        level = 0.5 if scan.levels else float(np.clip(edge, 0.01, 0.5))
        outlined = SegmentationScan(
            tumor.with_array(tumor.array.astype(np.float32)), {"whole": level}
        )
        fronts = Fronts.of(outlined, brain, tissue, rates, power)
        box = bounding_box(tumor.array, margin=8)
        known = tumor.array[box] & (brain[box] | ~(tumor.array & brain).any())
        nearest = ndimage.distance_transform_edt(~known, tumor.grid.spacing, False, True)
        scale = tumor.crop(box).with_array(values[box][tuple(nearest)].clip(0))
        if scan.levels:
            return replace(fronts, scale=scale)
        beyond = fronts.depth.with_array(fronts.depth.array.clip(max=0))
        return Fronts(fronts.base, beyond, scale.with_array(scale.array / level))

    def at(self, points: Array) -> tuple[Array, Array, Array | float]:
        """The base, the depth and the scale at any points."""
        grid = self.base.grid
        within = grid.to_world(np.clip(grid.to_index(points), 0, np.array(grid.shape) - 1))
        base, depth = (sample(part, within, outside="nearest") for part in (self.base, self.depth))
        scale = sample(self.scale, within, outside="nearest") if self.scale else 1.0
        return base, depth - np.linalg.norm(points - within, axis=-1), scale

    def density(self, points: Array, width: float) -> Array:
        base, depth, scale = self.at(points)
        return scale * expit(base + depth / width)


def _isotropic(image: Image) -> Image:
    """With thick slices cut up, since a way from voxel to voxel would count too long in them."""
    spacing = image.grid.spacing
    parts = np.maximum(np.rint(spacing / max(spacing.min(), _FINEST)), 1).astype(int)
    return resample(image, image.grid.divided(parts * image.grid.shape), 0, "nearest")


def _distance(mask: Array, wanted: Array, spacing: Array) -> Array:
    """From the wanted voxels to the mask's edge, which lies between voxels."""
    if not mask.any() or not wanted.any():
        return np.full(np.count_nonzero(wanted), _MARGIN)
    box = bounding_box(wanted, margin=2)
    box = box if mask[box].any() else bounding_box(wanted | mask)
    distances = ndimage.distance_transform_edt(~mask[box], spacing)[wanted[box]]
    # Where a face of the box is nearer than that, so may be a part of the mask beyond it.
    places = np.argwhere(wanted[box])
    to_face = (np.minimum(places + 1, mask[box].shape - places) * spacing).min(axis=1)
    if (excess := (distances - to_face).max()) > 0:
        window = np.zeros_like(wanted)
        window[box] = True
        box = bounding_box(window, margin=np.ceil(excess / spacing).astype(int))
        distances = ndimage.distance_transform_edt(~mask[box], spacing)[wanted[box]]
    half = spacing.min() / 2
    return np.maximum(distances, 2 * half) - half


def _way_from(mask: Array, slowness: Array, spacing: Array) -> Array:
    inner = ndimage.binary_erosion(mask, border_value=1)
    way = shortest_ways(mask & ~inner, np.where(inner, np.inf, slowness), spacing)
    return np.clip(way - spacing.min() / 2 * np.minimum(slowness, _UNREACHED), 0.1, _UNREACHED)
