"""One stage's inverse problem: minimize distance(v) + β seminorm(v) over the velocity v."""

from __future__ import annotations

from importlib import import_module

import numpy as np

from femopt.core.problem import InverseProblem
from femopt.imaging.transforms.trajectories import Velocity
from femopt.optimize.objective import ControlSpace, Preconditioner
from femopt.optimize.operators import Functional, LinearMap, Sum
from femopt.registration.model.flow import Flow, velocity_on_grid
from femopt.registration.model.misfit import stage_distances
from femopt.registration.model.stages import Stage
from femopt.registration.options import RegistrationOptions
from femopt.registration.preprocessing.pair import Pair


class RegistrationProblem(InverseProblem):
    """Every velocity passes through the flow's projection. `penalty` is the user's own term."""

    def __init__(
        self, flow: Flow, beta: float, preconditioner: str, penalty: Functional | None = None
    ) -> None:
        self.flow, self.smoothness, projection = flow, Sum([flow.seminorm], beta), flow.projection
        admissible = LinearMap(
            lambda unknowns: projection.evaluate(unknowns.reshape(flow.shape)),
            lambda weights: projection.adjoint(np.asarray(weights)).ravel(),
        )
        scale = flow.shape[0] / flow.cell_volume
        super().__init__(
            flow.forward,
            flow.misfit,
            Sum([self.smoothness, penalty]) if penalty else self.smoothness,
            ControlSpace(admissible, riesz=lambda dual: scale * dual, labels=flow.labels),
            preconditioner=Preconditioner(
                lambda dual: admissible.evaluate(
                    flow.precondition(dual.reshape(flow.shape))
                ).ravel(),
                lambda: flow.prepare_preconditioner(self.smoothness.weight, preconditioner),
            ),
        )

    def monitor(self) -> dict[str, float]:
        return {"distance": self.terms.values[0], "beta": self.smoothness.weight}

    def velocity(self) -> Velocity:
        """The current one, in the form from which maps are traced."""
        return velocity_on_grid(self.flow, self.objective.inputs, self.flow.box)


def build(
    pair: Pair, stage: Stage, options: RegistrationOptions, velocity: Velocity | None = None
) -> RegistrationProblem:
    """The moving image's mask stays where `velocity` takes it, which keeps the problem smooth."""
    counted = pair.counted(stage.voxels, velocity)
    terms = stage_distances(
        pair, stage.voxels, stage.smoothing, stage.window, counted, stage.robust
    )
    if options.backend == "spectral":
        from femopt.registration.model.spectral import SpectralFlow

        return RegistrationProblem(
            SpectralFlow(stage, options, terms), stage.beta, options.preconditioner
        )
    import_module("femopt.fem")
    from femopt.registration.model.finite_element import MeshFlow
    from femopt.registration.model.penalty import VelocityPenalty

    flow = MeshFlow(stage, options, terms)
    if pair.penalty:
        space = flow.transport.velocities
        flow.penalty = VelocityPenalty(pair.penalty, space, pair.to_world, options.intervals)
    return RegistrationProblem(flow, stage.beta, options.preconditioner, flow.penalty)
