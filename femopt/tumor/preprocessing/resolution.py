"""How fine the mesh and the time step must be, and where."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from femopt.imaging.geodesics import shortest_ways
from femopt.imaging.image import Grid, Image, bounding_box
from femopt.imaging.interpolation.resampling import resample
from femopt.imaging.tissue import Tissue
from femopt.runtime.arrays import Array
from femopt.tumor.options import TumorModel

_FAINTEST_DENSITY = 0.2
_TRAVEL_SPACING = 2.0


@dataclass(frozen=True, eq=False)
class Demand:
    """What a solve must resolve: features `narrowest` mm wide in a `region`, for some `days`."""

    region: Image
    narrowest: float
    days: float
    derivatives: bool = False
    tolerance: float = 1e-7
    finest: float = 0.8
    coarsest: float = 14.0
    most_cells: int = 80_000
    front_fraction: float = 0.95
    is_smooth: bool = False
    """Whether the density starts smooth, and no treatment cuts into it."""

    def for_voxels(self, grid: Grid) -> Demand:
        """An animal's scans have voxels far below a millimeter, and need cells to match."""
        return replace(self, finest=self.finest * min(float(grid.spacing.min()), 1))


def _fastest(model: TumorModel) -> float:
    return model.diffusion * max(1, model.gray_ratio)


def cell_size(model: TumorModel, demand: Demand) -> float:
    """An edge length that resolves the front, about sqrt(k/ρ) wide, and the narrowest feature."""
    if model.size is not None:
        return model.size
    front = math.sqrt(_fastest(model) / model.growth) if model.growth else math.inf
    size = min(max(min(demand.front_fraction * front, 0.75 * demand.narrowest), demand.finest), 3.0)
    region = demand.region
    volume = region.array.sum() * region.grid.voxel_volume
    size = max(
        size / 2 if region.grid.dim == 2 else size,
        (volume / demand.most_cells) ** (1 / region.grid.dim),
    )
    return round(size * model.degree, 1 if size >= 0.4 else 2)


def time_step(model: TumorModel, size: float, demand: Demand) -> float:
    """Short enough for second-order accuracy, and for Crank-Nicolson not to oscillate.

    It oscillates in the narrowest features. Those of a smooth density do not shrink with the cells.
    """
    if model.time_step is not None:
        return model.time_step
    narrowest = max(size, demand.narrowest / 2) if demand.is_smooth else size
    pace = max(model.growth / 0.2, 2 * _fastest(model) / narrowest**2, 10 / max(demand.days, 1e-9))
    if model.model == "necrosis":
        rates = model.further_rates()
        fastest = rates["consumption"] / 0.1, rates["death"] / 0.6
        pace = max(pace, *fastest, 2 * rates["nutrient_diffusion"] / size**2)
    return 1 / pace


def narrow_front(diffusion: float, growth: float, size: float) -> Iterator[str]:
    if diffusion and growth and (front := math.sqrt(diffusion / growth)) < size / 2:
        yield (
            f"the front is about {front:.2g} mm wide, too narrow for cells of {size:.2g} "
            "mm; check with a smaller `--size`"
        )


def reach_of_seed(
    tissue: Tissue, model: TumorModel, seed: Array, width: float, days: float
) -> Image:
    """The voxels where a seed may leave a noticeable density, from the linearized model."""
    fastest = _fastest(model)
    variance = width**2 + 2 * fastest * days
    exponent = model.growth * days + tissue.grid.dim / 2 * math.log(width**2 / variance)
    radius = math.sqrt(2 * variance * max(exponent - math.log(_FAINTEST_DENSITY), 2))
    grid = tissue.grid.window(bounding_box(tissue.brain)).canonical()
    strides = np.maximum(np.round(_TRAVEL_SPACING / grid.spacing), 1).astype(int)
    grid = grid.window([slice(None, None, stride) for stride in strides])
    white, gray = (resample(image, grid, order=0) for image in (tissue.white, tissue.gray))
    distance = np.linalg.norm(white.grid.points() - seed, axis=-1)
    # Distances count as longer where diffusion is slower; the seed's own width does not.
    local = model.diffusion * (white.array + model.gray_ratio * gray.array)
    slowness = np.sqrt(variance / (width**2 + 2 * local * days))
    cost = np.where(distance <= radius, slowness, np.inf)
    travel = shortest_ways(distance <= distance.min(), cost, white.grid.spacing)
    near = (travel <= radius) | (distance <= distance.min())
    return white.with_array(near & ndimage.binary_dilation(white.array + gray.array > 0.25))
