"""The maps that a velocity field generates, by following its trajectories."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np

from femopt import parallel
from femopt.arrays import Array
from femopt.imaging.box import Box, share
from femopt.imaging.separable import Separable, gaussian_weights


@dataclass(frozen=True, eq=False)
class Velocity:
    """Values of shape (intervals, dim, *nodes) at the corners of a box's cells, linear between.

    Each interval lasts an equal part of the unit time. A bounded box has its upper corners too.
    """

    values: Array
    box: Box

    def displacement(
        self, shape: tuple[int, ...], start: Array, end: Array, forward: bool
    ) -> Array:
        """`end`(flow(`start` i) - `start` i) for every voxel index i, of shape (*shape, dim).

        `start` is the affine from an index to the box, and `end` a linear map. Flowing backward
        gives the pull-back map y, and forward its inverse.
        """
        values = self.values if forward else -self.values[::-1]
        cells = np.moveaxis(values, 1, -1) / self.box.spacing
        steepest = max(
            float(np.abs(np.diff(cells, axis=axis + 1)).max()) for axis in range(self.box.dim)
        )
        steps = math.ceil(max(steepest, 2) / len(values))
        return self._traced(cells / len(values), steps, shape, start, end * self.box.spacing)

    def smoothed_near(self, points: Array, width: float) -> Velocity:
        """The velocity, blurred by `width` cells within a few cells of the points."""
        box, shape = self.box, self.values.shape[2:]
        blur = Separable([gaussian_weights(n, width, box.periodic) for n in shape])
        nodes = np.rint(points / box.spacing).astype(int)
        marks = np.zeros(shape, np.float32)
        marks[tuple((nodes % shape if box.periodic else nodes.clip(0, np.array(shape) - 1)).T)] = 1
        blend = np.minimum(blur(marks) * 4 * (2.5 * width) ** box.dim, 1)
        if not box.periodic:
            blend = np.pad(blend[(slice(1, -1),) * box.dim], 1)
        return Velocity(self.values + blend * (blur(self.values) - self.values), box)

    def at_voxels(self, shape: tuple[int, ...], start: Array, end: Array) -> list[Array]:
        """`end` times each interval's velocity at the voxels."""
        return [
            self._traced(np.moveaxis(v, 0, -1)[None], 0, shape, start, end) for v in self.values
        ]

    def _traced(
        self, field: Array, steps: int, shape: tuple[int, ...], start: Array, end: Array
    ) -> Array:
        dim = self.box.dim
        if self.box.periodic:
            field = np.pad(field, [(0, 0), *[(0, 1)] * dim, (0, 0)], "wrap")
        if dim == 2:
            field = np.stack([np.pad(field, [(0, 0)] * 3 + [(0, 1)])] * 2, axis=3)
        to_cells, back = np.zeros((3, 4)), np.zeros((dim, 3))
        to_cells[:dim, [*range(dim), 3]] = start[:dim] / self.box.spacing[:, None]
        back[:, :dim] = end
        planes = share(shape[0])
        own = np.empty((len(planes), *(*shape[1:], 1)[:2], dim), np.float32)
        field = np.ascontiguousarray(field, np.float32)
        _trace(field, self.box.periodic, steps, to_cells, back, planes.start, own)
        return parallel.joined(own).reshape(*shape, dim)


@numba.njit(cache=True, fastmath=True, inline="always")
def _cell(x: Any, nodes: int, periodic: bool) -> tuple[Any, Any]:
    last = np.float32(nodes - 1)
    if periodic and not 0 <= x <= last:
        x -= np.floor(x / last) * last
    x = min(max(x, np.float32(0)), last)
    cell = min(np.int32(x), np.int32(nodes - 2))
    return np.uint32(cell), x - np.float32(cell)


@numba.njit(cache=True, fastmath=True)
def _sample(field: Array, periodic: bool, points: Array, values: Array) -> None:
    one, flat = np.float32(1), field.ravel()
    row = np.uint32(3 * field.shape[2])
    plane = np.uint32(row * field.shape[1])
    for n in range(points.shape[1]):
        i, x = _cell(points[0, n], field.shape[0], periodic)
        j, y = _cell(points[1, n], field.shape[1], periodic)
        k, z = _cell(points[2, n], field.shape[2], periodic)
        u, v, w = np.float32(0), np.float32(0), np.float32(0)
        for a in range(2):
            for b in range(2):
                at = (i + a) * plane + (j + b) * row + 3 * k
                weight = (x if a else one - x) * (y if b else one - y)
                low, high = weight * (one - z), weight * z
                u += low * flat[np.uint32(at)] + high * flat[np.uint32(at + 3)]
                v += low * flat[np.uint32(at + 1)] + high * flat[np.uint32(at + 4)]
                w += low * flat[np.uint32(at + 2)] + high * flat[np.uint32(at + 5)]
        values[0, n], values[1, n], values[2, n] = u, v, w


@numba.njit(cache=True, fastmath=True)
def _trace(
    fields: Array, periodic: bool, steps: int, start: Array, end: Array, first: int, result: Array
) -> None:
    """Classical Runge-Kutta, a line of voxels at a time. With no steps, the field itself."""
    count = result.shape[2]
    origin, moved, stage, slope, total = np.zeros((5, 3, count), np.float32)
    for i, j in np.ndindex(result.shape[0], result.shape[1]):
        for axis, k in np.ndindex(3, count):
            origin[axis, k] = (
                start[axis, 0] * (first + i)
                + start[axis, 1] * j
                + start[axis, 2] * k
                + start[axis, 3]
            )
            moved[axis, k], slope[axis, k] = 0, 0
        if steps == 0:
            _sample(fields[0], periodic, origin, moved)
        for step in range(len(fields) * steps):
            total[:] = 0
            for reach, weight in ((0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0)):
                ahead, part = np.float32(reach / steps), np.float32(weight / (6 * steps))
                for axis in range(3):
                    for k in range(count):
                        stage[axis, k] = origin[axis, k] + moved[axis, k] + ahead * slope[axis, k]
                _sample(fields[step // steps], periodic, stage, slope)
                for axis in range(3):
                    for k in range(count):
                        total[axis, k] += part * slope[axis, k]
            moved += total
        for k, axis in np.ndindex(count, result.shape[3]):
            result[i, j, k, axis] = (
                end[axis, 0] * moved[0, k] + end[axis, 1] * moved[1, k] + end[axis, 2] * moved[2, k]
            )
