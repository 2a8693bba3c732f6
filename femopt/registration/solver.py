"""Register two images."""

from __future__ import annotations

import gc
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from femopt.arrays import Array
from femopt.imaging.files import ImageSource, read_scalar
from femopt.imaging.flows import Velocity
from femopt.imaging.image import Grid, Image, transform
from femopt.imaging.warps import at_rest, determinant, move_points, pull_back
from femopt.memory import require_memory
from femopt.optimize.options import SolverOptions
from femopt.progress import log
from femopt.registration.objective import RegistrationObjective
from femopt.registration.options import RegistrationOptions
from femopt.registration.pair import Pair, intensity_scales, normalized
from femopt.registration.stages import build, plan
from femopt.result import Result, Run
from femopt.stack.probe import require_backend

if TYPE_CHECKING:
    from femopt.optimize.tao import Solution

_SEARCH_STEPS = 8
_UNFOLDING_ROUNDS, _NEARLY_FOLDED = 8, 0.05
_ROUND_TRIP_POINTS = 50_000


def register(
    fixed: ImageSource,
    moving: ImageSource,
    options: RegistrationOptions | None = None,
    solver: SolverOptions | None = None,
    *,
    exclude: ImageSource | None = None,
) -> Result:
    """Find a smooth, invertible map y for which moving(y(x)) resembles fixed(x).

    `exclude` is a mask in the fixed image's space, such as a lesion, that must not drive the map.
    """
    options, solver = options or RegistrationOptions(), solver or SolverOptions()
    run = Run("register", {"fixed": fixed, "moving": moving, "exclude": exclude}, options, solver)
    fixed, moving = read_scalar(fixed), read_scalar(moving)
    excluded = None if exclude is None else read_scalar(exclude)
    excluded = excluded and excluded.with_array(excluded.array != 0)
    require_backend(options.backend)
    voxels = fixed.array.size + moving.array.size
    require_memory(4e8 + 45 * voxels, "registering these images", "crop or subsample them")
    with run.clock.stage("alignment"):
        pair = Pair.prepare(fixed, moving, excluded, options)
    with run.clock.stage("solve"):
        search = _Search(pair, options, solver, fixed.grid)
        search.descend()
        if options.jacobian_bounds and not search.smallest_beta(*options.jacobian_bounds):
            run.warn("no β that was tried keeps det ∇y within --jacobian-bounds")
        transported = np.array(search.objective.flow.determinant_range()) * np.linalg.det(
            pair.alignment
        )
    velocity, beta, solutions = (
        search.objective.whole_velocity(),
        search.objective.beta,
        search.solutions,
    )
    # The maps need the memory that the solver holds.
    del search
    gc.collect()
    with run.clock.stage("maps"):
        images, folds = _images(pair, velocity, fixed, moving, options)
        comparable = _comparable(images, fixed, moving, options)
        quality = _quality(images, comparable) | {
            "folded_before_repair": folds,
            "transported_jacobian_range": transported.tolist(),
        }
    if quality["folded_voxels"]:
        run.warn(
            f"THE MAP FOLDS in {quality['folded_voxels']} voxels and cannot be inverted "
            "there; raise --beta"
        )

    from femopt.optimize.tao import summarize

    parameters = {"beta": beta, "affine": pair.alignment.tolist()}
    summary = run.summary(quality, parameters=parameters, convergence=summarize(solutions))
    return Result(summary, images, context=comparable)


class _Search:
    """Solves one stage after another, each from the velocity of the one before."""

    objective: RegistrationObjective

    def __init__(
        self, pair: Pair, options: RegistrationOptions, solver: SolverOptions, grid: Grid
    ) -> None:
        self.pair, self.options, self.solver, self.grid = pair, options, solver, grid
        self.solutions: list[Solution] = []

    def descend(self) -> None:
        stages = plan(self.pair, self.options)
        shared = stages[-1].memory(self.options)
        require_memory(4e8 + 30 * self.pair.fixed.size, "this registration", "raise --size", shared)
        for number, stage in enumerate(stages, 1):
            log.info(f"Stage {number} of {len(stages)}: {stage.describe()}")
            objective = build(self.pair, stage, self.options)
            start = np.zeros(objective.shape)
            if self.solutions:
                start = objective.flow.adopt(self.objective.flow, self.objective.velocity)
            self.objective = objective
            self.solve(start)

    def solve(self, start: Array) -> None:
        from femopt.optimize.tao import Limits, minimize

        # Three iterations do only where the preconditioner knows the data term.
        weak = self.options.mass_preserving or self.options.preconditioner == "regularization"
        limits = Limits(tolerance=5e-2, stall=3e-2, max_iterations=20, max_krylov=30 if weak else 3)
        self.solutions.append(minimize(self.objective, start.ravel(), self.solver, limits))

    def smallest_beta(self, lowest: float, highest: float) -> bool:
        """Step β by factors of 10 until the bounds are crossed, then bisect to a factor of 1.4."""
        objective, good, bad = self.objective, None, None
        for step in range(_SEARCH_STEPS + 1):
            jacobian = determinant(self.pair.warp(objective.whole_velocity(), self.grid)).array
            log.info(
                f"β = {objective.beta:.3g}: det ∇y from {jacobian.min():.3g} to "
                f"{jacobian.max():.3g}"
            )
            if lowest <= jacobian.min() and jacobian.max() <= highest:
                good = objective.beta, self.solutions[-1]
            else:
                bad = objective.beta
            if step == _SEARCH_STEPS or (good and bad and good[0] / bad < 1.4):
                break
            objective.beta = (
                math.sqrt(good[0] * bad) if good and bad else objective.beta * (10 if bad else 0.1)
            )
            self.solve((good[1] if good else self.solutions[-1]).controls)
        if good:
            objective.beta, solution = good
            objective.value(solution.controls)
            self.solutions.sort(key=lambda other: other is solution)
        return good is not None


def _unfolded(
    pair: Pair, velocity: Velocity, grid: Grid, rounds: int
) -> tuple[Velocity, Image, Image, int]:
    """The velocity, its warp and determinant, and how many voxels folded before the repair.

    The exact flow cannot fold, but where it shears within a voxel its samples can. There the
    velocity is smoothed, so the map remains a flow and keeps an exact inverse.
    """
    counts = []
    for attempt in range(rounds + 1):
        warp = pair.warp(velocity, grid)
        jacobian = determinant(warp)
        counts.append(int((jacobian.array <= 0).sum()))
        close = jacobian.array < _NEARLY_FOLDED * np.linalg.det(pair.alignment)
        if attempt == rounds or jacobian.array.min() > 1e-3:
            break
        log.info(
            f"Smoothing the velocity around {int(close.sum())} voxels that fold or nearly fold"
        )
        points = grid.to_world(np.argwhere(close))
        starts = transform(np.linalg.inv(pair.to_world), points)
        ends = transform(np.linalg.inv(pair.alignment @ pair.to_world), points + warp.array[close])
        paths = np.linspace(starts, ends, 12).reshape(-1, grid.dim)
        velocity = velocity.smoothed_near(paths, 1 + attempt / 3)
    return velocity, warp, jacobian, counts[0]


def _images(
    pair: Pair, velocity: Velocity, fixed: Image, moving: Image, options: RegistrationOptions
) -> tuple[dict[str, Image], int]:
    # Smoothing would spoil a divergence-free velocity.
    rounds = _UNFOLDING_ROUNDS if options.unfold and not options.incompressible else 0
    velocity, warp, jacobian, folds = _unfolded(pair, velocity, fixed.grid, rounds)
    warped = pull_back(moving, warp)
    if options.mass_preserving:
        warped = warped.with_array(warped.array * jacobian.array)
    return {
        "warped": warped,
        "warp": warp,
        "inverse_warp": pair.inverse_warp(velocity, moving.grid),
        "velocity": pair.velocity_image(velocity, fixed.grid),
        "jacobian": jacobian,
    }, folds


def _comparable(
    images: dict[str, Image], fixed: Image, moving: Image, options: RegistrationOptions
) -> dict[str, Image]:
    """The fixed image, and the moving one before and after, normalized on the fixed grid."""
    own, scale = intensity_scales(fixed, moving, options)
    before = pull_back(moving, at_rest(fixed.grid))
    return {
        "fixed": normalized(fixed, own),
        "moving": normalized(before, scale),
        "warped": normalized(images["warped"], scale),
    }


def _quality(images: dict[str, Image], comparable: dict[str, Image]) -> dict[str, Any]:
    fixed = comparable["fixed"]
    jacobian, target = images["jacobian"].array, fixed.array
    before, after = (
        float(np.linalg.norm(comparable[name].array - target)) for name in ("moving", "warped")
    )
    content = np.flatnonzero(target > 0.05)
    chosen = np.unravel_index(content[:: -(-len(content) // _ROUND_TRIP_POINTS)], target.shape)
    points = fixed.grid.to_world(np.stack(chosen, axis=1))
    back = move_points(images["inverse_warp"], points + images["warp"].array[chosen])
    return {
        "relative_residual": after / before if before else 0.0,
        "jacobian_range": [float(jacobian.min()), float(jacobian.max())],
        "folded_voxels": int((jacobian <= 0).sum()),
        "inverse_error_voxels": float(
            np.linalg.norm(fixed.grid.to_index(back) - np.stack(chosen, axis=1), axis=1).mean()
        ),
    }
