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
        room = np.maximum(-self.lower, upper).max(axis=(0, 1, 2))
        own, other = (a.reshape((1, *a.shape)[-4:]) for a in (own, other))
        padded = np.pad(other, [*((r, r) for r in room), (0, 0)])
        rows = (a.reshape(*a.shape[:2], -1) for a in (own, padded))
        block = np.array([1, *[BLOCK] * self.dim][-3:])
        _correlate(*rows, block, self.lower + room, self.counts, self.starts, self.values)
        for axis in range(3 - self.dim, 3):
            self.values = _blended(self.values, self.lower, self.counts, self.starts, axis, blend)

    def best(self, wanted: Array, coupling: float) -> Array:
        """Each block's shift with the most gain less `coupling` |shift - wanted|²."""
        targets = np.zeros(self.lower.shape, np.float32)
        targets[..., -self.dim :] = wanted
        _choose(self.values, self.lower, self.counts, self.starts, np.float32(coupling), targets)
        return targets[..., -self.dim :].reshape(*self.shape, self.dim)


@numba.njit(cache=True, fastmath=True)
def _correlate(
    own: Array, other: Array, block: Array, lower: Array, counts: Array, starts: Array, gains: Array
) -> None:
    """Rows hold the last axis of space with its components."""
    length = own.shape[2] // starts.shape[2]
    components, lines = length // block[2], block[0] * block[1]
    patch = np.empty(lines * length, np.float32)
    strip = np.empty((counts[..., 2].max() + block[2]) * lines * components, np.float32)
    layer = lines * components
    for i, j, k in np.ndindex(starts.shape):
        _gather(own, i * block[0], j * block[1], k * block[2], block, block[2], components, patch)
        if not patch.any():
            continue
        patch /= lines * block[2]
        (x, y, z), (across, along, deep) = lower[i, j, k], counts[i, j, k]
        place = starts[i, j, k]
        for dx, dy in np.ndindex(across, along):
            p, q = i * block[0] + x + dx, j * block[1] + y + dy
            _gather(other, p, q, k * block[2] + z, block, deep + block[2] - 1, components, strip)
            for dz in range(deep):
                window, total = strip[dz * layer :], np.float32(0)
                for n in range(len(patch)):
                    total += patch[n] * window[n]
                gains[place] = total
                place += 1


@numba.njit(cache=True, fastmath=True, inline="always")
def _gather(
    rows: Array, x: int, y: int, z: int, block: Array, depth: int, components: int, strip: Array
) -> None:
    """Copy a column of blocks with its long axis first, so that each block in it is contiguous."""
    layer = block[0] * block[1] * components
    for a in range(block[0]):
        for b in range(block[1]):
            row, offset = rows[x + a, y + b], (a * block[1] + b) * components
            for c in range(depth):
                source, target = np.uint64((z + c) * components), np.uint64(c * layer + offset)
                for n in range(np.uint64(components)):
                    strip[target + n] = row[source + n]


@numba.njit(cache=True, fastmath=True)
def _blended(
    gains: Array, lower: Array, counts: Array, starts: Array, axis: int, blend: float
) -> Array:
    """Along one axis of blocks. A shift that the neighbor did not try gains it nothing."""
    share = np.float32(blend / (1 + 2 * blend))
    result = gains * np.float32(1 / (1 + 2 * blend))
    for own in np.ndindex(starts.shape):
        for side in (-1, 1):
            if not 0 <= own[axis] + side < starts.shape[axis]:
                continue
            other = (
                own[0] + side * (axis == 0),
                own[1] + side * (axis == 1),
                own[2] + side * (axis == 2),
            )
            (x, y, z), (nx, ny, nz) = lower[own], counts[own]
            (p, q, r), (mx, my, mz) = lower[other], counts[other]
            first, depth = max(z, r), min(z + nz, r + mz) - max(z, r)
            for a in range(max(x, p), min(x + nx, p + mx)):
                for b in range(max(y, q), min(y + ny, q + my)):
                    target = starts[own] + ((a - x) * ny + b - y) * nz + first - z
                    source = starts[other] + ((a - p) * my + b - q) * mz + first - r
                    for n in range(depth):
                        result[np.uint64(target + n)] += share * gains[np.uint64(source + n)]
    return result


@numba.njit(cache=True, fastmath=True)
def _choose(
    gains: Array, lower: Array, counts: Array, starts: Array, coupling: float, shifts: Array
) -> None:
    """Replace the wanted `shifts` by the chosen ones."""
    for block in np.ndindex(starts.shape):
        (x, y, z), (nx, ny, nz) = lower[block], counts[block]
        u, v, w = shifts[block]
        most, chosen = np.float32(-1e30), (0, 0, 0)
        for a in range(nx):
            for b in range(ny):
                price = coupling * np.float32((x + a - u) ** 2 + (y + b - v) ** 2)
                line = gains[starts[block] + (a * ny + b) * nz :]
                for c in range(nz):
                    if line[c] - price > most:
                        net = line[c] - price - coupling * np.float32(z + c - w) ** 2
                        if net > most:
                            most, chosen = net, (x + a, y + b, z + c)
        shifts[block] = chosen
