"""A domain given by an image that is positive inside, and where segments cross its boundary."""

from __future__ import annotations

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
        """How much of each voxel is inside, given their centers."""
        return _fractions(
            self.values, np.rint(self._indices(centers)).astype(np.int64), self.grid.dim
        )

    def contains(self, points: Array) -> Array:
        return _values(self.values, self._indices(points)) >= 0

    def crossings(self, starts: Array, ends: Array) -> Array:
        """For each segment, the fractions of its length at the first two crossings, or NaN."""
        return _crossings(self.values, self._indices(starts), self._indices(ends))

    def _indices(self, points: Array) -> Array:
        return voxel_indices(self.grid, points)


def voxel_indices(grid: Grid, points: Array) -> Array:
    """Three for each point, as the kernels want them; in 2D the last is 0."""
    return _transformed(np.linalg.inv(grid.affine), np.require(points, float, ["C", "W"]))


@numba.njit(cache=True)
def _transformed(affine: Array, points: Array) -> Array:
    indices, dim = np.zeros((len(points), 3)), points.shape[1]
    for n in range(len(points)):
        for row in range(dim):
            total = affine[row, dim]
            for column in range(dim):
                total += affine[row, column] * points[n, column]
            indices[n, row] = total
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


@numba.njit(cache=True, error_model="numpy")
def _fractions(values: Array, voxels: Array, dim: int) -> Array:
    """From the values at the centers of a voxel's thirds, interpolated one axis after another."""
    nx, ny, nz = values.shape
    fractions, near = np.zeros(len(voxels)), np.empty(27)
    for n in range(len(voxels)):
        # A voxel on the padded faces, or beyond them, is outside.
        x, y, z = voxels[n, 0], voxels[n, 1], voxels[n, 2]
        if min(x, y, z + 3 - dim, nx - 1 - x, ny - 1 - y, nz - 1 - z) < 1:
            continue
        for i in range(3):
            for j in range(3):
                for k in range(3):
                    near[9 * i + 3 * j + k] = values[x + i - 1, y + j - 1, z + (k - 1) * (dim - 2)]
        for stride in (1, 3, 9):
            for block in range(stride, 27, 3 * stride):
                for middle in range(block, block + stride):
                    near[middle - stride] = (near[middle - stride] + 2 * near[middle]) * (1 / 3)
                    near[middle + stride] = (near[middle + stride] + 2 * near[middle]) * (1 / 3)
        low = high = near[0]
        for k in range(27):
            low, high = min(low, near[k]), max(high, near[k])
        # Each point stands for a third of the width, of which a boundary may cut off any part.
        scale = 2 / max(high - low, 1e-9)
        for k in range(27):
            fractions[n] += min(max(0.5 + scale * near[k], 0.0), 1.0)
    return fractions / 27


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
