"""A distance as a misfit of the displacement u: the deformed image is moving(x + u(x))."""

from __future__ import annotations

import math

import numpy as np

from femopt import parallel
from femopt.arrays import Array
from femopt.imaging.splines import Spline
from femopt.registration.distances import Distance

# In planes. Fitting a spline to a cut image errs by a factor of 0.27 less with each plane inward.
_SETTLING = {np.float32: 14, np.float64: 30}
_SLACK = 8


class Warped:
    """`moving` is this rank's planes. Its spline covers those that the displacement reaches."""

    def __init__(self, distance: Distance, moving: Array) -> None:
        self.distance, self.moving, self.blocks = distance, moving, distance.blocks
        self.box, self.planes, self.dtype = distance.box, distance.planes, distance.dtype
        self.reach = -1.0

    def value(self, predicted: Array) -> float:
        self.displacement = predicted
        self._cover(max(map(abs, parallel.extremes(predicted[0]))) / self.box.spacing[0])
        image, self.slopes = self.spline.evaluate(predicted, self.first)
        return self.distance.value(image)

    def gradient(self) -> Array:
        self.force = self.distance.gradient()
        return self.force * self.slopes

    def hessian(self, direction: Array, exact: bool) -> Array:
        change = np.einsum("i...,i...->...", self.slopes, direction)
        action = self.distance.hessian(change, exact) * self.slopes
        if exact:
            action += self.force * self.spline.bend(self.displacement, direction, self.first)
        return action

    def _cover(self, reach: float) -> None:
        if reach <= self.reach:
            return
        count = self.box.shape[0]
        self.reach = min(count, reach + _SLACK)
        margin = math.ceil(self.reach) + _SETTLING[self.dtype]
        held = range(self.planes.start - margin, self.planes.stop + margin)
        if not self.box.periodic:
            held = range(max(held.start, 0), min(held.stop, count))
        elif len(held) >= count:
            held = range(count)
        self.spline = Spline(self.box.planes(self.moving, held), self.box)
        self.first = self.planes.start - held.start
