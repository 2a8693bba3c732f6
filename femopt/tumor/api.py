"""Recover a tumor's origin and rates from scans, and predict its course."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from femopt.imaging.masks import union, widened
from femopt.io.arguments import checked
from femopt.io.images import ImageSource, read_scalar
from femopt.meshing.files import MeshSource
from femopt.migration import version1
from femopt.optimize.objective import Penalty, require_penalty
from femopt.optimize.options import SolverOptions
from femopt.results.result import Result
from femopt.results.run import Run
from femopt.runtime.errors import InputError
from femopt.runtime.options import Unset
from femopt.runtime.progress import begin, show, warn
from femopt.stack.probe import require_backend
from femopt.tumor.initialization.necrosis import fit_necrosis
from femopt.tumor.initialization.searches import (
    front_speed,
    place_basis,
    search_basis,
    search_foci,
    search_from_scan,
    seed_width,
)
from femopt.tumor.model.basis import GaussianBasis
from femopt.tumor.model.fitting import Fit, Visit
from femopt.tumor.model.foci import Foci
from femopt.tumor.model.unknowns import RateUnknowns
from femopt.tumor.options import USUAL_FOCI, USUAL_SEED_WIDTH, Inversion, TumorModel
from femopt.tumor.postprocessing.predictions import Predictions
from femopt.tumor.postprocessing.uncertainty import Uncertainty
from femopt.tumor.preprocessing.anatomy import read_atlas
from femopt.tumor.preprocessing.brain import Brain, Discretization
from femopt.tumor.preprocessing.observation import Scan, SegmentationScan
from femopt.tumor.preprocessing.patient import Patient, Sources, read_scans
from femopt.tumor.preprocessing.resolution import Demand, narrow_front
from femopt.tumor.quality import doubts

_FINE_MARGIN = 4.0
_SLOWEST_GUESS = 0.02
_MOST_SEARCH_CELLS = 100_000


@checked
def invert_tumor(
    inversion: Inversion | None = None,
    model: TumorModel | None = None,
    solver: SolverOptions | None = None,
    *,
    density: Sources = None,
    segmentation: Sources = None,
    wm: ImageSource | None = None,
    gm: ImageSource | None = None,
    mesh: MeshSource | None = None,
    dti: ImageSource | None = None,
    t1: ImageSource | None = None,
    atlas_t1: ImageSource | None = None,
    penalty: Penalty | None = None,
) -> Result:
    """Fit the growth model to scans, and forecast the tumor.

    Parameters
    ----------
    inversion : Inversion, optional
        The scans' days and labels, and what to estimate.
    model : TumorModel, optional
        The first guess of the rates, and the resolution.
    solver : SolverOptions, optional
        The optimizer's method and limits.
    density, segmentation : Image, path, or a list of those
        Give one of the two, with an image for each of `inversion.days`.
    wm, gm : Image or path, optional
        Probabilities of white and gray matter; by default those of the ICBM152 atlas.
    mesh : Mesh or path, optional
        A mesh to use in place of the automatic one. Its regions `gray` and `white` can stand for
        the maps.
    dti : Image or path, optional
        Diffusion tensors, for faster spread along fibers.
    atlas_t1 : Image or path, optional
        The T1 image that goes with `wm` and `gm`.
    t1 : Image or path, optional
        The patient's T1 image, to which the tissue maps are then registered.
    penalty : callable, optional
        Takes the density on the last scan's day, a Firedrake function, and returns a UFL form that
        is added to the objective.

    Returns
    -------
    Result
        With the images "density" and "initial", one for each forecast, and the rates in its
        summary's "parameters".

    Examples
    --------
    >>> fit = femopt.invert_tumor(femopt.Inversion(core=4, edema=2), segmentation="seg.nii.gz")
    """
    model, solver = model or TumorModel(), solver or SolverOptions()
    inversion = (inversion or Inversion()).completed(segmentation is not None, model)
    inversion, may_coarsen = version1.tumor(inversion)
    inputs: dict[str, Any] = {
        "density": density,
        "segmentation": segmentation,
        "wm": wm,
        "gm": gm,
        "mesh": mesh,
    }
    inputs |= {"dti": dti, "t1": t1, "atlas_t1": atlas_t1, "penalty": penalty}
    if penalty is not None:
        require_penalty(penalty, model.backend)
    _check_inputs(inputs, model, solver)
    with Run("tumor invert", inputs, inversion, model, solver) as run:
        show("Reading the scans")
        scans = read_scans(density, segmentation, inversion)
        brain = Brain.read(wm, gm, mesh, dti, model, needs_atlas=t1 is not None)
        if not inversion.necrosis:
            inversion.warn_of_unused("necrosis_threshold", "without `--necrosis`")
        image = None if t1 is None else read_scalar(t1)
        require_backend(model.backend)
        atlas = read_atlas(atlas_t1, wm, brain.tissue) if image or model.has_mass_effect else None
        patient = Patient.of(brain, scans, image, atlas, model, run)
        result = _invert(patient, scans, inversion, model, solver, penalty, may_coarsen, run)
        result.context["t1"] = image
        return result


def _check_inputs(inputs: dict[str, Any], model: TumorModel, solver: SolverOptions) -> None:
    t1, atlas_t1 = inputs["t1"] is not None, inputs["atlas_t1"] is not None
    if atlas_t1 and not t1 and not model.has_mass_effect:
        raise InputError("`--atlas-t1` needs the patient's `--t1`")
    if t1 and not atlas_t1 and inputs["wm"] is not None:
        raise InputError("`--t1` with your own `--wm` and `--gm` needs their `--atlas-t1`")
    if model.mass_effect is True and not t1:
        raise InputError("`--mass-effect` needs the patient's `--t1`, or a strength to hold")
    if model.has_mass_effect and solver.method == "newton":
        raise InputError("`--mass-effect` has no second derivatives for `--method newton`")


def _invert(
    patient: Patient,
    scans: Sequence[Scan],
    inversion: Inversion,
    model: TumorModel,
    solver: SolverOptions,
    penalty: Penalty | None,
    may_coarsen: bool,
    run: Run,
) -> Result:
    brain, mass_effect, estimate = patient.brain, patient.mass_effect, inversion.estimate or ()
    origin = inversion.days[0] if inversion.initial == "scan" else 0.0
    visits = [
        Visit.of(day - origin, scan, brain.voxels(scan.density.grid))
        for day, scan in zip(inversion.days, patient.healthy, strict=True)
    ]
    basis = place_basis(visits[0], inversion.basis_size) if inversion.initial == "basis" else None
    width = basis.width if basis else inversion.seed_width or seed_width(visits[0])
    model = _first_guess(model, visits, inversion, width)
    rates = RateUnknowns.of(estimate, brain.rates(model))
    demand = _demand(visits, brain, inversion, model, width)
    growth, resolution = brain.discretize(model, demand, run.clock)

    coarser = (
        _for_search(visits, brain, inversion, model, demand, resolution, run)
        if may_coarsen
        else None
    )
    with run.clock.stage("sampling"):
        fitted = visits[1:] if inversion.initial == "scan" else visits
        fit = Fit(coarser or growth, brain.diffusers, fitted, rates, solver, penalty, model.backend)
    last = visits[-1]
    with run.clock.stage("solve"):
        if basis:
            search_basis(fit, basis, inversion.beta)
        elif inversion.initial == "scan":
            search_from_scan(fit, visits[0], brain.tissue)
        else:
            search_foci(fit, inversion.foci, width)
        if coarser:
            fit.move_to(growth)
        if model.model == "necrosis":
            fit_necrosis(fit, model, estimate)
        if mass_effect:
            names = estimate + ("strength",) * (model.mass_effect is True)
            rates = RateUnknowns.of(names, rates.guess, {"strength": patient.strength})
            mass_effect.couple(fit, brain, scans, rates)
            last = fit.visits[-1]
        fit.sharpen()

    size = resolution["size"] / model.degree
    with run.clock.stage("sampling"):
        begin("Predicting")
        found = Predictions(fit, last, brain.tissue, inversion)
    if inversion.samples:
        begin(f"Estimating the uncertainty, with {inversion.samples} samples")
        with run.clock.stage("uncertainty"):
            found.add_uncertainty(Uncertainty(fit, inversion.samples, size))
    parameters, quality = _parameters(fit, inversion, size), found.quality | brain.figures
    if mass_effect:
        with run.clock.stage("mechanics"):
            displaced = mass_effect.results(
                fit.growth, found.course, inversion.days[-1], parameters["strength"]
            )
        found.images |= displaced.images
        found.series |= displaced.series
        quality |= displaced.summary
        if patient.atlas_registration:
            parameters["affine"] = patient.atlas_registration.affine.tolist()
    found.check_reach(
        widened(last.tumor, _fine_margin(inversion, model)) if mass_effect else demand.region
    )
    convergence = run.convergence(fit.solutions)
    run.judge([*doubts(fit, patient, quality), *found.doubts, *_no_growth(visits, inversion)])
    if inversion.initial == "foci":
        most = inversion.foci or max(USUAL_FOCI, len(parameters["foci"]))
        run.options |= {"foci": most, "seed_width": width}
    summary = run.summary(
        quality,
        parameters=parameters,
        resolution=resolution,
        convergence=convergence,
    )
    context = {"tissue": brain.tissue, "scan": scans[-1]}
    return Result(summary, found.images, found.tables, found.series, context)


def _first_guess(
    model: TumorModel, visits: Sequence[Visit], inversion: Inversion, width: float
) -> TumorModel:
    """With the default rates scaled to the speed between scans, or to a thin lesion."""
    if not (isinstance(model.diffusion, Unset) and isinstance(model.growth, Unset)):
        return model
    estimate = set(inversion.estimate or ())
    usual = 2 * math.sqrt(model.diffusion * model.growth)
    if inversion.initial == "scan" and {"diffusion", "growth"} <= estimate:
        factor = max(front_speed(visits[0], visits[-1]) / usual, _SLOWEST_GUESS)
        return replace(model, diffusion=factor * model.diffusion, growth=factor * model.growth)
    if inversion.initial == "foci" and "diffusion" in estimate and not inversion.seed_width:
        return replace(model, diffusion=model.diffusion * (width / USUAL_SEED_WIDTH) ** 2)
    return model


def _demand(
    visits: Sequence[Visit], brain: Brain, inversion: Inversion, model: TumorModel, width: float
) -> Demand:
    lesions = [*([brain.cavity] if brain.cavity else []), *(visit.tumor for visit in visits)]
    region = widened(union(lesions), _fine_margin(inversion, model))
    tolerance = 1e-6 if isinstance(visits[0].scan, SegmentationScan) else 1e-9
    return Demand(
        region,
        width,
        visits[-1].day or max(inversion.forecast or (0,)),
        derivatives=True,
        tolerance=tolerance,
    )


def _for_search(
    visits: Sequence[Visit],
    brain: Brain,
    inversion: Inversion,
    model: TumorModel,
    demand: Demand,
    resolution: dict[str, Any],
    run: Run,
) -> Discretization | None:
    """A smaller model on which to try out foci, where the full one is large.

    It is somewhat coarser, and not fine where only the forecast goes.
    """
    is_search = inversion.initial == "foci" and isinstance(visits[0].scan, SegmentationScan)
    is_large = brain.mesh is None and resolution.get("cells", 0) > _MOST_SEARCH_CELLS
    if not (is_search and is_large):
        return None
    region = widened(union([visit.tumor for visit in visits]), _FINE_MARGIN)
    size, step = 1.25 * resolution["size"], 1.5 * resolution["time_step"]
    coarser = replace(model, size=size, time_step=step)
    return brain.discretize(coarser, replace(demand, region=region), run.clock)[0]


def _fine_margin(inversion: Inversion, model: TumorModel) -> float:
    ahead = max(inversion.days + (inversion.forecast or ())) - inversion.days[-1]
    return _FINE_MARGIN + 2 * math.sqrt(model.diffusion * model.growth) * ahead


def _no_growth(visits: Sequence[Visit], inversion: Inversion) -> Iterator[str]:
    if (
        len(visits) > 1
        and inversion.core + inversion.edema
        and visits[-1].volume <= visits[0].volume
    ):
        yield (
            "the tumor did not grow between the scans, and the model knows of no treatment; check "
            "their order, or fit the last one alone"
        )


def _parameters(fit: Fit, inversion: Inversion, size: float) -> dict[str, Any]:
    problem, day = fit.problem, fit.visits[-1].day
    found: dict[str, Any] = problem.found_rates()
    found["derivatives"] = fit.derivatives
    found |= {
        "diffusion_times_days": found["white"] * day,
        "growth_times_days": found["growth"] * day,
    }
    if found["growth"]:
        found["diffusion_over_growth"] = found["white"] / found["growth"]
    for message in narrow_front(found["white"], found["growth"], size):
        warn(message)
    _warn_of_assumptions(fit, inversion)
    basis = problem.basis
    if isinstance(basis, Foci):
        centers, _ = basis.unpack(problem.unknowns[: basis.size])
        return found | {"foci": centers.round(1).tolist(), "seed_width": basis.width}
    if isinstance(basis, GaussianBasis):
        return found | {"beta": problem.regularization.weight, "basis_width": basis.width}
    return found | {"front_speed": 2 * math.sqrt(found["white"] * found["growth"])}


def _warn_of_assumptions(fit: Fit, inversion: Inversion) -> None:
    days = inversion.days
    if len(days) == 1 and inversion.initial == "basis" and "growth" in fit.rates.names:
        warn(
            "one scan cannot tell faster growth from a larger initial density; β decides "
            "between them"
        )
    if len(days) == 1 and inversion.estimate:
        warn(
            "one scan fixes kT and ρT but not the age T; rates and forecast days assume "
            f"T = {days[-1]:g} days"
        )
    elif fit.outlines and inversion.initial == "foci" and inversion.estimate:
        warn(
            f"the rates assume that the tumor began {days[0]:g} days before the first scan; "
            "`--initial scan` takes them from the growth between the scans alone"
        )
