"""A scan as the density that the model starts from, with the methods of `Foci`."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import expit

from femopt.runtime.arrays import Array
from femopt.tumor.model.fronts import Fronts

# The step at the outline is spread over so many widths, and the bend is this without its factor.
_RAMP, _BEND = 0.3, 0.05


@dataclass(frozen=True, eq=False)
class ScanStart:
    """It has no unknowns of its own, but is given the logarithm of a factor on `width`.

    The model starts again from each of the `later` scans, on their days.
    """

    fronts: Fronts
    width: float
    later: dict[float, ScanStart] = field(default_factory=dict)
    size = 0
    penalized = np.zeros(0)
    bounds = penalized, penalized

    def widened(self, factor: float) -> ScanStart:
        later = {day: start.widened(factor) for day, start in self.later.items()}
        return replace(self, width=factor * self.width, later=later)

    def linearize(self, unknowns: Array, points: Array) -> tuple[Array, Array]:
        base, depth, scale = self._sampled(points)
        logits, slopes, _ = self._logits(unknowns, depth / self.width)
        fraction = expit(base + logits)
        return scale * fraction, (scale * fraction * (1 - fraction))[:, None] * slopes

    def second_order(self, unknowns: Array, points: Array, direction: Array) -> Array:
        base, depth, scale = self._sampled(points)
        logits, slopes, curvatures = self._logits(unknowns, depth / self.width)
        fraction = expit(base + logits)
        bends = (
            curvatures * direction + ((1 - 2 * fraction) * (slopes @ direction))[:, None] * slopes
        )
        return (scale * fraction * (1 - fraction))[:, None] * bends

    def table(self, unknowns: Array) -> list[dict[str, float]]:
        return []

    def _logits(self, unknowns: Array, depth: Array) -> tuple[Array, Array, Array]:
        """What a depth in widths adds to the log-odds, and its two derivatives in each unknown."""
        logits = depth * math.exp(-unknowns.sum())
        return logits, -logits[:, None], logits[:, None]

    def _sampled(self, points: Array) -> tuple[Array, Array, Array | float]:
        # Sampling costs more than the rest, and a fit asks at the same nodes each time.
        if vars(self).get("_points") is not points:
            vars(self).update(_points=points, _values=self.fronts.at(points))
        return vars(self)["_values"]


class SmoothStart(ScanStart):
    """A smooth density, whose faint tail is estimated, since noise or a threshold hides it.

    At d widths beyond the outline the log-odds have fallen by a + b d + c d². A young tumor's tail
    is Gaussian and an old one's exponential. The unknowns are a, log b and log c.
    """

    size = 3
    penalized = np.array([0.5, 1.0, 1.5]) ** -2
    bounds = -np.array([2.0, 4.0, 6.0]), np.array([2.0, 4.0, 6.0])

    def _logits(self, unknowns: Array, depth: Array) -> tuple[Array, Array, Array]:
        slopes = np.column_stack([np.maximum(depth / _RAMP, -1), depth, -_BEND * depth**2])
        slopes[:, 1:] *= np.exp(unknowns[1:])
        return slopes @ [unknowns[0], 1, 1], slopes, slopes * [0, 1, 1]
