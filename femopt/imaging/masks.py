"""Masks: images of true and false."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from femopt.runtime.arrays import Array
from femopt.imaging.image import Image, bounding_box
from femopt.imaging.resampling import resample


def union(masks: Sequence[Image]) -> Image:
    """On the last one's grid."""
    arrays = [resample(mask, masks[-1].grid, order=0).array for mask in masks]
    return masks[-1].with_array(np.logical_or.reduce(arrays))


def widened(mask: Image, margin: float) -> Image:
    """All voxels within `margin` mm of the mask."""
    box = bounding_box(mask.array, np.ceil(margin / mask.grid.spacing).astype(int))
    wide = np.zeros_like(mask.array)
    wide[box] = ndimage.distance_transform_edt(~mask.array[box], mask.grid.spacing) <= margin
    return mask.with_array(wide)


def dice(first: Array, second: Array) -> float:
    sizes = int(first.sum()) + int(second.sum())
    return 2 * int((first & second).sum()) / sizes if sizes else 1.0
