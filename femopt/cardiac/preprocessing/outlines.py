"""Labels that were drawn in further frames, as views that the walls are to follow."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from femopt.cardiac.preprocessing.cine import Cine, Masks
from femopt.cardiac.preprocessing.ventricle import signed_distance
from femopt.cardiac.preprocessing.views import View
from femopt.imaging.image import Image
from femopt.runtime.arrays import Array

# In mm: the distance that counts as much as the contrast between blood and muscle.
_UNIT = 10.0
# Against an image's voxel.
_WEIGHT = 60.0


@dataclass(frozen=True, eq=False)
class Outline(View):
    """Its `frames` are the signed distances to a wall, in the `reference` frame and in another.

    It is observed only on that wall, so the misfit is the distance from one surface to the other.
    """

    def smoothed(self, frame: int, width: float, across: float) -> Array:
        return self.frames[int(frame != self.reference)]

    def darkening(self, frame: int) -> Array:
        return np.zeros(self.grid.shape)


def outlines(cine: Cine, frame: int) -> Iterator[Outline]:
    """None for a frame without labels."""
    if frame not in cine.drawn:
        return
    own = Masks(cine.muscle.array, cine.cavity.array, cine.right.array)
    for masks in zip(_regions(own), _regions(cine.drawn[frame]), strict=True):
        if all(mask.any() for mask in masks):
            start, end = (signed_distance(Image(mask, cine.grid), capped=True) for mask in masks)
            near = np.abs(start.array) < start.grid.spacing.min() / 2
            frames = np.stack([start.array, end.array]) / _UNIT
            weight = _WEIGHT * start.grid.voxel_volume
            none = np.zeros_like(near)
            yield Outline(frames, start.grid, none, none, near, weight, cine.reference)


def _regions(masks: Masks) -> list[Array]:
    return [masks.cavity, masks.muscle | masks.cavity, masks.right]
