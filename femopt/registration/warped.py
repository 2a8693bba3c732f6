"""Terms as a misfit of the displacement u: each deformed channel is moving(x + u(x))."""

from __future__ import annotations

import math

import numpy as np

from femopt.runtime import parallel
from femopt.runtime.arrays import Array
from femopt.imaging.splines import Spline
from femopt.registration.terms import Terms

# In planes. Fitting a spline to a cut image errs by a factor of 0.27 less with each plane inward.
_SETTLING = {np.float32: 14, np.float64: 30}
_SLACK = 8


class Warped:
    """The channels' splines cover the planes that this rank's displacement reaches."""

    def __init__(self, terms: Terms) -> None:
        self.terms, self.blocks = terms, terms.blocks
        self.box, self.planes, self.dtype = terms.box, terms.planes, terms.dtype
        self.reach = -1.0

    def value(self, predicted: Array) -> float:
        self.displacement = predicted
        self._cover(max(map(abs, parallel.extremes(predicted[0]))) / self.box.spacing[0])
        images = np.empty((len(self.splines), *predicted.shape[1:]), self.dtype)
        self.slopes = np.empty((len(self.splines), *predicted.shape), self.dtype)
        for spline, image, slopes in zip(self.splines, images, self.slopes, strict=True):
            spline.evaluate(predicted, self.first, (image, slopes))
        return self.terms.value(images)

    def gradient(self) -> Array:
        self.forces = self.terms.gradient()
        return self._along_slopes(self.forces)

    def hessian(self, direction: Array, exact: bool) -> Array:
        change = np.einsum("ci...,i...->c...", self.slopes, direction)
        action = self._along_slopes(self.terms.hessian(change, exact))
        for spline, force in zip(self.splines, self.forces, strict=True) if exact else ():
            action += force * spline.bend(self.displacement, direction, self.first)
        return action

    def _along_slopes(self, forces: Array) -> Array:
        return np.einsum("ci...,c...->i...", self.slopes, forces)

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
        self.splines = [Spline(self.box.planes(c, held), self.box) for c in self.terms.moving]
        self.first = self.planes.start - held.start
