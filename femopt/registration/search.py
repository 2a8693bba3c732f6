"""The search for the velocity: continuation through the stages, and then over β."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from femopt.arrays import Array
from femopt.imaging.flows import Velocity
from femopt.memory import release_memory
from femopt.optimize.options import SolverOptions
from femopt.optimize.solution import Limits, Solution, settle_on
from femopt.progress import log
from femopt.registration.objective import RegistrationObjective
from femopt.registration.options import RegistrationOptions
from femopt.registration.pair import Pair
from femopt.registration.stages import Stage, build

_BETA_STEPS = 8


class Search:
    """Solves one problem after another, each from the velocity of the one before."""

    objective: RegistrationObjective

    def __init__(self, pair: Pair, options: RegistrationOptions, solver: SolverOptions) -> None:
        self.pair, self.options, self.solver = pair, options, solver
        self.solutions: list[Solution] = []

    def descend(self, stages: list[Stage]) -> None:
        for number, stage in enumerate(stages, 1):
            log.info(f"Stage {number} of {len(stages)}: {stage.describe()}")
            objective = build(self.pair, stage, self.options)
            start = np.zeros(objective.shape)
            if self.solutions:
                start = objective.flow.adopt(self.objective.flow, self.objective.velocity)
            self.objective, self.stall = objective, stage.stall
            release_memory()
            self._solve(start)

    def smallest_beta(self, jacobian_range: Callable[[Velocity], tuple[float, float]]) -> bool:
        """Step β by factors of 10 until the bounds are crossed, then bisect to a factor of 1.4."""

        objective, good, bad = self.objective, None, None
        for step in range(_BETA_STEPS + 1):
            lowest, highest = jacobian_range(objective.sampled_velocity())
            log.info(f"β = {objective.beta:.3g}: det ∇y from {lowest:.3g} to {highest:.3g}")
            bounds = self.options.jacobian_bounds
            if bounds[0] <= lowest and highest <= bounds[1]:
                good = objective.beta, self.solutions[-1]
            else:
                bad = objective.beta
            if step == _BETA_STEPS or (good and bad and good[0] / bad < 1.4):
                break
            objective.beta = (
                math.sqrt(good[0] * bad) if good and bad else objective.beta * (10 if bad else 0.1)
            )
            self._solve((good[1] if good else self.solutions[-1]).controls)
        if good:
            objective.beta = good[0]
            settle_on(good[1], self.solutions, objective)
        return good is not None

    def _solve(self, start: Array) -> None:
        from femopt.optimize.tao import minimize

        # Three iterations do only where the preconditioner knows the data term.
        weak = self.options.mass_preserving or self.options.preconditioner == "regularization"
        limits = Limits(5e-2, self.stall, max_iterations=20, max_krylov=30 if weak else 3)
        self.solutions.append(minimize(self.objective, start.ravel(), self.solver, limits))
