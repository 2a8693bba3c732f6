"""Space divided into numbered regions, with smooth interfaces between the voxels."""

from __future__ import annotations

import numba
import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter

from femopt.imaging.image import Grid, Image
from femopt.meshing.domains.levelset import voxel_indices
from femopt.runtime.arrays import Array

_SAMPLES_PER_VOXEL = 2
_SMOOTHING_PASSES = 3
# A Gaussian of 0.6 voxels gives each of a voxel's two neighbors on an axis this weight.
_NEIGHBOR = 0.166
# The least weight, which keeps every voxel's center in its own region.
_LEAST = 0.04


class Partition:
    """Each voxel has a region and a positive weight, which falls to 0 toward an interface.

    A point lies in the region with the greatest linearly interpolated weight. Between two
    regions this is a level set, and where three meet it leaves neither a gap nor an overlap.
    """

    def __init__(self, regions: Image, weights: Array) -> None:
        self.grid: Grid = regions.grid
        self.regions = _as_volume(regions.array, np.int32)
        self.weights = _as_volume(weights, np.float32).clip(1e-6)
        # Most cubes between eight voxels lie in one region, which spares the interpolation.
        ahead = {"size": 2, "origin": -1, "mode": "nearest"}
        lowest, highest = (f(self.regions, **ahead) for f in (minimum_filter, maximum_filter))
        self.uniform = np.where(lowest == highest, lowest, 0)

    @staticmethod
    def smoothed(regions: Image) -> Partition:
        """Without the voxels' steps."""
        volume = _as_volume(regions.array, np.int32)
        weights = np.ones(volume.shape, np.float32)
        for _ in range(_SMOOTHING_PASSES):
            weights = _smooth(volume, weights)
        # Smoothing would leave only a hairline of what is one voxel thin.
        smooth = weights.copy()
        for axis in range(3):
            own, near, target = (np.moveaxis(a, axis, 0) for a in (volume, smooth, weights))
            thin = (own[1:-1] != own[:-2]) & (own[1:-1] != own[2:])
            beside = 0.4 * (near[:-2][thin] + near[2:][thin])
            target[1:-1][thin] = np.maximum(target[1:-1][thin], beside)
        return Partition(regions.with_array(volume), weights)

    def at(self, points: Array) -> Array:
        return _regions_at(self.uniform, self.regions, self.weights, self._indices(points))

    def exits(self, starts: Array, ends: Array) -> Array:
        """For each segment, the fraction of its length where it leaves its first region, or NaN."""
        return _exits(
            self.uniform, self.regions, self.weights, self._indices(starts), self._indices(ends)
        )

    def to_interface(self, places: Array, steps: Array, pairs: Array) -> Array:
        """How many `steps`, from -1 to 1, lead from each place to the interface of two regions.

        A step points from the first of its pair to the second. NaN where none is that near.
        """
        ends = self._indices(places + steps)
        return _to_interface(self.regions, self.weights, self._indices(places), ends, pairs)

    def _indices(self, points: Array) -> Array:
        return voxel_indices(self.grid, points)


def _as_volume(array: Array, kind: type) -> Array:
    return np.ascontiguousarray(np.atleast_3d(array), kind)


@numba.njit(cache=True, error_model="numpy")
def _smooth(regions: Array, weights: Array) -> Array:
    """Smooth, for each voxel, the weights signed by whether they belong to its region."""
    smooth = np.empty_like(weights)
    nx, ny, nz = regions.shape
    kernel = (_NEIGHBOR, 1 - 2 * _NEIGHBOR, _NEIGHBOR)
    for i in range(nx):
        for j in range(ny):
            for k in range(nz):
                total = 0.0
                for a in range(3):
                    x = min(max(i + a - 1, 0), nx - 1)
                    for b in range(3):
                        y = min(max(j + b - 1, 0), ny - 1)
                        for c in range(3):
                            z = min(max(k + c - 1, 0), nz - 1)
                            term = kernel[a] * kernel[b] * kernel[c] * weights[x, y, z]
                            total += term if regions[x, y, z] == regions[i, j, k] else -term
                smooth[i, j, k] = max(total, _LEAST)
    return smooth


@numba.njit(cache=True, error_model="numpy")
def _weight(regions: Array, weights: Array, x: float, y: float, z: float, region: int) -> float:
    nx, ny, nz = regions.shape
    x, y, z = min(max(x, 0.0), nx - 1.0), min(max(y, 0.0), ny - 1.0), min(max(z, 0.0), nz - 1.0)
    total = 0.0
    for corner in range(8):
        i, j, k = int(x) + (corner & 1), int(y) + (corner >> 1 & 1), int(z) + (corner >> 2)
        if i < nx and j < ny and k < nz and regions[i, j, k] == region:
            total += (1 - abs(x - i)) * (1 - abs(y - j)) * (1 - abs(z - k)) * weights[i, j, k]
    return total


@numba.njit(cache=True, error_model="numpy")
def _region(uniform: Array, regions: Array, weights: Array, x: float, y: float, z: float) -> int:
    nx, ny, nz = regions.shape
    i, j, k = min(max(int(x), 0), nx - 1), min(max(int(y), 0), ny - 1), min(max(int(z), 0), nz - 1)
    return uniform[i, j, k] if uniform[i, j, k] else _strongest(regions, weights, x, y, z, i, j, k)


@numba.njit(cache=True, error_model="numpy")
def _strongest(
    regions: Array, weights: Array, x: float, y: float, z: float, i: int, j: int, k: int
) -> int:
    nx, ny, nz = regions.shape
    best, tried = regions[i, j, k], 0
    most = _weight(regions, weights, x, y, z, best)
    for corner in range(1, 8):
        a, b, c = i + (corner & 1), j + (corner >> 1 & 1), k + (corner >> 2)
        other = regions[min(a, nx - 1), min(b, ny - 1), min(c, nz - 1)]
        if other != best and other != tried:
            weight = _weight(regions, weights, x, y, z, other)
            best, tried, most = (other, best, weight) if weight > most else (best, other, most)
    return best


@numba.njit(cache=True, error_model="numpy")
def _regions_at(uniform: Array, regions: Array, weights: Array, indices: Array) -> Array:
    found = np.empty(len(indices), np.int32)
    for n in range(len(indices)):
        found[n] = _region(uniform, regions, weights, indices[n, 0], indices[n, 1], indices[n, 2])
    return found


@numba.njit(cache=True, error_model="numpy")
def _exits(uniform: Array, regions: Array, weights: Array, starts: Array, ends: Array) -> Array:
    fractions = np.full(len(starts), np.nan)
    for n in range(len(starts)):
        x, y, z = starts[n, 0], starts[n, 1], starts[n, 2]
        dx, dy, dz = ends[n, 0] - x, ends[n, 1] - y, ends[n, 2] - z
        samples = int(_SAMPLES_PER_VOXEL * np.sqrt(dx * dx + dy * dy + dz * dz) + 2.001)
        own = _region(uniform, regions, weights, x, y, z)
        for sample in range(1, samples + 1):
            t, step = sample / samples, 0.5 / samples
            if _region(uniform, regions, weights, x + t * dx, y + t * dy, z + t * dz) != own:
                t -= step
                for _ in range(6):
                    step /= 2
                    stays = (
                        _region(uniform, regions, weights, x + t * dx, y + t * dy, z + t * dz)
                        == own
                    )
                    t += step if stays else -step
                fractions[n] = t
                break
    return fractions


@numba.njit(cache=True, error_model="numpy")
def _to_interface(
    regions: Array, weights: Array, starts: Array, ends: Array, pairs: Array
) -> Array:
    fractions = np.full(len(starts), np.nan)
    for n in range(len(starts)):
        x, y, z = starts[n, 0], starts[n, 1], starts[n, 2]
        dx, dy, dz = ends[n, 0] - x, ends[n, 1] - y, ends[n, 2] - z
        samples = int(_SAMPLES_PER_VOXEL * np.sqrt(dx * dx + dy * dy + dz * dz) + 2.001)
        step, before = 1 / samples, 0.0
        for sample in range(samples + 1):
            t = sample * step
            after = _weight(regions, weights, x + t * dx, y + t * dy, z + t * dz, pairs[n, 0])
            after -= _weight(regions, weights, x + t * dx, y + t * dy, z + t * dz, pairs[n, 1])
            if after == 0:
                break
            if not sample:
                step *= np.sign(after)
            elif after * before < 0:
                fractions[n] = t - step * after / (after - before)
                break
            before = after
    return fractions
