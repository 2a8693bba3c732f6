"""A domain given by an image that is positive inside, and where segments cross its boundary."""

from __future__ import annotations

import itertools

import numba
import numpy as np
from scipy import ndimage

from femopt.imaging.image import Grid, Image, bounding_box
from femopt.runtime.arrays import Array

_SAMPLES_PER_VOXEL = 3
_RESTORING_STEPS = 6


class LevelSet:
    """The region where a linearly interpolated image reaches `level`, ending with the image."""

    def __init__(self, image: Image, level: float) -> None:
        image = image.crop(bounding_box(image.array >= level, margin=1))
        # The small offset puts voxels that are exactly at the level inside.
        values = np.pad(image.array.astype(np.float32) - np.float32(level - 1e-6), 1, mode="edge")
        _widen_slits(values)
        for axis in range(values.ndim):
            for end in (0, -1):
                face = np.moveaxis(values, axis, 0)[end]
                face[...] = -np.abs(face) - 1e-6
        self.grid = Grid(values.shape, image.affine).shifted(-np.ones(values.ndim))
        self.values = np.ascontiguousarray(values if values.ndim == 3 else np.dstack([values] * 2))

    @staticmethod
    def from_mask(mask: Image) -> LevelSet:
        """A smooth surface around a mask, which holds the mask's volume in each neighborhood
        and leaves every voxel center on its own side.
        """
        mask = mask.crop(bounding_box(mask.array, margin=4))
        inside = mask.array.astype(bool)

        def on_own_side(field: Array) -> Array:
            return np.where(inside, np.maximum(field, 0.52), np.minimum(field, 0.48))

        field = inside.astype(np.float32)
        for _ in range(3):
            field = on_own_side(ndimage.gaussian_filter(field, 0.6, mode="nearest"))
        # Smoothing shrinks what is thin or convex, so give back what each place has lost.
        rim = ndimage.maximum_filter(inside, 3) != ndimage.minimum_filter(inside, 3)
        lost, centers = np.zeros_like(field), mask.grid.to_world(np.argwhere(rim))
        for _ in range(_RESTORING_STEPS):
            lost[rim] = inside[rim] - LevelSet(mask.with_array(field), 0.5).fractions(centers)
            field = on_own_side(field + ndimage.gaussian_filter(lost, 2.0, mode="nearest"))
        return LevelSet(mask.with_array(field), 0.5)

    def fractions(self, centers: Array) -> Array:
        """How much of the voxel around each point is inside."""
        offsets = np.array(list(itertools.product((-1 / 3, 0, 1 / 3), repeat=self.grid.dim)))
        offsets = np.pad(offsets, ((0, 0), (0, 3 - self.grid.dim)))
        return _fractions(self.values, self._indices(centers), offsets)

    def contains(self, points: Array) -> Array:
        return _values(self.values, self._indices(points)) >= 0

    def crossings(self, starts: Array, ends: Array) -> Array:
        """For each segment, the fractions of its length at the first two crossings, or NaN."""
        return _crossings(self.values, self._indices(starts), self._indices(ends))

    def _indices(self, points: Array) -> Array:
        indices = np.zeros((len(points), 3))
        indices[:, : self.grid.dim] = self.grid.to_index(points)
        return indices


def _widen_slits(values: Array) -> None:
    """Make an outside voxel between two inside ones a gap of most of its width.

    Interpolation alone leaves a hairline there if the voxel is only just below the level.
    """
    original = values.copy()
    for axis in range(values.ndim):
        line, target = np.moveaxis(original, axis, 0), np.moveaxis(values, axis, 0)[1:-1]
        slit = (line[1:-1] < 0) & (line[:-2] >= 0) & (line[2:] >= 0)
        target[slit] = np.minimum(target[slit], -0.4 * (line[:-2][slit] + line[2:][slit]))


@numba.njit(cache=True, inline="always")
def _value(values: Array, x: float, y: float, z: float) -> float:
    nx, ny, nz = values.shape
    x, y, z = min(max(x, 0.0), nx - 1.0), min(max(y, 0.0), ny - 1.0), min(max(z, 0.0), nz - 1.0)
    i, j, k = min(int(x), nx - 2), min(int(y), ny - 2), min(int(z), nz - 2)
    x, y, z = x - i, y - j, z - k
    value = 0.0
    for a in range(2):
        for b in range(2):
            line = values[i + a, j + b, k] * (1 - z) + values[i + a, j + b, k + 1] * z
            value += (x if a else 1 - x) * (y if b else 1 - y) * line
    return value


@numba.njit(cache=True)
def _values(values: Array, indices: Array) -> Array:
    found = np.empty(len(indices))
    for n in range(len(indices)):
        found[n] = _value(values, indices[n, 0], indices[n, 1], indices[n, 2])
    return found


@numba.njit(cache=True)
def _fractions(values: Array, indices: Array, offsets: Array) -> Array:
    fractions, found = np.zeros(len(indices)), np.empty(len(offsets))
    for n in range(len(indices)):
        x, y, z = indices[n, 0], indices[n, 1], indices[n, 2]
        low, high = np.inf, -np.inf
        for k in range(len(offsets)):
            found[k] = _value(values, x + offsets[k, 0], y + offsets[k, 1], z + offsets[k, 2])
            low, high = min(low, found[k]), max(high, found[k])
        # Each point stands for a third of the width, of which a boundary may cut off any part.
        for value in found:
            fractions[n] += min(max(0.5 + 2 * value / max(high - low, 1e-9), 0.0), 1.0)
    return fractions / len(offsets)


@numba.njit(cache=True)
def _crossings(values: Array, starts: Array, ends: Array) -> Array:
    fractions = np.full((len(starts), 2), np.nan)
    for n in range(len(starts)):
        x, y, z = starts[n, 0], starts[n, 1], starts[n, 2]
        dx, dy, dz = ends[n, 0] - x, ends[n, 1] - y, ends[n, 2] - z
        samples = int(_SAMPLES_PER_VOXEL * np.sqrt(dx * dx + dy * dy + dz * dz) + 2.001)
        before = _value(values, x, y, z)
        found = 0
        for step in range(1, samples + 1):
            t = step / samples
            after = _value(values, x + t * dx, y + t * dy, z + t * dz)
            if (before >= 0) != (after >= 0):
                fractions[n, found] = t - after / (after - before) / samples
                found += 1
                if found == 2:
                    break
            before = after
    return fractions
