"""Where a mesh's cells are how large."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from femopt.imaging.image import Grid, Image, require_one_space
from femopt.imaging.interpolation.resampling import sample
from femopt.meshing.domains.levelset import LevelSet
from femopt.meshing.options import MeshOptions
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError

_MOST_LATTICE_CELLS = 4e6
_MOST_OCTREE_CELLS = 1e9


@dataclass(frozen=True, eq=False)
class Grading:
    """The coarsest size, and how often it is halved around each of some points."""

    size: float
    points: Array
    levels: Array

    def level_for(self, size: float) -> int:
        """The fewest halvings that give cells of at most this size."""
        return max(0, math.ceil(math.log2(self.size / size) - 1e-9))

    def with_more(self, points: Array, level: int) -> Grading:
        levels = np.append(self.levels, np.full(len(points), level))
        return Grading(self.size, np.concatenate([self.points, points]), levels)


def fits_in_memory(domain: LevelSet, size: float, fine: float) -> bool:
    extent = np.ptp(domain.grid.corners(), axis=0)
    coarse_cells, fine_cells = np.prod(extent / size), np.prod(extent / fine)
    return coarse_cells <= _MOST_LATTICE_CELLS and fine_cells <= _MOST_OCTREE_CELLS


def asked_for(
    domain: LevelSet,
    grid: Grid,
    options: MeshOptions,
    region: Image | None,
    sized: Sequence[tuple[Image, float]] = (),
) -> Grading:
    """The grading that the options and the region to refine describe.

    `sized` has masks that cover the domain, each with its size in place of that in the options.
    """
    graded = region is not None or bool(options.refine_at)
    if options.fine_size is not None and not graded:
        raise InputError("`--fine-size` needs a region: `--refine-at` or `--refine-mask`")
    if region is not None:
        require_one_space(region, Image(np.empty(0), grid, "the domain"))
    # A lattice of cells that are wider than the domain would be mostly outside it.
    width = float(np.ptp(domain.grid.corners(), axis=0).max())
    sizes = [min(size, max(width, options.size)) for _, size in sized] or [options.size]
    fine = (options.fine_size or options.size / 2) if graded else max(sizes)
    if fine > max(options.size, *sizes):
        raise InputError(f"`--fine-size` {fine:g} is larger than `--size` {options.size:g}")
    finest = min(fine, *sizes)
    coarsest = finest * 2 ** math.floor(math.log2(max(sizes) / finest) + 1e-9)
    too_fine = InputError(f"cells of {finest:g} mm would not fit in memory: choose a larger size")
    if not fits_in_memory(domain, coarsest, finest):
        raise too_fine
    grading = Grading(coarsest, np.empty((0, grid.dim)), np.empty(0, int))
    if graded and (level := grading.level_for(fine)):
        size = coarsest / 2**level
        points = _candidates(domain, size)
        wanted = np.zeros(len(points), bool) if region is None else _near(region, points, size)
        if options.refine_at:
            center = grid.position(options.refine_at, "`--refine-at`")
            wanted |= np.linalg.norm(points - center, axis=1) <= options.refine_radius + size
            # Among large cells, a small ball may lie between all candidates.
            wanted |= ~wanted.any() & (np.abs(points - center).max(axis=1) <= size)
        if region is not None and not wanted.any():
            wanted = _near(region, points, 2 * size)
        if not wanted.any():
            raise InputError("the region to refine lies outside the domain")
        grading = grading.with_more(points[wanted], level)
    for mask, size in sized:
        if level := grading.level_for(size):
            points = _candidates(domain, size := coarsest / 2**level)
            grading = grading.with_more(points[_near(mask, points, size)], level)
    if len(grading.points) * 2**grid.dim > _MOST_LATTICE_CELLS:
        raise too_fine
    return grading


def _candidates(domain: LevelSet, size: float) -> Array:
    """A point in the middle of every cell that is twice as large."""
    corners = domain.grid.corners() / (2 * size)
    axes = map(np.arange, np.floor(corners.min(axis=0)), corners.max(axis=0))
    cubes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, domain.grid.dim)
    return 2 * size * (cubes + 0.5)


def _near(mask: Image, points: Array, size: float) -> Array:
    window = 2 * np.round(size / 2 / mask.grid.spacing).astype(int) + 1
    return sample(mask.with_array(ndimage.maximum_filter(mask.array, window)), points, 0) > 0
