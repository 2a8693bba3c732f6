"""What a registration asks of either backend on one grid."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

from femopt.imaging.box import Box
from femopt.imaging.distribution import local_range
from femopt.imaging.transforms.trajectories import Velocity
from femopt.optimize.operators import Functional, Operator
from femopt.registration.model.misfit import ChannelDistances
from femopt.runtime.arrays import Array


class Sampled(Protocol):
    def sample(self, unknowns: Array, axes: Sequence[Array]) -> Array:
        """The velocity, (intervals, dim, *positions), at a grid that each rank chooses."""


class Flow(Sampled, Protocol):
    """The pieces of the inverse problem for a velocity, whose first axis counts time intervals."""

    forward: Any
    terms: ChannelDistances
    misfit: Functional
    seminorm: Functional
    projection: Operator
    """Onto the admissible velocities."""
    box: Box
    """The grid at whose corners linear interpolation represents the velocity well."""
    shape: tuple[int, ...]
    """Of this rank's unknowns."""
    cell_volume: float

    def labels(self) -> Array:
        """A number for each unknown that does not depend on the ranks."""

    def adopt(self, other: Sampled, unknowns: Array) -> Array:
        """This rank's unknowns for another flow's velocity."""

    def determinant_range(self) -> tuple[float, float]:
        """Of det ∇y, from its transport equation."""

    def prepare_preconditioner(self, beta: float, kind: str) -> None: ...

    def precondition(self, dual: Array) -> Array: ...


def velocity_on_grid(source: Sampled, unknowns: Array, box: Box) -> Velocity:
    first, *others = box.corner_axes()
    return Velocity(source.sample(unknowns, [first[local_range(len(first))], *others]), box)
