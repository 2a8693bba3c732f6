"""A sum of distances, each on one channel."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np

from femopt.imaging.box import Box
from femopt.misfits.correlation import Correlation, RobustCorrelation
from femopt.misfits.distances import Distance, Region, SquaredDistance
from femopt.misfits.mutual_information import MutualInformation
from femopt.optimize.operators import SeparableSum
from femopt.runtime.arrays import Array

DISTANCES = ("l2", "ncc", "lcc", "mi", "mind")


def window_radii(window: float, box: Box) -> Array:
    return np.maximum(np.round(window / box.spacing), 1).astype(int)


def distance_from(
    fixed: Array, name: str, region: Region, radii: Array, robust: bool = False
) -> Distance:
    """For "mind", `fixed` is one component of the descriptor. Only "lcc" can be `robust`."""
    if name == "lcc":
        kind = RobustCorrelation if robust else Correlation
        return kind(fixed, region.weights, radii, region.counted)
    kinds: dict[str, Any] = {"ncc": Correlation, "mi": MutualInformation}
    return kinds.get(name, SquaredDistance)(fixed, region.weights)


class Channels(SeparableSum):
    """The sum of the distances of several channels, which come first, on a region's planes."""

    def __init__(self, distances: Sequence[Distance], region: Region) -> None:
        super().__init__(distances)
        self.distances = distances
        self.box, self.planes, self.dtype = region.box, region.planes, region.weights.dtype.type

    def _joined(self, duals: list[Array]) -> Array:
        return duals[0][None] if len(duals) == 1 else np.stack(duals)

    def curvature(self) -> Array:
        return self._joined([distance.curvature() for distance in self.distances])

    def blocks(self, lump: Callable[[Array], Array]) -> Array:
        """The Gauss-Newton Hessian in a small displacement, (nodes, dim, dim).

        `lump` takes entries, which come first, from the voxels to the nodes, where they come last.
        """
        dim, planes = self.box.dim, self.distances[0].image.shape
        rows, columns = np.tril_indices(dim)
        products = np.zeros((len(rows), *(1, *planes)[-3:]), self.dtype)
        scales = np.array([1, *1 / self.box.spacing][-3:], self.dtype)
        for distance in self.distances:
            image, weights = (
                a.reshape(products.shape[1:]) for a in (distance.image, distance.curvature())
            )
            _add_gradient_products(image, weights, scales, products)
        places = np.zeros((dim, dim), int)
        places[rows, columns] = places[columns, rows] = np.arange(len(rows))
        return lump(products.reshape(len(rows), *planes))[:, places]


@numba.njit(cache=True, fastmath=True)
def _add_gradient_products(image: Array, weights: Array, scales: Array, products: Array) -> None:
    """The lower triangle of weight ∇m ∇mᵀ, by central differences, one-sided at the edges."""
    nx, ny, nz = image.shape
    gradients = np.zeros((3, nz), image.dtype)
    for i, j in np.ndindex(nx, ny):
        i0, i1, j0, j1 = max(i - 1, 0), min(i + 1, nx - 1), max(j - 1, 0), min(j + 1, ny - 1)
        across, along = scales[0] / np.float32(max(i1 - i0, 1)), scales[1] / np.float32(j1 - j0)
        line, deep = image[i, j], scales[2] / np.float32(2)
        for k in range(nz):
            gradients[0, k] = across * (image[i1, j, k] - image[i0, j, k])
            gradients[1, k] = along * (image[i, j1, k] - image[i, j0, k])
        for k in range(nz - 2):
            gradients[2, k + 1] = deep * (line[k + 2] - line[k])
        gradients[2, 0], gradients[2, -1] = (
            scales[2] * (line[1] - line[0]),
            scales[2] * (line[-1] - line[-2]),
        )
        first, entry = 0 if len(products) == 6 else 1, 0
        for a in range(first, 3):
            for b in range(first, a + 1):
                for k in range(nz):
                    products[entry, i, j, k] += weights[i, j, k] * gradients[a, k] * gradients[b, k]
                entry += 1
