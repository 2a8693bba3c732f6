"""The registration's objective: the distance plus (β/2) (v, A v), over admissible velocities."""

from __future__ import annotations

from femopt.arrays import Array
from femopt.imaging.flows import Velocity
from femopt.imaging.sharing import share
from femopt.optimize.matching import Flow
from femopt.optimize.objective import Objective


class RegistrationObjective(Objective):
    """Controls are flat; every velocity passes through the flow's projection."""

    loosest_forcing = 0.25

    def __init__(self, flow: Flow, beta: float, preconditioner: str) -> None:
        self.flow, self.beta, self.preconditioner = flow, beta, preconditioner
        self.shape = flow.shape

    def value(self, controls: Array) -> float:
        self.velocity = self._admissible(controls)
        self.distance = self.flow.value(self.velocity)
        self.regularized = self.flow.regularize(self.velocity)
        return self.distance + self.beta * self.dot(self.velocity, self.regularized) / 2

    def gradient(self) -> Array:
        return self._restricted(self.flow.gradient() + self.beta * self.regularized)

    def hessian(self, direction: Array, exact: bool) -> Array:
        direction = self._admissible(direction)
        return self._restricted(
            self.flow.hessian(direction, exact) + self.beta * self.flow.regularize(direction)
        )

    def riesz(self, dual: Array) -> Array:
        return dual * (self.shape[0] / self.flow.cell_volume)

    def prepare_preconditioner(self) -> None:
        self.flow.prepare_preconditioner(self.beta, self.preconditioner)

    def precondition(self, dual: Array) -> Array:
        return self._admissible(self.flow.precondition(dual.reshape(self.shape))).ravel()

    def labels(self) -> Array:
        return self.flow.labels.ravel()

    def monitor(self) -> dict[str, float]:
        return {"distance": self.distance, "beta": self.beta}

    def sampled_velocity(self) -> Velocity:
        """The current velocity in the form from which maps are traced."""
        first, *others = self.flow.box.corner_axes()
        own = self.flow.sample(self.velocity, [first[share(len(first))], *others])
        return Velocity(own, self.flow.box)

    def _admissible(self, controls: Array) -> Array:
        return self.flow.project(controls.reshape(self.shape))

    def _restricted(self, dual: Array) -> Array:
        return self.flow.project(dual, transpose=True).ravel()
