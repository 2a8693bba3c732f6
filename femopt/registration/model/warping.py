"""From the map at the voxels to the deformed moving image."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from femopt.imaging.interpolation.splines import Spline
from femopt.imaging.transforms.trajectories import Velocity
from femopt.misfits.warping import ImageWarp
from femopt.optimize.operators import LinearOperator, Operator
from femopt.registration.model.misfit import ChannelDistances
from femopt.runtime import parallel
from femopt.runtime.arrays import Array
from femopt.runtime.errors import SolverFailure

# In planes. Fitting a spline to a cut image errs by a factor of 0.27 less with each plane inward.
_SETTLING = {np.float32: 14, np.float64: 30}
_SLACK = 8


class SlabWarp(ImageWarp):
    """Its splines cover the planes of the moving image that this rank's displacement reaches."""

    def __init__(self, terms: ChannelDistances) -> None:
        super().__init__()
        self.terms, self.reach = terms, -1.0

    def evaluate(self, inputs: Array) -> Array:
        reach = max(map(abs, parallel.extremes(inputs[0]))) / self.terms.box.spacing[0]
        if reach > self.reach:
            self._cover(reach)
        return super().evaluate(inputs)

    def _cover(self, reach: float) -> None:
        box, planes, count = self.terms.box, self.terms.planes, self.terms.box.shape[0]
        self.reach = min(count, reach + _SLACK)
        margin = math.ceil(self.reach) + _SETTLING[self.terms.dtype]
        held = range(planes.start - margin, planes.stop + margin)
        if not box.periodic:
            held = range(max(held.start, 0), min(held.stop, count))
        elif len(held) >= count:
            held = range(count)
        self.splines = [Spline(box.planes(channel, held), box) for channel in self.terms.moving]
        self.first = planes.start - held.start


class TracedMap(LinearOperator):
    """The accurate map's value, with the finite-element map's derivatives.

    `evaluate` ignores the finite-element displacement that it is given. It integrates the current
    `velocity()` by RK4 from each voxel instead. Tangents and adjoints are those of the `sampler`,
    which interpolates the finite-element displacement at the voxels.

    The tape does not see that the value depends on the velocity. It is read from the transport,
    which the block before this one has just solved.
    """

    def __init__(
        self, sampler: Operator, velocity: Callable[[], Velocity], terms: ChannelDistances
    ) -> None:
        self.sampler, self.velocity, self.dtype = sampler, velocity, terms.dtype
        self.voxels = terms.box.grid(terms.planes)

    def evaluate(self, inputs: Array) -> Array:
        velocity = self.velocity()
        if parallel.total(
            int(not np.abs(velocity.own).max(initial=0) < 4 * max(velocity.box.lengths))
        ):
            raise SolverFailure("the velocity is too large to be traced")
        traced = np.empty((self.voxels.dim, *self.voxels.shape), np.float32)
        velocity.displacement(self.voxels, np.eye(len(traced)), False, np.moveaxis(traced, 0, -1))
        return traced.astype(self.dtype, copy=False)

    def tangent(self, direction: Array) -> Array:
        return self.sampler.tangent(direction)

    def adjoint(self, weights: Array) -> Array:
        return self.sampler.adjoint(weights)
