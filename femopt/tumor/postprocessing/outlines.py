"""How well a density matches a segmentation, and the treatment outline that it suggests."""

from __future__ import annotations

import numpy as np

from femopt.imaging.image import Image, bounding_box
from femopt.imaging.masks import dice, widened
from femopt.runtime.arrays import Array
from femopt.tumor.preprocessing.observation import Scan, SegmentationScan

STANDARD_MARGIN = 15.0
BRAIN, EDEMA, CORE, NECROSIS, CAVITY = range(1, 6)


def as_labels(scan: SegmentationScan, brain: Array, core_level: float) -> Image:
    """The scan as the fit understood it."""
    labels = np.where(brain, BRAIN, 0).astype(np.uint8)
    labels[scan.tumor.array] = EDEMA
    labels[scan.density.array > core_level] = CORE
    if scan.necrosis is not None:
        labels[scan.necrosis.tumor.array] = NECROSIS
    if scan.cavity is not None:
        labels[scan.cavity.array] = CAVITY
    return scan.density.with_array(labels)


def tumor_in(labels: Image) -> Array:
    return (labels.array >= EDEMA) & (labels.array != CAVITY)


def overlaps(density: Image, scan: Scan) -> dict[str, float]:
    """For each outline, the Dice of the density at its level, and that of the best ball."""
    figures = {}
    for name, level in scan.levels.items():
        inside = scan.density.array > level
        figures[f"dice_{name}"] = dice(density.array >= level, inside)
        if inside.any():
            figures[f"ball_dice_{name}"] = best_ball(density.with_array(inside))
    return figures


def best_ball(mask: Image) -> float:
    """The highest Dice of any ball: the radius exactly, the center by a pattern search."""
    points, volume = mask.grid.to_world(np.argwhere(mask.array)), mask.grid.voxel_volume
    dim = mask.grid.dim
    points = points[:: (stride := -(-len(points) // 20_000))]
    unit_ball = (np.pi if dim == 2 else 4 * np.pi / 3) / (volume * stride)

    held, squares = np.arange(1, len(points) + 1), np.square(points).sum(axis=1)

    def overlap(center: Array) -> float:
        radii = np.sqrt(np.sort(squares - points @ (2 * center) + center @ center).clip(0))
        volumes = unit_ball * radii * radii * (radii if dim == 3 else 1)
        return float((2 * held / (len(points) + np.maximum(volumes, held))).max())

    center, moves = points.mean(axis=0), np.vstack([np.zeros(dim), np.eye(dim), -np.eye(dim)])
    for step in np.repeat([8, 4, 2, 1, 0.5], 4):
        center = max(center + step * moves, key=overlap)
    return overlap(center)


def treatment_outlines(density: Image, core: Array, brain: Array) -> dict[str, Image]:
    """The standard margin around the core, and the densest voxels of the same volume."""
    margin = widened(density.with_array(core), STANDARD_MARGIN).array & (brain | core)
    box = bounding_box(brain | core)
    # The core comes first, then the density; the margin breaks ties.
    priority = np.where(
        core[box],
        2,
        np.where(brain[box], density.array[box].astype(float) + 1e-300 * margin[box], -1),
    )
    chosen = np.argpartition(-priority.ravel(), margin.sum() - 1)[: margin.sum()]
    outline = np.zeros_like(margin)
    outline[box][np.unravel_index(chosen, priority.shape)] = True
    masks = {"margin": margin, "outline": outline}
    return {name: density.with_array(mask.astype(np.uint8)) for name, mask in masks.items()}
