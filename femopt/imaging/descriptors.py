"""Self-similarity: how a patch resembles its neighbors, which does not depend on the contrast.

After MIND and its self-similarity context (Heinrich et al., 2012 and 2013).
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from femopt.runtime.arrays import Array
from femopt.imaging.separable import Separable, gaussian_weights

# For intensities in [0, 1]: patches that differ by less are noise, and their descriptor fades.
_FLAT = 0.01**2
# In voxels, of a Gaussian that is cut off after one.
_PATCH_WIDTH = 1.5


def self_similarity(
    array: Array, steps: Sequence[int] | None = None, context: bool = False
) -> Array:
    """The descriptor, components first. Its components add up to zero, and vanish in flat regions.

    A voxel's patch is compared with those `steps` voxels away along each axis. With `context`,
    these neighbors are compared with each other, which takes twice the components in 3D.
    The result reads `steps` + 1 voxels to each side.
    """
    steps = steps or [1] * array.ndim
    padded = np.pad(array, [(step, step) for step in steps], "edge")

    def neighbor(axis: int, sign: int) -> Array:
        starts = [step * (1 + sign * (a == axis)) for a, step in enumerate(steps)]
        return padded[tuple(slice(s, s + n) for s, n in zip(starts, array.shape, strict=True))]

    around = list(itertools.product(range(array.ndim), (-1, 1)))
    pairs = [(array, neighbor(*one)) for one in around]
    if context:
        across = itertools.combinations(around, 2)
        diagonal = [(neighbor(*a), neighbor(*b)) for a, b in across if a[0] != b[0]]
        pairs = diagonal if array.ndim == 3 else pairs + diagonal
    values = np.empty((len(pairs), *array.shape), array.dtype)
    for value, (one, other) in zip(values, pairs, strict=True):
        np.subtract(one, other, value)
    patch = [gaussian_weights(n, _PATCH_WIDTH, periodic=False, radius=1) for n in array.shape]
    values = Separable(patch)(np.square(values, values))
    values /= -(values.mean(axis=0) + array.dtype.type(_FLAT))
    np.exp(values, values)
    values -= values.mean(axis=0)
    return values
