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
    low, high, part = np.zeros(3, np.int64), np.zeros(3, np.int64), np.zeros(3)
    for i, j, k in np.ndindex(*shifts.shape[:3]):
        inside = True
        for axis in range(3):
            x = (
                placement[axis, 0] * i
                + placement[axis, 1] * j
                + placement[axis, 2] * k
                + placement[axis, 3]
            )
            for component in range(shifts.shape[3]):
                x += linear[axis, component] * shifts[i, j, k, component]
            last = source.shape[axis] - 1
            inside &= -0.5 <= x < last + 0.5
            x = min(max(np.floor(x + 0.5) if nearest else x, 0), last)
            low[axis] = int(x)
            high[axis], part[axis] = min(low[axis] + 1, last), x - low[axis]
        if not (inside or extend):
            continue
        for channel in range(source.shape[3]):
            value = 0.0
            for p, across in ((low[0], 1 - part[0]), (high[0], part[0])):
                for q, along in ((low[1], 1 - part[1]), (high[1], part[1])):
                    line = (1 - part[2]) * source[p, q, low[2], channel] + part[2] * source[
                        p, q, high[2], channel
                    ]
                    value += across * along * line
            result[i, j, k, channel] = value


@numba.njit(cache=True, fastmath=True)
def _determinant(shifts: Array, edges: Array, result: Array) -> None:
    m = edges.copy()
    for i, j, k in np.ndindex(*result.shape):
        i0, j0, k0 = max(i - 1, 0), max(j - 1, 0), max(k - 1, 0)
        i1, j1 = min(i + 1, shifts.shape[0] - 1), min(j + 1, shifts.shape[1] - 1)
        k1 = min(k + 1, shifts.shape[2] - 1)
        for c in range(shifts.shape[3]):
            m[c, 0] = edges[c, 0] + (shifts[i1, j, k, c] - shifts[i0, j, k, c]) / (i1 - i0)
            m[c, 1] = edges[c, 1] + (shifts[i, j1, k, c] - shifts[i, j0, k, c]) / max(j1 - j0, 1)
            m[c, 2] = edges[c, 2] + (shifts[i, j, k1, c] - shifts[i, j, k0, c]) / max(k1 - k0, 1)
        result[i, j, k] = (
            m[0, 0] * (m[1, 1] * m[2, 2] - m[1, 2] * m[2, 1])
            - m[0, 1] * (m[1, 0] * m[2, 2] - m[1, 2] * m[2, 0])
            + m[0, 2] * (m[1, 0] * m[2, 1] - m[1, 1] * m[2, 0])
        )
