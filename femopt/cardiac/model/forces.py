"""The forces on the heart in a few unknowns a frame, and their smoothness in space and time."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from femopt.meshing.layers import MUSCLE
from femopt.meshing.mesh import Mesh
from femopt.runtime.arrays import Array

# Sizes that cost about as much as a tension of 1, which shortens the fibers by a fifth or so.
_PRESSURE, _SHIFT, _ROTATION = 0.3, 10.0, 0.15
_ACROSS_SLICES = 0.05
_ROUGHNESS, _HASTE = 4.0, 4.0


@dataclass(frozen=True, eq=False)
class Patches:
    """Gaussians around `centers` in the muscle, whose `weights` add up to 1 at each vertex."""

    centers: Array
    weights: Array
    laplacian: Array

    @staticmethod
    def on(mesh: Mesh, patch: float) -> Patches:
        centers = _spread_out(mesh.centroids()[mesh.tags == MUSCLE], 0.75 * patch)
        squares = cdist(centers, mesh.points, "sqeuclidean")
        nearness = np.exp(-cdist(centers, centers, "sqeuclidean") / (2 * patch**2))
        laplacian = (np.diag(nearness.sum(axis=1)) - nearness) / nearness.sum(axis=1).mean()
        return Patches(centers, softmax(-squares / (2 * (0.6 * patch) ** 2), axis=0), laplacian)


@dataclass(frozen=True, eq=False)
class Forces:
    """`modes` (unknowns, vertices, columns) holds the load of each unknown of one frame.

    They are the tension near each of the `centers`, the cavity's pressure, and a rigid drift.
    """

    centers: Array
    modes: Array
    roughness: Array

    @staticmethod
    def on(mesh: Mesh, patch: float) -> Forces:
        dim, wall = mesh.dim, mesh.centroids()[mesh.tags == MUSCLE]
        patches = Patches.on(mesh, patch)
        offsets, unit = mesh.points - wall.mean(axis=0), np.eye(dim)
        # Thick slices show little of the motion across them, so that is held back.
        ease = np.array([1, 1, _ACROSS_SLICES])[:dim]
        drifts = [np.broadcast_to(_SHIFT * ease[i] * unit[i], offsets.shape) for i in range(dim)]
        for i, j in itertools.combinations(range(dim), 2):
            drifts.append(
                _ROTATION * ease[j] * (offsets[:, [i]] * unit[j] - offsets[:, [j]] * unit[i])
            )
        count = len(patches.centers)
        modes = np.zeros((count + 1 + len(drifts), len(mesh.points), dim + 2))
        modes[:count, :, 0] = patches.weights
        modes[count, :, 1] = _PRESSURE
        modes[count + 1 :, :, 2:] = drifts

        roughness = np.eye(len(modes))
        roughness[:count, :count] = (np.eye(count) + _ROUGHNESS * patches.laplacian) / count
        return Forces(patches.centers, modes, roughness)

    def pressure(self, unknowns: Array) -> float:
        return float(_PRESSURE * unknowns[len(self.centers)])

    def penalty(self, frames: int, reference: int) -> Array:
        """The matrix of the mean squared size and change per frame, around the closed cycle.

        The reference frame is free of load, so it has no unknowns.
        """
        change = np.eye(frames) - np.roll(np.eye(frames), 1, axis=1)
        in_time = (np.eye(frames) + _HASTE * (frames / 20) ** 2 * change.T @ change) / (frames - 1)
        kept = np.arange(frames) != reference
        return np.kron(in_time[np.ix_(kept, kept)], self.roughness)


def _spread_out(points: Array, distance: float) -> Array:
    """Points chosen farthest first, until none is `distance` from all of them."""
    chosen, nearest = [], np.full(len(points), np.inf)
    while nearest.max() > distance:
        chosen.append(points[nearest.argmax()])
        nearest = np.minimum(nearest, np.linalg.norm(points - chosen[-1], axis=1))
    return np.array(chosen)
