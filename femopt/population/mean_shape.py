"""The mean of maps. Poses are averaged apart, since a sum of rotations would shrink the object."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from femopt.imaging.image import Image, transform
from femopt.imaging.transforms.warps import plus_affine
from femopt.runtime.arrays import Array

_SAMPLES = 20_000


def mean_affine(affines: Array, points: Array) -> Array:
    """Of affines that act on an object with these points."""
    poses = [_pose(points, transform(affine, points)) for affine in affines]
    return _mean_pose(poses, points) @ np.linalg.solve(poses, affines).mean(axis=0)


def mean_map(warps: Sequence[Image], content: Array) -> tuple[Image, float]:
    """The mean map's displacement, and its mean length in the `content`."""
    grid, voxels = warps[0].grid, np.flatnonzero(content)
    voxels = voxels[:: max(len(voxels) // _SAMPLES, 1)]
    points = grid.centers(voxels)
    poses = [_pose(points, points + warp.array.reshape(-1, grid.dim)[voxels]) for warp in warps]
    weights = _mean_pose(poses, points) @ np.linalg.inv(poses)
    mean = np.zeros_like(warps[0].array)
    for weight, warp in zip(weights, warps, strict=True):
        mean += warp.array @ (weight[:-1, :-1].T / len(warps)).astype(np.float32)
    update = plus_affine(Image(mean, grid), weights.mean(axis=0))
    return update, float(np.linalg.norm(update.array[content], axis=-1).mean())


def _pose(points: Array, landed: Array) -> Array:
    """The rigid map that is nearest to one from the points to where they land."""
    start, end = points.mean(axis=0), landed.mean(axis=0)
    return _rigid((landed - end).T @ (points - start), start, end)


def _mean_pose(poses: Sequence[Array], points: Array) -> Array:
    center, mean = points.mean(axis=0), np.mean(poses, axis=0)
    # Opposite poses have no mean, and then the first one decides.
    return _rigid(mean[:-1, :-1] + 1e-3 * poses[0][:-1, :-1], center, transform(mean, center))


def _rigid(linear: Array, start: Array, end: Array) -> Array:
    pose = np.eye(len(start) + 1)
    left, _, right = np.linalg.svd(linear)
    left[:, -1] *= np.linalg.det(left @ right)
    pose[:-1, :-1] = left @ right
    pose[:-1, -1] = end - pose[:-1, :-1] @ start
    return pose
