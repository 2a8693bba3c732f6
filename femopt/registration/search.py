"""The global search for large motion, which gives a descent its start.

Each block of the fixed image tries every displacement within a reach, by contrast-free
descriptors. The choices are then coupled to their neighbors' ever more strongly, as in ConvexAdam
(Siebert et al., 2021). A second search, from the moving image, tells which choices to trust.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import partial

import numba
import numpy as np
from scipy import ndimage

from femopt import parallel
from femopt.arrays import Array
from femopt.imaging.descriptors import self_similarity
from femopt.imaging.image import Grid, Image
from femopt.imaging.resampling import sample
from femopt.imaging.separable import Separable, gaussian_weights, lagrange_weights
from femopt.registration.scans import Scan

import os
def _env(n, d): return type(d)(os.environ.get(n, d))

# The search's voxels in the box around the object, and how many of them it reaches to each side.
_VOXELS, _REACH = {2: 64**2, 3: _env("SV", 44)**3}, {2: 14, 3: _env("SR", 8)}
_BLOCK = _env("SB", 3)
_COUPLINGS = tuple(_env("SC", 1.0) * c for c in (0.0003, 0.001, 0.003, 0.01, 0.03, 0.1))


@dataclass(frozen=True, eq=False)
class Motion:
    """Displacements in mm at the blocks' centers, from the fixed image and from the moving one.

    `informed` are the blocks with structure, and `trusted` those of them for which the search back
    returns to the block. `step` is the search's voxel in mm.
    """

    forward: Image
    backward: Image
    informed: Array
    trusted: Array
    step: float


def search_step(fixed: Scan) -> float:
    """The search's voxel, in mm. It is never finer than the image's."""
    return max(fixed.step_for(_VOXELS[fixed.grid.dim]), float(fixed.grid.spacing.min()))


def find_motion(fixed: Scan, moving: Scan, step: float | None = None) -> Motion:
    """Search two scans that share world coordinates. All ranks call this."""
    step = step or search_step(fixed)
    # Descriptors come from voxels of half the width, so that they see small vessels and folds.
    fine = max(step / 2, float(fixed.grid.spacing.min()))
    fixed = fixed.sketch(fine, margin=round(_REACH[fixed.grid.dim] / 2 * step / fine))
    scans = fixed, moving.sketch(fine).on(fixed.grid)
    counts = np.maximum(np.round(fixed.grid.spacing * fixed.grid.shape / step / _BLOCK), 1)
    blocks = _regridded(fixed.grid, counts.astype(int))
    voxels = _regridded(fixed.grid, _BLOCK * counts.astype(int))
    features = parallel.shared_out([partial(_features, scan, voxels) for scan in scans])
    there, back = parallel.shared_out(
        [partial(_choices, *features), partial(_choices, *features[::-1])]
    )
    forward, backward = (Image(shifts @ voxels.affine[:-1, :-1].T, blocks) for shifts, _ in (there, back))
    trusted = []
    for one, other, (_, weight) in ((forward, backward, there), (backward, forward, back)):
        miss = one.array + sample(other, blocks.points() + one.array, outside="nearest")
        trusted.append((np.linalg.norm(miss, axis=-1) < _env("ST", 1.5) * step) & (weight > 0.2))
    return Motion(
        forward.with_array(_filled(forward.array, trusted[0])),
        backward.with_array(_filled(backward.array, trusted[1])),
        there[1] > 0.2,
        trusted[0],
        step,
    )


def _regridded(grid: Grid, shape: Array) -> Grid:
    ratios = grid.shape / shape
    scaling = np.diag([*ratios, 1.0])
    scaling[:-1, -1] = (ratios - 1) / 2
    return Grid(tuple(shape.tolist()), grid.affine @ scaling)


def _features(scan: Scan, voxels: Grid) -> Array:
    """Descriptors on the search's voxels, components last.

    Their mean is zero, and they vanish where the scan is flat or unknown. So a block gains as
    little from a wrong match as from none, and a missing part repels nothing.
    """
    features = np.concatenate([self_similarity(c, context=bool(_env("SX", 1))) for c in scan.channels])
    if scan.known is not None:
        features *= scan.known
    strength = np.sqrt(np.einsum("i...,i...->...", features, features))
    mean = features.reshape(len(features), -1).sum(axis=1) / max(strength.sum(), 1e-9)
    features -= mean.reshape(-1, *[1] * strength.ndim) * strength
    pooling = []
    for count, fewer in zip(scan.grid.shape, voxels.shape, strict=True):
        centers = (np.arange(fewer) + 0.5) * count / fewer - 0.5
        blur = gaussian_weights(count, 0.3 * max((count / fewer) ** 2 - 1, 0) ** 0.5, False)
        pooling.append(lagrange_weights(centers, count - 1) @ blur)
    features = np.moveaxis(Separable(pooling)(features), 0, -1)
    energy = np.einsum("...i,...i->...", features, features)
    typical = np.sqrt(np.square(energy).sum() / max(energy.sum(), 1e-9)) or 1.0
    return np.ascontiguousarray(features / typical, np.float32)


def _choices(own: Array, other: Array) -> tuple[Array, Array]:
    """Each block's displacement in voxels, and how much structure it has, about 1 at most."""
    dim = own.ndim - 1
    shape = tuple(n // _BLOCK for n in own.shape[:dim])
    reach = np.array([0, *[min(_REACH[dim], n // 2) for n in own.shape[:dim]]][-3:])
    own, other = (a.reshape((1, *a.shape)[-4:]) for a in (own, other))
    shifts = np.array(list(itertools.product(*(range(-r, r + 1) for r in reach))), np.float32)
    block = np.array([1, *[_BLOCK] * dim][-3:])
    gains = np.zeros((*(1, *shape)[-3:], len(shifts)), np.float32)
    padded = np.pad(other, [*((r, r) for r in reach), (0, 0)])
    _correlate(own.reshape(*own.shape[:2], -1), padded.reshape(*padded.shape[:2], -1), block, reach, gains)
    pooling = Separable([gaussian_weights(n, _env("SP", 0.7), periodic=False) for n in shape])
    gains = Separable([*pooling.matrices, _identity(len(shifts))])(gains.reshape(*shape, -1))
    gains, shifts = gains.reshape(-1, len(shifts)), shifts[:, -dim:]
    energy = np.square(own).sum(axis=-1).reshape([n for count in shape for n in (count, _BLOCK)])
    weight = energy.mean(axis=tuple(range(1, 2 * dim, 2)))

    smooth = np.zeros((*shape, dim), np.float32)
    for coupling in _COUPLINGS:
        chosen = shifts[_best(gains, np.ascontiguousarray(shifts.T), smooth.reshape(-1, dim), coupling)]
        chosen = chosen.reshape(*shape, dim)
        smooth = _averaged(chosen, weight, _env("SS", 1.0))
    return _averaged(chosen, weight, 0.5), weight


def _identity(count: int) -> Array:
    from scipy import sparse

    return sparse.eye_array(count)


def _averaged(field: Array, weight: Array, width: float) -> Array:
    blur = partial(ndimage.gaussian_filter, sigma=width, mode="constant", axes=range(weight.ndim))
    total = blur(weight.astype(np.float32)) + 1e-3
    return (blur(field * weight[..., None]) / total[..., None]).astype(np.float32)


def _filled(field: Array, trusted: Array) -> Array:
    """The trusted displacements, continued smoothly; far from all of them, none."""
    filled = np.zeros_like(field)
    for width in (4.0, 2.0, 1.0, 0.5):
        blur = partial(ndimage.gaussian_filter, sigma=width, mode="constant", axes=range(trusted.ndim))
        weight = blur(trusted.astype(np.float32))[..., None]
        filled = (blur(field * trusted[..., None]) + 0.05 * filled) / (weight + 0.05)
    return filled


@numba.njit(cache=True, fastmath=True)
def _correlate(own: Array, other: Array, block: Array, reach: Array, gains: Array) -> None:
    """The mean product of a block's descriptors with those at each shift. Rows hold components."""
    length = own.shape[2] // gains.shape[2]
    components, scale = length // block[2], np.float32(1 / (block[0] * block[1] * block[2]))
    for i, j, k in np.ndindex(gains.shape[:3]):
        totals = gains[i, j, k]
        for a, b in np.ndindex(block[0], block[1]):
            x, y = i * block[0] + a, j * block[1] + b
            row = own[x, y, k * length : (k + 1) * length] * scale
            if not row.any():
                continue
            shift = 0
            for dx, dy in np.ndindex(2 * reach[0] + 1, 2 * reach[1] + 1):
                line = other[x + dx, y + dy]
                for dz in range(2 * reach[2] + 1):
                    first, total = np.uint32(k * length + dz * components), np.float32(0)
                    for n in range(np.uint32(length)):
                        total += row[n] * line[first + n]
                    totals[shift] += total
                    shift += 1


@numba.njit(cache=True, fastmath=True)
def _best(gains: Array, shifts: Array, smooth: Array, coupling: float) -> Array:
    """For each block, the shift with the most gain less `coupling` |shift - smooth|²."""
    best, net = np.empty(len(gains), np.int64), np.empty(gains.shape[1], np.float32)
    weight = np.float32(coupling)
    for block in range(len(gains)):
        net[:] = gains[block]
        for axis in range(len(shifts)):
            for n in range(len(net)):
                net[n] -= weight * (shifts[axis, n] - smooth[block, axis]) ** 2
        best[block] = net.argmax()
    return best
