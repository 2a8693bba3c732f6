"""Register two images."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from femopt.imaging.image import Grid
from femopt.imaging.large import coarse_level_grid
from femopt.imaging.slabs import Slab, whole_grid
from femopt.imaging.transforms.warps import at_rest
from femopt.io.arguments import checked
from femopt.io.images import ImageSource
from femopt.migration import version1, version2
from femopt.optimize.objective import Penalty
from femopt.optimize.options import SolverOptions
from femopt.registration.initialization.start import Start
from femopt.registration.model.cross_validation import chosen_stiffening, stiffened
from femopt.registration.model.misfit import channel_count
from femopt.registration.model.multilevel import MultilevelSolve
from femopt.registration.model.stages import plan, resolve_derivatives
from femopt.registration.options import RegistrationOptions
from femopt.registration.postprocessing.for_itk import itk_warps
from femopt.registration.postprocessing.maps import Maps, affine_images, comparable, quality
from femopt.registration.preprocessing.inputs import ImagePair, InitialSource, Inputs
from femopt.registration.preprocessing.landmarks import PointSource
from femopt.registration.preprocessing.pair import Pair, Preparation
from femopt.registration.quality.evidence import gather
from femopt.registration.quality.verdict import doubts
from femopt.results.result import Result
from femopt.results.run import Run
from femopt.runtime import parallel
from femopt.runtime.memory import release_memory, require_memory
from femopt.runtime.progress import begin, show, warn
from femopt.stack.probe import require_backend

# For each voxel of the two images: on every rank for a coarse level, and over all ranks while the
# maps are made.
_WHOLE_BYTES, _SLAB_BYTES = 24, 36


@checked
def register(
    fixed: ImageSource,
    moving: ImageSource,
    options: RegistrationOptions | None = None,
    solver: SolverOptions | None = None,
    *,
    exclude: ImageSource | None = None,
    fixed_mask: ImageSource | None = None,
    moving_mask: ImageSource | None = None,
    initial: InitialSource | None = None,
    channels: Sequence[ImagePair] | None = None,
    labels: ImagePair | None = None,
    landmarks: tuple[PointSource, PointSource] | None = None,
    penalty: Penalty | None = None,
) -> Result:
    """Find a smooth, invertible map y for which moving(y(x)) resembles fixed(x).

    Parameters
    ----------
    fixed, moving : Image or path
        The image to match, and the image to deform.
    options : RegistrationOptions, optional
        The distance, the regularization and the discretization.
    solver : SolverOptions, optional
        The optimizer's method, derivatives and limits.
    exclude : Image or path, optional
        A mask of a lesion in the fixed image, which the distance leaves out.
    fixed_mask, moving_mask : Image or path, optional
        Only what lies inside them drives the map.
    initial : path, numpy.ndarray or Result, optional
        A transform, an affine matrix or an earlier result to start from.
    channels : list of pairs, optional
        Further images, each as a pair (fixed, moving).
    labels, landmarks : pair, optional
        Label maps and point lists to bring together, as (fixed, moving).
    penalty : callable, optional
        Takes the velocity, a Firedrake function in the fixed image's world, and returns a UFL form
        that is added to the objective.

    Returns
    -------
    Result
        With the images "warped", "warp", "inverse_warp", "jacobian" and "velocity". Its summary has
        the verdict.

    Examples
    --------
    >>> result = femopt.register("subject.nii.gz", "atlas.nii.gz")
    >>> femopt.save(result, "registered")
    """
    result = register_in_slabs(
        fixed,
        moving,
        options,
        solver,
        exclude=exclude,
        fixed_mask=fixed_mask,
        moving_mask=moving_mask,
        initial=initial,
        channels=channels,
        labels=labels,
        landmarks=landmarks,
        penalty=penalty,
    )
    for name, slab in result.images.items():
        result.images[name] = Slab.of(slab).joined()
    return result


def register_in_slabs(
    fixed: ImageSource,
    moving: ImageSource,
    options: RegistrationOptions | None = None,
    solver: SolverOptions | None = None,
    stiffening: int | None = None,
    **further: Any,
) -> Result:
    """The same, with only a slab of each image on a rank, which is all that `save` needs.

    A `stiffening` takes the place of the one that cross-validation would choose.
    """
    options, solver, steps = version1.registration(
        options or RegistrationOptions(), solver or SolverOptions()
    )
    with Run("register", {"fixed": fixed, "moving": moving, **further}, options, solver) as run:
        show("Reading the images")
        inputs = steps.read(fixed, moving, options, **further)
        options.warn_of_all_unused(solver, {name for name in further if further[name] is not None})
        return _register(inputs, steps, options, solver, run, stiffening)


def _register(
    inputs: Inputs,
    steps: Preparation,
    options: RegistrationOptions,
    solver: SolverOptions,
    run: Run,
    stiffening: int | None,
) -> Result:
    sides = inputs.fixed, inputs.moving
    if not options.affine_only:
        require_backend(options.backend)
    channels = [channel for side in sides for channel in side.channels]
    require_memory(
        "registering these images",
        "crop or subsample them, or use more machines",
        each_rank=_WHOLE_BYTES * sum(math.prod(coarse_level_grid(c).shape) for c in channels),
        divided=_SLAB_BYTES * sum(math.prod(whole_grid(c).shape) for c in channels),
    )
    with run.clock.stage("alignment"):
        begin("Finding a start")
        start = steps.start(inputs, options)
    if "lcc" not in start.distances:
        options.warn_of_unused("window", "unless the distance is lcc")
    sections: dict[str, Any] = {"parameters": {"affine": start.alignment.tolist()}}
    if options.affine_only:
        images = affine_images(start.alignment, start.scans.grid, sides[1].image, options)
        figures: dict[str, Any] = {}
        nodes = None
    else:
        with run.clock.stage("alignment"):
            pair = replace(version2.as_posed(steps.pair(start, options)), penalty=inputs.penalty)
        solver = resolve_derivatives(options, solver)
        with run.clock.stage("solve"):
            stiffening = stiffening or chosen_stiffening(pair, options, solver)
        options = stiffened(pair, options, stiffening)
        images, figures, sections, nodes = _deform(inputs, start, pair, options, solver, run)
        sections["parameters"]["stiffening"] = stiffening
        del pair
    with run.clock.stage("maps"):
        fixed, moving = (side.channels[0] for side in sides)
        shown = comparable(fixed, moving, images, start.scans.levels, options.mass_preserving)
        counted = start.scans.fixed.known_at(at_rest(images["warp"].grid))
        figures = quality(images, shown, whole_grid(sides[1].image), counted) | figures
    with run.clock.stage("verdict"):
        begin("Checking the result")
        evidence = gather(start, images["warp"])
        figures |= _on_the_start(inputs, start, images["warp"])
    images |= itk_warps(run.given["fixed"], run.given["moving"], images)
    run.judge(list(doubts(evidence, figures, start, options)))
    summary = run.summary(figures, evidence=asdict(evidence), **sections)
    return Result(summary, dict(images), context={**shown, "nodes": nodes})


def _on_the_start(inputs: Inputs, start: Start, warp: Slab) -> dict[str, Any]:
    """Figures on the missing parts, which also get a warning, and on the landmarks."""
    figures: dict[str, Any] = {"unmatched_shares": list(start.unmatched)}
    for side, fraction in zip(("fixed", "moving"), start.unmatched, strict=True):
        if fraction:
            warn(
                f"{fraction:.0%} of the {side} object has no counterpart in the other image and "
                f"was left out, so the map only continues there; `--{side}-mask` says what counts"
            )
    if marks := inputs.landmarks:
        misses = marks.fixed + warp.at(marks.fixed) - marks.moving
        figures["landmark_error_mm"] = float(np.linalg.norm(misses, axis=1).mean())
    return figures


def _deform(
    inputs: Inputs,
    start: Start,
    pair: Pair,
    options: RegistrationOptions,
    solver: SolverOptions,
    run: Run,
) -> tuple[dict[str, Slab], dict[str, Any], dict[str, Any], Grid]:
    """The result's images, its figures, the summary's sections on the solve, and its mesh."""
    fixed, moving = inputs.fixed.image, inputs.moving.image
    stages = plan(pair, options, options.backend == "fem" and solver.derivatives == "approximate")
    maps = Maps(pair, whole_grid(fixed), moving, options, start.scans.initial_warp)
    require_memory(
        "this registration",
        "raise `--size`",
        each_rank=parallel.total(fixed.array.nbytes + moving.array.nbytes) / parallel.size(),
        divided=stages[-1].memory(options, channel_count(pair)),
    )
    with run.clock.stage("solve"):
        multilevel = MultilevelSolve(pair, options, solver)
        multilevel.through(stages)
        if options.jacobian_bounds and not multilevel.smallest_beta(maps.jacobian_range):
            warn("no β that was tried keeps det ∇y within `--jacobian-bounds`")
        problem, solutions = multilevel.problem, multilevel.solutions
        transported = np.array(problem.flow.determinant_range()) * np.linalg.det(pair.alignment)
        velocity, beta = problem.velocity(), problem.smoothness.weight
    # The maps need the memory that the solver holds.
    del multilevel, problem
    release_memory()
    with run.clock.stage("maps"):
        begin("Tracing the maps")
        images, folds = maps.images(velocity)
    figures = {"folded_before_repair": folds, "transported_jacobian_range": transported.tolist()}
    parameters = {
        "beta": beta,
        "divergence": float(options.divergence_weight),
        "window": stages[-1].window if "lcc" in start.distances else None,
        "affine": pair.alignment.tolist(),
        "distance": ", ".join(start.distances),
        "derivatives": solver.derivatives,
    }
    sections = {"parameters": parameters, "convergence": run.convergence(solutions)}
    return images, figures, sections, stages[-1].grid.corner_grid(pair.to_world)
