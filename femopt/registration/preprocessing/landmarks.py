"""Pairs of landmarks, which a registration is to bring together."""

from __future__ import annotations

from dataclasses import dataclass
from os import PathLike

import numpy as np
from scipy import linalg

from femopt.imaging.image import Image
from femopt.io.coordinates import announce, signs
from femopt.io.images import FilePath
from femopt.io.points.point_lists import read_points
from femopt.io.points.shared import PointList
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.progress import note

PointSource = Array | FilePath


@dataclass(frozen=True, eq=False)
class Landmarks:
    """Row n of `fixed` belongs at row n of `moving`, each in its image's world."""

    fixed: Array
    moving: Array
    weight: float = 1.0

    def pose(self, rigid: bool) -> Array:
        """The rotation, shift and, unless `rigid`, even scaling that fit best."""
        centers = self.fixed.mean(axis=0), self.moving.mean(axis=0)
        fixed, moving, dim = self.fixed - centers[0], self.moving - centers[1], len(centers[0])
        # The small term settles what too few points leave open, in favor of no rotation.
        damping = 1e-6 * (1 + np.square(fixed).sum())
        left, values, right = np.linalg.svd(moving.T @ fixed + damping * np.eye(dim))
        signs = [*[1] * (dim - 1), np.linalg.det(left @ right)]
        size = 1.0 if rigid else values @ signs / (np.square(fixed).sum() + dim * damping)
        pose = linalg.block_diag(size * (left * signs) @ right, 1.0)
        pose[:-1, -1] = centers[1] - pose[:-1, :-1] @ centers[0]
        return pose


def read_landmarks(
    sources: tuple[PointSource, PointSource],
    images: tuple[Image, Image],
    weight: float,
    space: str | None = None,
) -> Landmarks:
    names = [
        str(source) if isinstance(source, str | PathLike) else f"the {side} landmarks"
        for source, side in zip(sources, ("fixed", "moving"), strict=True)
    ]
    lists = [
        read_points(source, image.grid.dim, space) if isinstance(source, str | PathLike) else source
        for source, image in zip(sources, images, strict=True)
    ]
    fixed, moving = map(_points, lists, names, images, [space] * 2)
    placed = [getattr(table, "is_placed", None) for table in lists]
    first, second = (
        np.ones(len(p), bool) if m is None else m
        for m, p in zip(placed, (fixed, moving), strict=True)
    )
    if len(first) == len(second) and not (first & second).all():
        fixed, moving = fixed[second[first]], moving[first[second]]
        if not len(fixed):
            raise InputError(f"no landmark is placed in both {names[0]} and {names[1]}")
        note(f"{np.sum(~(first & second))} pairs of landmarks are left out, since one was skipped")
    if len(fixed) != len(moving):
        raise InputError(
            f"{names[0]} has {len(fixed)} landmarks but {names[1]} has {len(moving)}; they are "
            "paired row by row"
        )
    for points, name, image in zip((fixed, moving), names, images, strict=True):
        indices = image.grid.to_index(points)
        if (outside := ((indices < -1) | (indices > image.grid.shape)).any(axis=1)).any():
            raise InputError(
                f"{name}: landmark {outside.argmax() + 1} lies outside {image.name}; coordinates "
                "are world millimeters, and RAS unless the file or `--space` says LPS"
            )
    for name, table in zip(names, lists, strict=True):
        if isinstance(table, PointList):
            announce(name, table.stated, space)
    return Landmarks(fixed, moving, weight)


def _points(source: PointList | Array, name: str, image: Image, space: str | None) -> Array:
    dim = image.grid.dim
    if isinstance(source, PointList):
        source, space = source.points, None
    try:
        points = np.asarray(source, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: must be rows of {dim} numbers") from error
    if points.shape[1:] not in ((dim,), (3,)) or not len(points) or not np.isfinite(points).all():
        raise InputError(f"{name}: must be rows of {dim} finite numbers, not shape {points.shape}")
    points = points * signs(space or "ras", points.shape[1])
    return points if points.shape[1] == dim else points @ image.grid.axes_in_space().T
