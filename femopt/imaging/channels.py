"""A sum of distances, each on one channel."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from femopt.imaging.box import Box
from femopt.imaging.distances import (
    Correlation,
    Distance,
    LocalCorrelation,
    Region,
    SquaredDistance,
)
from femopt.imaging.information import MutualInformation
from femopt.runtime.arrays import Array

DISTANCES = ("l2", "ncc", "lcc", "mi", "mind")


def window_radii(window: float, box: Box) -> Array:
    return np.maximum(np.round(window / box.spacing), 1).astype(int)


def distance_from(fixed: Array, name: str, region: Region, radii: Array) -> Distance:
    """For "mind", `fixed` is one component of the descriptor."""
    if name == "lcc":
        return LocalCorrelation(fixed, region, radii)
    kinds: dict[str, Callable[[Array, Region], Distance]] = {
        "ncc": Correlation,
        "mi": MutualInformation,
    }
    return kinds.get(name, SquaredDistance)(fixed, region)


class Channels:
    """An `IntensityMisfit` of several channels, which come first."""

    def __init__(self, distances: Sequence[Distance], region: Region) -> None:
        self.distances = distances
        self.box, self.planes, self.dtype = region.box, region.planes, region.weights.dtype.type

    def value(self, predicted: Array) -> float:
        return sum(d.value(image) for d, image in zip(self.distances, predicted, strict=True))

    def gradient(self) -> Array:
        return _stacked([distance.gradient() for distance in self.distances])

    def hessian(self, direction: Array, exact: bool) -> Array:
        pairs = zip(self.distances, direction, strict=True)
        return _stacked([distance.hessian(change, exact) for distance, change in pairs])

    def curvature(self) -> Array:
        return _stacked([distance.curvature() for distance in self.distances])

    def blocks(self, lump: Callable[[Array], Array]) -> Array:
        dim, spacing = self.box.dim, self.box.spacing.astype(self.dtype)
        entries: dict[tuple[int, int], Array | float] = {}
        for distance in self.distances:
            slopes = np.gradient(distance.image, *spacing)
            for i, slope in enumerate(slopes):
                weighted = distance.curvature() * slope
                for j in range(i + 1):
                    entries[i, j] = entries.get((i, j), 0.0) + weighted * slopes[j]
        lumped = {place: lump(np.asarray(entry)) for place, entry in entries.items()}
        rows = [lumped[max(place), min(place)] for place in np.ndindex(dim, dim)]
        return np.stack(rows, axis=-1).reshape(-1, dim, dim)


def _stacked(arrays: list[Array]) -> Array:
    return arrays[0][None] if len(arrays) == 1 else np.stack(arrays)
