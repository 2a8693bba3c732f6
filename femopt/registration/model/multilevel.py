"""The multilevel solve: through the stages, and then perhaps over β."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from femopt.imaging.interpolation.resampling import sample
from femopt.imaging.transforms.trajectories import Velocity
from femopt.optimize.options import SolverOptions
from femopt.optimize.solution import Limits, Solution, settle_on
from femopt.registration.model.flow import Sampled, velocity_on_grid
from femopt.registration.model.problem import RegistrationProblem, build
from femopt.registration.model.stages import TOLERANCE, Stage
from femopt.registration.options import RegistrationOptions
from femopt.registration.preprocessing.pair import Pair
from femopt.runtime.arrays import Array
from femopt.runtime.memory import release_memory
from femopt.runtime.progress import begin, log

_BETA_STEPS = 8


class _Guess:
    """The search's velocity, or none. It dies out at the box's faces."""

    def __init__(self, pair: Pair, intervals: int) -> None:
        self.guess, self.box, self.intervals = pair.guess, pair.box, intervals

    def sample(self, unknowns: Array, axes: Sequence[Array]) -> Array:
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        values = np.zeros_like(points)
        if self.guess:
            to_face = np.minimum(points, self.box.lengths - points) / self.guess.grid.spacing.mean()
            values = sample(self.guess, points, outside="nearest")
            values *= to_face.min(axis=-1, keepdims=True).clip(0, 1)
        return np.stack([np.moveaxis(values, -1, 0)] * self.intervals)


class MultilevelSolve:
    """Solves one problem after another, each from the velocity of the one before."""

    problem: RegistrationProblem

    def __init__(self, pair: Pair, options: RegistrationOptions, solver: SolverOptions) -> None:
        self.pair, self.options, self.solver = pair, options, solver
        self.solutions: list[Solution] = []

    def through(self, stages: list[Stage]) -> None:
        for number, stage in enumerate(stages, 1):
            which = f"{number} of {len(stages)}"
            line = f"Stage {which}: {stage.describe()}"
            begin(f"Registering, stage {which}", number - 1, len(stages), line)
            earlier: Sampled = _Guess(self.pair, self.options.intervals)
            unknowns = np.empty(0)
            if self.solutions:
                earlier, unknowns = self.problem.flow, self.problem.objective.inputs
            flowing = (
                velocity_on_grid(earlier, unknowns, stage.grid) if self.pair.partial[1] else None
            )
            problem = build(self.pair, stage, self.options, flowing)
            start = problem.flow.adopt(earlier, unknowns)
            del earlier
            self.problem, self.stage = problem, stage
            release_memory()
            self._solve(start)

    def smallest_beta(self, jacobian_range: Callable[[Velocity], tuple[float, float]]) -> bool:
        """Step β by factors of 10 until the bounds are crossed, then bisect to a factor of 1.4."""

        problem, good, bad = self.problem, None, None
        for step in range(_BETA_STEPS + 1):
            lowest, highest = jacobian_range(problem.velocity())
            log.info(
                f"β = {problem.smoothness.weight:.3g}: det ∇y from {lowest:.3g} to {highest:.3g}"
            )
            bounds = self.options.jacobian_bounds
            if bounds[0] <= lowest and highest <= bounds[1]:
                good = problem.smoothness.weight, self.solutions[-1]
            else:
                bad = problem.smoothness.weight
            if step == _BETA_STEPS or (good and bad and good[0] / bad < 1.4):
                break
            problem.smoothness.weight = (
                math.sqrt(good[0] * bad)
                if good and bad
                else problem.smoothness.weight * (10 if bad else 0.1)
            )
            begin(f"Trying β = {problem.smoothness.weight:.3g}")
            self._solve((good[1] if good else self.solutions[-1]).controls)
        if good:
            problem.smoothness.weight = good[0]
            settle_on(good[1], self.solutions, problem.objective)
        return good is not None

    def _solve(self, start: Array) -> None:
        # A few iterations do only where the preconditioner knows the data term.
        weak = self.options.mass_preserving or self.options.preconditioner == "regularization"
        weak = weak or (self.pair.penalty is not None and self.options.order > 1)
        most = 30 if weak else self.stage.max_krylov
        limits = Limits(
            TOLERANCE, self.stage.stall, max_iterations=20, max_krylov=most, forcing=0.25
        )
        self.solutions.append(self.problem.minimize(start.ravel(), self.solver, limits))
