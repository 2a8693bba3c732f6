"""Votes of registered atlases on each voxel's label."""

from __future__ import annotations

import itertools
from collections.abc import Iterable

import numba
import numpy as np
from scipy import ndimage

from femopt.runtime.arrays import Array

# In voxels: a patch's radius, how far an atlas is searched, and the width of its brightness.
_PATCH, _SEARCH, _BRIGHTNESS = 1, 1, 4
REACH = _PATCH + _SEARCH + 3 * _BRIGHTNESS
_POWER, _NOISE, _DECAY = 2.0, 4e-3, 0.6
_MOST_CANDIDATES = 8


class Votes:
    """For each voxel, the few `labels` that it has got votes for, and their `weights`."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.labels = np.zeros((*shape, _MOST_CANDIDATES), np.int32)
        self.weights = np.zeros(self.labels.shape, np.float32)

    def add(self, labels: Array, weights: Array) -> None:
        slots = (array.reshape(-1, _MOST_CANDIDATES) for array in (self.labels, self.weights))
        _add(labels.ravel(), weights.ravel(), *slots)

    def probabilities(self) -> Array:
        return self.weights / np.maximum(self.weights.sum(axis=-1, keepdims=True), 1e-30)

    def winners(self) -> Array:
        """Of equal ones the lowest, whatever the order of the atlases."""
        is_best = self.weights == self.weights.max(axis=-1, keepdims=True)
        return np.where(is_best, self.labels, np.iinfo(np.int32).max).min(axis=-1)


def by_majority(target: Array, atlases: Iterable[tuple[Array, Array]]) -> Votes:
    """An atlas is its intensities and its labels. Where these are -1, it has no data."""
    votes = Votes(target.shape)
    for _, labels in atlases:
        votes.add(labels, np.ones(labels.shape, np.float32))
    return votes


def by_similarity(target: Array, atlases: Iterable[tuple[Array, Array]]) -> Votes:
    """Each nearby voxel of each atlas votes, by a power of its patch's mean squared difference.

    The weights are those of Artaechevarria et al. (2009), and the search is Coupé et al.'s (2011).
    """
    votes = Votes(target.shape)
    for intensities, labels in atlases:
        matched = intensities + ndimage.gaussian_filter(
            target - intensities, _BRIGHTNESS, truncate=3
        )
        padded = [np.pad(array, _SEARCH, "edge") for array in (matched, labels)]
        for offset in itertools.product(range(2 * _SEARCH + 1), repeat=target.ndim):
            box = tuple(slice(o, o + n) for o, n in zip(offset, target.shape, strict=True))
            error = ndimage.uniform_filter((target - padded[0][box]) ** 2, 2 * _PATCH + 1)
            # In flat regions the map itself decides.
            steps = sum((o - _SEARCH) ** 2 for o in offset)
            weights = (1 + error / _NOISE) ** -_POWER * np.float32(_DECAY**steps)
            votes.add(padded[1][box], weights)
    return votes


@numba.njit(cache=True)
def _add(labels: Array, weights: Array, candidates: Array, totals: Array) -> None:
    """A new label takes the place of the weakest, if it outweighs that."""
    for n in range(len(labels)):
        if labels[n] < 0:
            continue
        weakest = 0
        for slot in range(totals.shape[1]):
            if candidates[n, slot] == labels[n] or totals[n, slot] == 0:
                candidates[n, slot] = labels[n]
                totals[n, slot] += weights[n]
                break
            if totals[n, slot] < totals[n, weakest]:
                weakest = slot
        else:
            if weights[n] > totals[n, weakest]:
                candidates[n, weakest], totals[n, weakest] = labels[n], weights[n]
