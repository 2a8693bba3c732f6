"""Slices that were stored off their true places, as after separate breath holds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from femopt.runtime.arrays import Array


@dataclass(frozen=True)
class SliceShifts:
    """`to_slice` takes a homogeneous world point to its slice, and `shifts` are each slice's mm."""

    to_slice: Sequence[float]
    shifts: Sequence[Sequence[float]]

    def at(self, points: Array) -> Array:
        """The shift of the slice nearest to each point."""
        slices = np.rint(points @ self.to_slice[:-1] + self.to_slice[-1]).astype(int)
        return np.array(self.shifts)[slices.clip(0, len(self.shifts) - 1)]
