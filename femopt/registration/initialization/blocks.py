"""Block matching: every block of one array of features tries a box of shifts in another."""

from __future__ import annotations

import numba
import numpy as np

from femopt.runtime.arrays import Array

BLOCK = 3
"""The blocks' width in voxels."""


class Gains:
    """For each block and shift, the mean product of the features, blended with the neighbors'.

    Features have their components last. `lower` and `upper`, (*blocks, dim), are each block's
    first and last shifts in voxels, and `blend` is the weight of an adjacent block.
    """

    def __init__(self, own: Array, other: Array, lower: Array, upper: Array, blend: float) -> None:
        self.shape, self.dim = lower.shape[:-1], lower.shape[-1]
        # A plane becomes a volume with one layer, so that one kernel serves both.
        self.lower, upper = (
            np.pad(a.reshape((1, *a.shape)[-4:]), [(0, 0)] * 3 + [(3 - self.dim, 0)]).astype(int)
            for a in (lower, upper)
        )
        self.counts = upper + 1 - self.lower
        sizes = self.counts.prod(axis=-1)
        self.starts = (np.cumsum(sizes) - sizes.ravel()).reshape(sizes.shape)
        self.values = np.zeros(sizes.sum(), np.float32)
        room = np.maximum(-self.lower, upper).max(axis=(0, 1, 2), initial=0)
        own, other = (a.reshape((1, *a.shape)[-4:]) for a in (own, other))
        padded = np.pad(other, [*((r, r) for r in room), (0, 0)])
        rows = (a.reshape(*a.shape[:2], -1) for a in (own, padded))
        block = np.array([1, *[BLOCK] * self.dim][-3:])
        _correlate(*rows, block, self.lower + room, self.counts, self.starts, self.values)
        for axis in range(3 - self.dim, 3):
            _blend(self.values, self.lower, self.counts, self.starts, axis, blend)
        self.peaks = np.maximum.reduceat(self.values, self.starts.ravel()).reshape(sizes.shape)

    def best(self, wanted: Array, coupling: float) -> Array:
        """Each block's shift with the most gain less `coupling` |shift - wanted|²."""
        targets = np.zeros(self.lower.shape, np.float32)
        targets[..., -self.dim :] = wanted
        _choose(
            self.values,
            self.peaks,
            self.lower,
            self.counts,
            self.starts,
            np.float32(coupling),
            targets,
        )
        return targets[..., -self.dim :].reshape(*self.shape, self.dim)


@numba.njit(cache=True, fastmath=True)
def _correlate(
    own: Array, other: Array, block: Array, lower: Array, counts: Array, starts: Array, gains: Array
) -> None:
    """Rows hold the last axis of space with its components.

    Each column of `other` is laid out once, for all the blocks that reach it.
    """
    components = own.shape[2] // (starts.shape[2] * block[2])
    layer, depth = block[0] * block[1] * components, other.shape[2] // components
    patches = np.empty((*starts.shape, block[2] * layer), np.float32)
    is_flat = np.empty(starts.shape, np.bool_)
    for i, j in np.ndindex(starts.shape[:2]):
        _gather(own, i * block[0], j * block[1], block, components, patches[i, j].ravel())
        for k in range(starts.shape[2]):
            is_flat[i, j, k] = not patches[i, j, k].any()
    patches /= block.prod()
    reach = (lower + counts).max()
    strip = np.zeros((depth + 3) * layer, np.float32)
    for p, q in np.ndindex(len(other) + 1 - block[0], other.shape[1] + 1 - block[1]):
        _gather(other, p, q, block, components, strip)
        if not strip.any():
            continue
        for i in range(max((p - reach) // block[0], 0), min(p // block[0] + 1, len(starts))):
            for j in range(max((q - reach) // block[1], 0), min(q // block[1] + 1, len(starts[0]))):
                for k in range(starts.shape[2]):
                    dx = p - i * block[0] - lower[i, j, k, 0]
                    dy = q - j * block[1] - lower[i, j, k, 1]
                    across, along, deep = counts[i, j, k, 0], counts[i, j, k, 1], counts[i, j, k, 2]
                    if 0 <= dx < across and 0 <= dy < along and not is_flat[i, j, k]:
                        place = starts[i, j, k] + (dx * along + dy) * deep
                        first = (k * block[2] + lower[i, j, k, 2]) * layer
                        _slide(patches[i, j, k], strip, first, layer, gains[place : place + deep])


@numba.njit(cache=True, fastmath=True, inline="always")
def _slide(patch: Array, strip: Array, first: int, layer: int, gains: Array) -> None:
    """The patch's products with the strip, four shifts at a time to spare loads."""
    for shift in range(0, len(gains), 4):
        a = b = c = d = np.float32(0)
        at, step = np.uint64(first + shift * layer), np.uint64(layer)
        for n in range(np.uint64(len(patch))):
            a += patch[n] * strip[at + n]
            b += patch[n] * strip[at + step + n]
            c += patch[n] * strip[at + step + step + n]
            d += patch[n] * strip[at + step + step + step + n]
        for n, total in enumerate((a, b, c, d)):
            if shift + n < len(gains):
                gains[shift + n] = total


@numba.njit(cache=True, fastmath=True)
def _gather(rows: Array, x: int, y: int, block: Array, components: int, strip: Array) -> None:
    """Copy a column of blocks with its long axis first, so that each block in it is contiguous."""
    layer = block[0] * block[1] * components
    for a in range(block[0]):
        for b in range(block[1]):
            row, offset = rows[x + a, y + b], (a * block[1] + b) * components
            for c in range(len(row) // components):
                source, target = np.uint64(c * components), np.uint64(c * layer + offset)
                for n in range(np.uint64(components)):
                    strip[target + n] = row[source + n]


@numba.njit(cache=True, fastmath=True)
def _blend(
    gains: Array, lower: Array, counts: Array, starts: Array, axis: int, blend: float
) -> None:
    """Along one axis of blocks. A shift that the neighbor did not try gains it nothing."""
    own_fraction, fraction = np.float32(1 / (1 + 2 * blend)), np.float32(blend / (1 + 2 * blend))
    most = (counts[..., 0] * counts[..., 1] * counts[..., 2]).max()
    # What the block before and this one held, so that the gains need no copy.
    earlier, present = np.zeros(most, np.float32), np.zeros(most, np.float32)
    step = np.int64(axis == 0), np.int64(axis == 1), np.int64(axis == 2)
    for first in np.ndindex(starts.shape):
        for place in range(starts.shape[axis] if first[axis] == 0 else 0):
            own = first[0] + place * step[0], first[1] + place * step[1], first[2] + place * step[2]
            values = gains[starts[own] :]
            earlier, present = present, earlier
            for n in range(counts[own].prod()):
                present[n] = values[n]
                values[n] *= own_fraction
            for side in (-1, 1):
                if 0 <= place + side < starts.shape[axis]:
                    at = own[0] + side * step[0], own[1] + side * step[1], own[2] + side * step[2]
                    theirs = earlier if side < 0 else gains[starts[at] :]
                    _add(values, lower[own], counts[own], theirs, lower[at], counts[at], fraction)


@numba.njit(cache=True, fastmath=True)
def _add(
    own: Array,
    lower: Array,
    counts: Array,
    other: Array,
    start: Array,
    sizes: Array,
    fraction: float,
) -> None:
    """A fraction of another block's gains, for the shifts that both have."""
    (x, y, z), (nx, ny, nz), (p, q, r), (mx, my, mz) = lower, counts, start, sizes
    if (x, y, z, nx, ny, nz) == (p, q, r, mx, my, mz):
        for n in range(nx * ny * nz):
            own[n] += fraction * other[n]
        return
    first, depth = max(z, r), min(z + nz, r + mz) - max(z, r)
    for a in range(max(x, p), min(x + nx, p + mx)):
        for b in range(max(y, q), min(y + ny, q + my)):
            target = ((a - x) * ny + b - y) * nz + first - z
            source = ((a - p) * my + b - q) * mz + first - r
            for n in range(depth):
                own[np.uint64(target + n)] += fraction * other[np.uint64(source + n)]


@numba.njit(cache=True, fastmath=True)
def _choose(
    gains: Array,
    peaks: Array,
    lower: Array,
    counts: Array,
    starts: Array,
    coupling: float,
    shifts: Array,
) -> None:
    """Replace the wanted `shifts` by the chosen ones."""
    for block in np.ndindex(starts.shape):
        (x, y, z), (nx, ny, nz) = lower[block], counts[block]
        u, v, w = shifts[block]
        # The wanted shift sets a standard that most others cannot reach.
        a, b, c = _nearest(u - x, nx), _nearest(v - y, ny), _nearest(w - z, nz)
        miss = np.float32((x + a - u) ** 2 + (y + b - v) ** 2 + (z + c - w) ** 2)
        most = gains[starts[block] + (a * ny + b) * nz + c] - coupling * miss - np.float32(1e-5)
        chosen = x + a, y + b, z + c
        for a in range(nx):
            for b in range(ny):
                price = coupling * np.float32((x + a - u) ** 2 + (y + b - v) ** 2)
                if peaks[block] - price <= most:
                    continue
                line = gains[starts[block] + (a * ny + b) * nz :]
                for c in range(nz):
                    if line[c] - price > most:
                        net = line[c] - price - coupling * np.float32(z + c - w) ** 2
                        if net > most:
                            most, chosen = net, (x + a, y + b, z + c)
        shifts[block] = chosen


@numba.njit(cache=True, inline="always")
def _nearest(place: float, count: int) -> int:
    return min(max(int(place + 0.5), 0), count - 1)
