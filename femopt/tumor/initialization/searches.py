"""The searches for the initial density: over β, or over the number of foci."""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import numpy as np
from scipy import ndimage

from femopt.imaging.image import Image, bounding_box
from femopt.optimize.lcurve import corner
from femopt.runtime.arrays import Array
from femopt.runtime.progress import begin, log
from femopt.tumor.model.basis import GaussianBasis
from femopt.tumor.model.fitting import Fit, Visit
from femopt.tumor.model.foci import Foci
from femopt.tumor.model.problem import TumorProblem
from femopt.tumor.options import USUAL_FOCI, USUAL_SEED_WIDTH
from femopt.tumor.postprocessing.outlines import best_ball
from femopt.tumor.preprocessing.observation import ScanMisfit

_NARROWEST_GAUSSIAN = 2.0
_LCURVE_BETAS = (10.0 ** np.arange(-1, -8, -1)).tolist()
_GAIN_PER_FOCUS = 0.05
_WHITE_RESIDUAL = 2.0
_MOST_FOCI, _FAIR_DICE, _NEW_PEAK = 12, 0.75, 0.15
_DEPTH_IN_WIDTHS = 2.0
_COLLAPSED, _LEAST_DICE, _GOOD_DICE = 0.2, 0.7, 0.85
_COVERING_FOCI = 8, 20
_FACTORS = dict.fromkeys(("diffusion", "white"), (0.1, 0.33, 1.0)) | {
    "growth": (0.2, 0.35, 0.6, 1.0)
}


def place_basis(visit: Visit, size: int) -> GaussianBasis:
    """Over all that is seen on day 0; a tumor seen later started where it is densest."""
    tumor = visit.tumor
    indices = np.argwhere(tumor.array)
    if visit.day > 0:
        densities = visit.scan.density.array[tumor.array]
        indices = indices[densities >= 0.6 * np.percentile(densities, 98)]
    margin = 0.5 if visit.day == 0 else 0.0
    return GaussianBasis.covering(tumor.grid.to_world(indices), size, _NARROWEST_GAUSSIAN, margin)


def seed_width(visit: Visit) -> float:
    """A focus must fit inside the outline that it is to grow into."""
    box = bounding_box(visit.tumor.array, margin=8)
    healthy = visit.brain.array[box] & ~visit.tumor.array[box]
    depths = ndimage.distance_transform_edt(~healthy, visit.tumor.grid.spacing)
    depth = float(depths[visit.tumor.array[box]].max())
    return USUAL_SEED_WIDTH if depth >= _DEPTH_IN_WIDTHS * USUAL_SEED_WIDTH else round(depth / 3, 2)


def search_basis(fit: Fit, basis: GaussianBasis, beta: float | str) -> None:
    begin(f"Fitting {basis.size} Gaussians of width {basis.width:.1f} mm")
    if not isinstance(beta, str):
        fit.solve(fit.posed(basis, beta))
        return
    problem, curve = fit.posed(basis), []
    for weight in _LCURVE_BETAS:
        begin(f"β = {weight:g}")
        problem.regularization.weight = weight
        fit.solve(problem, fit.solutions[-1].controls if fit.solutions else None)
        penalty = problem.regularization.values[0]
        curve.append({"beta": weight, "misfit": problem.misfit, "penalty": penalty})
    best = corner(*(np.array([row[key] for row in curve]) for key in ("misfit", "penalty")))
    log.info(f"The L-curve has its corner at β = {_LCURVE_BETAS[best]:g}")
    problem.regularization.weight, fit.tables["lcurve"] = _LCURVE_BETAS[best], curve
    fit.choose(problem, fit.solutions[best])


def search_foci(fit: Fit, most: int | None, width: float) -> None:
    points = fit.tumor.grid.to_world(np.argwhere(fit.tumor.array))
    foci = Foci(1, width, points.min(axis=0) - width, points.max(axis=0) + width)
    begin("Fitting 1 focus")
    fit.solve(fit.posed(foci))
    if not (fit.outlines and fit.dice() < _COLLAPSED):
        _add_foci(fit, foci, most)
    if fit.outlines and fit.dice() < _GOOD_DICE:
        ball = best_ball(fit.visits[-1].tumor)
        if fit.dice() < max(ball, _LEAST_DICE):
            _cover(fit, foci, most)


def _cover(fit: Fit, foci: Foci, most: int | None) -> None:
    """Start from foci all over the lesion, with the rates from a grid that overlap it best.

    From too few foci, a long or scattered lesion costs least as a plateau just below its
    threshold, which has no outline at all. So these fits are compared by their Dice.
    """
    best = fit.dice(), fit.problem, fit.solutions[-1]
    factors = [_FACTORS.get(name, (1.0,)) for name in fit.rates.names]
    for count in dict.fromkeys(min(count, most or count) for count in _COVERING_FOCI):
        begin(
            f"Fitting {count} foci that cover the lesion" if count > 1 else "Placing the focus anew"
        )
        problem = fit.posed(replace(foci, count=count))
        centers = problem.surrogate.clusters()[: problem.basis.size]

        def overlap(unknowns: Array, problem: TumorProblem = problem) -> float:
            problem.objective.value(unknowns)
            return fit.dice()

        start = max((np.append(centers, np.log(rates)) for rates in product(*factors)), key=overlap)
        start = np.clip(start, *problem.surrogate.bounds)
        # With a sharp step a plateau gains nothing.
        fit.sharpen()
        problem = fit.posed(problem.basis)
        fit.solve(problem, start)
        if fit.dice() > best[0]:
            best = fit.dice(), problem, fit.solutions[-1]
        if best[0] >= _FAIR_DICE:
            break
    fit.choose(*best[1:])


def _add_foci(fit: Fit, foci: Foci, most: int | None) -> None:
    """While the residual has structure, and each lowers the misfit by 5%.

    While an outline is missed, smaller gains and more foci are taken.
    """
    for count in range(2, (most or _MOST_FOCI) + 1):
        last, solution = fit.problem, fit.solutions[-1]
        missed = fit.outlines and min(part.worst_dice() for part in fit.misfits) < _FAIR_DICE
        if not missed and (count > (most or USUAL_FOCI) or fit.dispersion()[1] < _WHITE_RESIDUAL):
            return
        begin(f"Fitting {count} foci")
        problem = fit.posed(replace(foci, count=count))
        fit.solve(problem, _next_start(fit, problem) if fit.outlines else None)
        if problem.misfit > (1 - _GAIN_PER_FOCUS / (5 if missed else 1)) * last.misfit:
            fit.choose(last, solution)
            return


def _next_start(fit: Fit, problem: TumorProblem) -> Array:
    """The best of a fresh guess, and the last fit with a focus where it misses the most."""
    last, foci = fit.problem, problem.basis
    assert isinstance(last.basis, Foci) and isinstance(foci, Foci)
    coefficients, logarithms = np.split(last.unknowns, [last.basis.size])
    centers, peaks = last.basis.unpack(coefficients)
    centers = np.vstack([centers, _most_missed(fit.misfits[0], fit.tumor, foci.width)])
    added = np.append(foci.pack(centers, np.append(peaks, _NEW_PEAK)), logarithms)
    added = np.clip(added, *problem.surrogate.bounds)
    starts = problem.surrogate.first_guess(), problem.surrogate.refined(added), added
    return min(starts, key=problem.objective.value)


def _most_missed(misfit: ScanMisfit, tumor: Image, width: float) -> Array:
    missed = np.sum([seen & ~fitted for seen, fitted in misfit.outlines()], axis=0)
    sums = misfit.block_sums(missed.astype(float), max(width, tumor.grid.spacing.min()))
    amounts = ndimage.gaussian_filter(sums.array.astype(float), 1.0) * (sums.array > 0)
    return sums.grid.centers(amounts.argmax())
