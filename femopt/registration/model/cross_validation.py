"""Choosing the regularization's weight by the distance on voxels that the optimizer did not see."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from femopt.imaging.distribution import local_range
from femopt.optimize.options import SolverOptions
from femopt.registration.model.misfit import stage_distances
from femopt.registration.model.multilevel import MultilevelSolve
from femopt.registration.model.stages import Stage, plan
from femopt.registration.options import RegistrationOptions
from femopt.registration.preprocessing.pair import Pair
from femopt.results.checkpoint import chosen_once
from femopt.runtime.options import Unset
from femopt.runtime.progress import begin, log, silenced

_STEP = 10
# A more flexible map has to lower the held-out distance by this factor. The optimizer's path
# alone changes that distance by 4%.
_LEAST_GAIN = 1.15
# In the voxels of the stage that is scored. A block must be wider than a window.
_BLOCK, _MOST_VOXELS = 12, 2**17


def chosen_stiffening(pair: Pair, options: RegistrationOptions, solver: SolverOptions) -> int:
    """The factor on the usual β: 1, or 10 or 100 where the images support no finer map."""
    if not _is_open(pair, options) or pair.has_moved:
        return 1
    return chosen_once("stiffening", lambda: _best_factor(pair, options, solver), earlier=1)


def _is_open(pair: Pair, options: RegistrationOptions) -> bool:
    """Whether β is ours to choose, and local features alone drive the map."""
    is_given = options.beta or options.jacobian_bounds or pair.penalty or pair.landmarks
    is_local = all(channel.distance in ("lcc", "mind") for channel in pair.channels)
    # Where the image is transported, a coarse level is too inaccurate to judge by.
    return is_local and not is_given and options.order == 1 and options.carried == "map"


def stiffened(pair: Pair, options: RegistrationOptions, factor: int) -> RegistrationOptions:
    """The window grows as the map's smoothing length does, and changes of volume cost as before."""
    if factor == 1:
        return options
    usual, is_unsaid = plan(pair, options)[-1], isinstance(options.divergence, Unset)
    return replace(
        options,
        beta=usual.beta * factor,
        window=options.window or usual.window * math.sqrt(factor),
        divergence=options.divergence / (factor if is_unsaid else 1),
    )


def _best_factor(pair: Pair, options: RegistrationOptions, solver: SolverOptions) -> int:
    is_traced = options.backend == "fem" and solver.derivatives == "approximate"
    stages = plan(pair, options, is_traced)
    count = max(sum(math.prod(s.voxels.shape) <= _MOST_VOXELS for s in stages[:-1]), 1)
    scored = stages[count - 1]
    width = _BLOCK * float(scored.voxels.spacing.min())
    if np.median(pair.box.lengths) < 3 * width:
        return 1
    begin("Choosing β on held-out voxels")

    def score(factor: int) -> float:
        multilevel = MultilevelSolve(
            replace(pair, held_out=width), stiffened(pair, options, factor), solver
        )
        with silenced():
            multilevel.through(plan(pair, multilevel.options, is_traced)[:count])
        distance = _held_out_distance(multilevel, scored)
        log.info(f"  β {scored.beta * factor:.3g}: held-out distance {distance:.5g}")
        return distance

    usual, stiff = score(1), score(_STEP)
    if not stiff < _LEAST_GAIN * usual:
        return 1
    return _STEP**2 if stiff < usual and score(_STEP**2) < _LEAST_GAIN * stiff else _STEP


def _held_out_distance(multilevel: MultilevelSolve, stage: Stage) -> float:
    """In the windows of the usual stage, so that all candidates are measured alike."""
    pair, voxels, fitted = multilevel.pair, stage.voxels, multilevel.problem.flow.terms
    known = replace(pair, held_out=0.0).counted(voxels, None)
    counted = pair.held_out_blocks(voxels) & (True if known is None else known)
    terms = stage_distances(pair, voxels, stage.smoothing, stage.window, counted)
    own, first = local_range(voxels.shape[0]), fitted.planes.start
    images = (part.image[own.start - first : own.stop - first] for part in fitted.distances)
    return terms.value(np.stack([voxels.planes(image, terms.planes) for image in images]))
