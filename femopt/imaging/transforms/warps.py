"""Displacement fields: images of shape (*grid, dim) that take x to x + u(x), in RAS millimeters."""

from __future__ import annotations

import numba
import numpy as np

from femopt.imaging.image import Grid, Image, transform
from femopt.imaging.interpolation.resampling import sample
from femopt.imaging.interpolation.splines import Spline
from femopt.io.coordinates import signs
from femopt.io.images import FilePath, read_real
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError

# In voxels: what lies farther from a point no longer changes a spline's value there.
SPLINE_REACH = 12
_EXACT_IN_FLOATS = 2**53


def read_vectors(path: FilePath) -> Image:
    field = read_real(path)
    count = field.array.shape[-1]
    if field.array.ndim == field.grid.dim or count not in (field.grid.dim, 3):
        raise InputError(f"{path}: shape {field.array.shape} is not that of a displacement field")
    vectors = field.array * signs("lps", count)
    if count > field.grid.dim:
        vectors = vectors @ field.grid.axes_in_space().T.astype(vectors.dtype)
    return field.with_array(vectors)


def at_rest(grid: Grid) -> Image:
    """A zero displacement that takes no memory, for `pull_back` to resample with."""
    return Image(np.zeros((*grid.shape, 0), np.float32), grid)


def move_points(warp: Image, points: Array) -> Array:
    """x + u(x). Beyond the field's grid the displacement at its edge applies."""
    return points + sample(warp, points, outside="nearest")


def plus_affine(warp: Image, affine: Array) -> Image:
    """Add an affine's own displacement to a field, in place."""
    shift = ((affine - np.eye(len(affine))) @ warp.affine)[:-1].astype(np.float32)
    others = np.moveaxis(np.indices(warp.grid.shape[1:]), 0, -1)
    rest = transform(np.vstack([shift[:, 1:], shift[:1, 1:]]), others)
    for index, plane in enumerate(warp.array):
        plane += rest + index * shift[:, 0]
    return warp


def affine_warp(affine: Array, grid: Grid) -> Image:
    return plus_affine(Image(np.zeros((*grid.shape, grid.dim), np.float32), grid), affine)


def followed_by(first: Image, second: Image) -> Image:
    """The displacement of one map and then another, on the first one's grid."""
    onward = pull_back(second, first, extend=True)
    return onward.with_array(onward.array + first.array) if first.array.size else onward


def pull_back(
    image: Image,
    warp: Image,
    nearest: bool = False,
    extend: bool = False,
    fill: Array | float = 0.0,
) -> Image:
    """image(x + u(x)) on the warp's grid. Outside the image `fill`, or its edge's values."""
    dim, shape = warp.grid.dim, warp.grid.shape
    if (
        nearest
        and image.array.dtype in (np.int64, np.uint64)
        and image.array.max() >= _EXACT_IN_FLOATS
    ):
        labels, numbers = np.unique(
            np.append(image.array, image.array.dtype.type(fill)), return_inverse=True
        )
        moved = pull_back(
            image.with_array(numbers[:-1].reshape(image.array.shape)),
            warp,
            True,
            extend,
            numbers[-1],
        )
        return moved.with_array(labels[moved.array])
    to_index = np.linalg.inv(image.affine)
    placement, linear = np.zeros((3, 4)), np.zeros((3, dim))
    placement[:dim, [*range(dim), 3]] = (to_index @ warp.affine)[:dim]
    linear[:dim] = to_index[:dim, :dim]
    shifts = _volume(warp.array, dim)
    source = _volume(image.array, dim).astype(np.float64 if nearest else np.float32, copy=False)
    values = np.full((*shifts.shape[:3], source.shape[3]), fill, source.dtype)
    _pull(source, shifts, placement, linear, nearest, extend, values)
    array = values.astype(image.array.dtype) if nearest else values
    array = array.reshape(shape + image.array.shape[dim:])
    return Image(array, warp.grid, image.name, interval=image.interval)


def pull_back_smoothly(image: Image, warp: Image) -> Image:
    """The same by cubic splines, which do not blur. The scalar image goes on with its edge."""
    to_index, dim = np.linalg.inv(image.affine), image.grid.dim
    placement = to_index @ warp.affine
    if not warp.array.size and np.allclose(placement, np.rint(placement), atol=1e-4):
        return pull_back(image, warp, nearest=True, extend=True)
    # The spline is asked at its own points plus a shift, here in voxels.
    shifts = affine_warp(placement, Grid(warp.grid.shape, np.eye(dim + 1))).array
    if warp.array.size:
        shifts += warp.array @ to_index[:dim, :dim].T.astype(np.float32)
    shifts = np.ascontiguousarray(np.moveaxis(shifts, -1, 0))
    box = []
    indices = np.ix_(*map(np.arange, warp.grid.shape))
    for shift, index, count in zip(shifts, indices, image.grid.shape, strict=True):
        np.clip(shift, -index, count - 1 - index, shift)
        reached = shift + index.astype(np.float32)
        box.append(
            slice(max(int(reached.min()) - SPLINE_REACH, 0), int(reached.max()) + SPLINE_REACH)
        )
        shift -= box[-1].start
    part = image.array[tuple(box)].astype(np.float32)
    spline = Spline(part)
    return Image(spline.evaluate(shifts)[0], warp.grid, image.name)


def lands_in(grid: Grid, warp: Image) -> Array:
    """The warp's voxels for which x + u(x) lies in another grid."""
    one_voxel = grid.divided(np.ones(grid.dim, int))
    return pull_back(Image(np.ones(one_voxel.shape, np.float32), one_voxel), warp).array > 0


def determinant(warp: Image) -> Image:
    """det ∇(x + u) by central differences, one-sided at the edges."""
    dim, edges = warp.grid.dim, np.eye(3)
    edges[:dim, :dim] = warp.affine[:dim, :dim]
    values = np.empty((*warp.grid.shape, 1)[:3], np.float32)
    _determinant(_volume(warp.array, dim), edges, values)
    values /= np.linalg.det(edges)
    return warp.with_array(values.reshape(warp.grid.shape))


def _volume(array: Array, dim: int) -> Array:
    """Three axes of space and one of components."""
    components = int(np.prod(array.shape[dim:]))
    return np.ascontiguousarray(array).reshape(*(*array.shape[:dim], 1)[:3], components)


@numba.njit(cache=True, fastmath=True)
def _pull(
    source: Array,
    shifts: Array,
    placement: Array,
    linear: Array,
    nearest: bool,
    extend: bool,
    result: Array,
) -> None:
    count, flat, channels = shifts.shape[2], source.ravel(), source.shape[3]
    strides = source.shape[1] * source.shape[2] * channels, source.shape[2] * channels, channels
    # An axis of one voxel has no neighbor to interpolate with.
    across, along, deep = [np.uint64(strides[a] * (source.shape[a] > 1)) for a in range(3)]
    parts, starts, inside = np.empty((3, count)), np.empty(count), np.empty(count, np.bool_)
    for i, j in np.ndindex(*shifts.shape[:2]):
        starts[:], inside[:], line = 0, True, shifts[i, j]
        for axis in range(3):
            part, last = parts[axis], source.shape[axis] - 1.0
            first = placement[axis, 0] * i + placement[axis, 1] * j + placement[axis, 3]
            slope, stride = placement[axis, 2], float(strides[axis])
            for k in range(count):
                part[k] = first + slope * np.int32(k)
            for component in range(shifts.shape[3]):
                factor = linear[axis, component]
                for k in range(count):
                    part[k] += factor * line[k, component]
            for k in range(count):
                inside[k] &= (part[k] >= -0.5) & (part[k] < last + 0.5)
                x = min(max(np.floor(part[k] + 0.5) if nearest else part[k], 0.0), last)
                low = x if nearest else min(np.floor(x), max(last - 1, 0.0))
                starts[k], part[k] = starts[k] + stride * low, x - low
        for channel in range(channels):
            for k in range(count):
                if not (inside[k] or extend):
                    continue
                at = np.uint64(np.int64(starts[k]) + channel)
                if nearest:
                    result[i, j, k, channel] = flat[at]
                    continue
                x, y, z = parts[0, k], parts[1, k], parts[2, k]
                near = _between(_along(flat, at, deep, z), _along(flat, at + along, deep, z), y)
                at += across
                far = _between(_along(flat, at, deep, z), _along(flat, at + along, deep, z), y)
                result[i, j, k, channel] = _between(near, far, x)


@numba.njit(cache=True, fastmath=True, inline="always")
def _along(flat: Array, at: np.uint64, stride: np.uint64, fraction: float) -> float:
    return _between(flat[at], flat[at + stride], fraction)


@numba.njit(cache=True, fastmath=True, inline="always")
def _between(low: float, high: float, fraction: float) -> float:
    return (1 - fraction) * low + fraction * high


@numba.njit(cache=True, fastmath=True)
def _determinant(shifts: Array, edges: Array, result: Array) -> None:
    nx, ny, nz = result.shape
    m = np.empty((3, 3, nz))
    for row, column in np.ndindex(3, 3):
        m[row, column] = edges[row, column]
    for i, j in np.ndindex(nx, ny):
        i0, i1, j0, j1 = max(i - 1, 0), min(i + 1, nx - 1), max(j - 1, 0), min(j + 1, ny - 1)
        across, along = 1 / max(i1 - i0, 1), 1 / max(j1 - j0, 1)
        for c in range(shifts.shape[3]):
            x, y, z = edges[c]
            for k in range(nz):
                k0, k1 = max(k - 1, 0), min(k + 1, nz - 1)
                m[c, 0, k] = x + (shifts[i1, j, k, c] - shifts[i0, j, k, c]) * across
                m[c, 1, k] = y + (shifts[i, j1, k, c] - shifts[i, j0, k, c]) * along
                m[c, 2, k] = z + (shifts[i, j, k1, c] - shifts[i, j, k0, c]) * (
                    0.5 if k1 - k0 == 2 else 1.0
                )
        for k in range(nz):
            result[i, j, k] = (
                m[0, 0, k] * (m[1, 1, k] * m[2, 2, k] - m[1, 2, k] * m[2, 1, k])
                - m[0, 1, k] * (m[1, 0, k] * m[2, 2, k] - m[1, 2, k] * m[2, 0, k])
                + m[0, 2, k] * (m[1, 0, k] * m[2, 1, k] - m[1, 1, k] * m[2, 0, k])
            )
