"""The maps that a velocity field generates, by following its trajectories."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numba
import numpy as np

from femopt.imaging.box import Box
from femopt.imaging.distribution import apply_across_ranks, fetch, local_range, restricted
from femopt.imaging.image import Grid
from femopt.imaging.interpolation.separable import Separable, gaussian_weights
from femopt.imaging.interpolation.simd import four, four_rows, mixed, store_four, trilinear_four
from femopt.runtime import parallel
from femopt.runtime.arrays import Array

# For each stage: how far it looks ahead along the stage before, and its weight.
_RK4 = np.array([[0, 1 / 6], [0.5, 1 / 3], [0.5, 1 / 3], [1, 1 / 6]])
_EULER = np.array([[0, 1.0]])
# Unsigned indices spare Numba its test for negative ones.
_ONE, _TWO, _FOUR = np.uint64(1), np.uint64(2), np.uint64(4)


@dataclass(frozen=True, eq=False)
class Velocity:
    """Values at the corners of a box's cells, linear between. All ranks call the methods.

    `own` is (intervals, dim, *nodes), with this rank's local range of the first axis of nodes. Each
    interval lasts an equal part of the unit time. A bounded box has its upper corners too.
    """

    own: Array
    box: Box

    @property
    def nodes(self) -> list[int]:
        return [len(axis) for axis in self.box.corner_axes()]

    def displacement(
        self, grid: Grid, end: Array, forward: bool, out: Array | None = None
    ) -> Array:
        """`end`(flow(x) - x) at the voxels x of a grid in the box, of shape (*grid, dim).

        Each rank chooses its grid. Flowing backward gives the pull-back map y, and forward its
        inverse. `out` is in single precision, with its axes in any order in memory.
        """
        reach, steps = self._travel_and_steps
        scales = (1 if forward else -1) / (self.box.spacing * len(self.own))
        field, corner = self._near(grid, reach, scales)
        field, end = field if forward else field[::-1], end * self.box.spacing
        return self._traced(field, steps, _RK4, grid, corner, end, out)

    def at_voxels(self, grid: Grid, end: Array) -> list[Array]:
        """`end` times each interval's velocity at the voxels of a grid in the box."""
        field, corner = self._near(grid, np.zeros(grid.dim), np.ones(grid.dim))
        # One step of Euler's method moves a point by the velocity there.
        return [self._traced(part[None], 1, _EULER, grid, corner, end) for part in field]

    def smoothed_near(self, points: Array, width: float) -> Velocity:
        """The velocity, blurred by `width` cells within a few cells of the points."""
        box, shape, own = self.box, np.array(self.nodes), local_range(self.nodes[0])
        first, *others = (gaussian_weights(n, width, box.periodic) for n in shape)
        blur = [first[own.start : own.stop], *others]
        (planes, *_), local = restricted(blur)
        nodes = np.rint(points / box.spacing).astype(int)
        nodes = nodes % shape if box.periodic else nodes.clip(0, shape - 1)
        nodes = nodes[np.isin(nodes[:, 0], planes)]
        marks = np.zeros((len(planes), *shape[1:]), np.float32)
        marks[(np.searchsorted(planes, nodes[:, 0]), *nodes.T[1:])] = 1
        blend = np.minimum(Separable(local)(marks) * 4 * (2.5 * width) ** box.dim, 1)
        if not box.periodic:
            for indices, count in zip(np.ix_(own, *map(range, shape[1:])), shape, strict=True):
                blend *= (indices > 0) & (indices < count - 1)
        return Velocity(self.own + blend * (apply_across_ranks(self.own, blur) - self.own), box)

    @cached_property
    def _travel_and_steps(self) -> tuple[Array, int]:
        """How many cells a point may travel along each axis, and the steps for an interval."""
        own, dim = local_range(self.nodes[0]), self.box.dim
        planes = np.arange(own.start, min(own.stop + 1, self.nodes[0]))
        values = fetch(self.own, self.nodes[0], [planes, *map(np.arange, self.nodes[1:])])
        reach, steepest = [], 2.0
        for part, spacing in zip(values.swapaxes(0, 1), self.box.spacing, strict=True):
            jump = max(np.abs(np.diff(part, axis=1 + axis)).max(initial=0) for axis in range(dim))
            reach.append(parallel.extremes(np.abs(part))[1] / spacing)
            steepest = max(steepest, parallel.extremes(np.array(jump))[1] / spacing)
        return np.array(reach), math.ceil(steepest / len(values))

    def _near(self, grid: Grid, reach: Array, scales: Array) -> tuple[Array, Array]:
        """The scaled nodes within `reach` cells of a grid, and the first one's index."""
        corners, nodes = grid.corners() / self.box.spacing, np.array(self.nodes)
        lower = np.floor(corners.min(axis=0) - reach).astype(int)
        upper = np.floor(corners.max(axis=0) + reach).astype(int) + 2
        if not self.box.periodic:
            lower = lower.clip(0, nodes - 2)
            upper = upper.clip(lower + 2, nodes)
        wanted = [np.arange(*ends) % n for *ends, n in zip(lower, upper, nodes, strict=True)]
        values = fetch(self.own, nodes[0], wanted)
        # Components fill the four lanes of a register.
        field = np.zeros((len(values), *values.shape[2:], 4), np.float32)
        for axis, scale in enumerate(scales.astype(np.float32)):
            field[..., axis] = scale * values[:, axis]
        return field, lower

    def _traced(
        self,
        field: Array,
        steps: int,
        scheme: Array,
        grid: Grid,
        corner: Array,
        end: Array,
        out: Array | None = None,
    ) -> Array:
        dim = self.box.dim
        result = np.empty((*grid.shape, dim), np.float32) if out is None else out
        if dim == 2:
            field = np.stack([field] * 2, axis=3)
        to_cells, back = np.zeros((4, 4)), np.zeros((dim, 3), np.float32)
        to_cells[:dim, [*range(dim), 3]] = grid.affine[:dim] / self.box.spacing[:, None]
        to_cells[:dim, 3] -= corner
        back[:, :dim] = end
        volume = result if dim == 3 else result[:, :, None]
        _trace(np.ascontiguousarray(field), steps, scheme, to_cells, back, volume)
        return result


@numba.njit(cache=True, fastmath=True)
def _trace(
    fields: Array, steps: int, scheme: Array, start: Array, end: Array, result: Array
) -> None:
    """Runge-Kutta steps, a line of voxels at a time."""
    count, (_, nx, ny, nz, _) = result.shape[2], fields.shape
    lines, numbers = np.zeros((6, 4 * count), np.float32), np.zeros((2, 4 * count), np.int32)
    origin, moved, rate, total = lines[0], lines[1], lines[2], lines[3]
    places, ends, cells, strides = lines[4], lines[5], numbers[0], numbers[1]
    for axis, (nodes, stride) in enumerate(((nx, 4 * ny * nz), (ny, 4 * nz), (nz, 4))):
        # Just short of the last node, so that a point there still has a cell.
        ends[axis::4], strides[axis::4] = (nodes - 1) * (1 - 2e-7), stride
    across, flat = start.T.astype(np.float32).ravel(), fields.ravel()
    row, plane, zero = 4 * nz, 4 * ny * nz, np.float32(0)
    for i, j in np.ndindex(result.shape[0], result.shape[1]):
        for k in range(count):
            index = np.float32(i), np.float32(j), np.float32(k), np.float32(1)
            store_four(origin, 4 * k, mixed(index, four_rows(across, 0, 4)))
        moved[:], total[:] = 0, 0
        for interval in range(len(fields)):
            first, last = np.uint64(0), np.uint64(4 * count)
            for stage in range(steps * len(scheme)):
                reach, weight = scheme[stage % len(scheme)]
                ahead, part = np.float32(reach / steps), np.float32(weight / steps)
                # Short loops vectorize, and do not wait for each other's loads.
                for n in range(first, last):
                    places[n] = min(max(origin[n] + moved[n] + ahead * rate[n], zero), ends[n])
                for n in range(first, last):
                    cell = np.int32(places[n])
                    cells[n], places[n] = cell * strides[n], places[n] - np.float32(cell)
                for n in range(first, last, _FOUR):
                    at = interval * nx * plane + cells[n] + cells[n + _ONE] + cells[n + _TWO]
                    corners = at, at + row, at + plane, at + plane + row
                    value = trilinear_four(
                        flat, corners, (places[n], places[n + _ONE], places[n + _TWO])
                    )
                    store_four(rate, n, value)
                    store_four(total, n, mixed((np.float32(1), part), (four(total, n), value)))
                if stage == 0:
                    first, last = _moving(rate)
                if (stage + 1) % len(scheme) == 0:
                    for n in range(first, last):
                        moved[n] = total[n]
        for axis in range(result.shape[3]):
            x, y, z = end[axis]
            for k in range(count):
                result[i, j, k, axis] = (
                    x * moved[4 * k] + y * moved[4 * k + 1] + z * moved[4 * k + 2]
                )


@numba.njit(cache=True)
def _moving(rates: Array) -> tuple[np.uint64, np.uint64]:
    """The part of a line outside which the velocity is zero, so that the points stay put."""
    first, last = 0, len(rates)
    while first < last and rates[first] == 0:
        first += 1
    while first < last and rates[last - 1] == 0:
        last -= 1
    return np.uint64(first // 4 * 4), np.uint64(-(-last // 4) * 4)
