"""An axis-aligned box with a regular grid, and how ranks share it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from femopt import parallel
from femopt.arrays import Array
from femopt.imaging.separable import Separable, gaussian_weights, lagrange_weights


@dataclass(frozen=True)
class Box:
    """[0, `lengths`] mm, cut into `shape` equal cells.

    An image has a value at each lower corner.
    """

    shape: tuple[int, ...]
    lengths: tuple[float, ...]
    periodic: bool = False

    @property
    def dim(self) -> int:
        return len(self.shape)

    @property
    def spacing(self) -> Array:
        return np.array(self.lengths) / self.shape

    @property
    def cell_volume(self) -> float:
        return math.prod(self.spacing.tolist())

    def axes(self) -> list[Array]:
        return [np.arange(n) * h for n, h in zip(self.shape, self.spacing, strict=True)]

    def corner_axes(self) -> list[Array]:
        """With the upper end too, unless that is the lower end again."""
        pairs = zip(self.shape, self.spacing, strict=True)
        return [np.arange(n + (not self.periodic)) * h for n, h in pairs]

    def points(self) -> Array:
        """Coordinates, of shape (dim, *shape)."""
        return np.stack(np.meshgrid(*self.axes(), indexing="ij"))

    def coarsened(self, spacing: float) -> Box:
        """Cells of about this size, but no finer than now and at least four along each axis."""
        counts = (round(length / spacing) for length in self.lengths)
        return replace(
            self, shape=tuple(min(n, max(c, 4)) for n, c in zip(self.shape, counts, strict=True))
        )

    def resample(self, array: Array, axes: list[Array], smoothing: float = 0.0) -> Array:
        """An image of this box at other positions, after Gaussian smoothing in mm."""
        matrices = [
            lagrange_weights(positions / h, n - (not self.periodic), periodic=self.periodic)
            @ gaussian_weights(n, smoothing / h, self.periodic)
            for positions, n, h in zip(axes, self.shape, self.spacing, strict=True)
        ]
        return Separable(matrices)(array)


def share(count: int, rank: int | None = None) -> range:
    """A rank's part of `count` planes; by default this rank's."""
    ranks = parallel.size()
    rank = parallel.rank() if rank is None else rank
    whole, extra = divmod(count, ranks)
    return range(rank * whole + min(rank, extra), (rank + 1) * whole + min(rank + 1, extra))
