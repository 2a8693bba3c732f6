"""Recover a tumor's origin and rates from scans, and predict its course."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from femopt.imaging.files import ImageSource, read_scalar
from femopt.imaging.image import Image, require_one_space
from femopt.imaging.masks import union, widened
from femopt.imaging.tissue import atlas_file
from femopt.meshing.files import MeshSource
from femopt.meshing.mesh import volume_unit
from femopt.optimize.objective import Penalty, require_penalty
from femopt.optimize.options import SolverOptions
from femopt.results.result import Result
from femopt.results.run import Run
from femopt.runtime.errors import InputError
from femopt.runtime.progress import warn
from femopt.stack.probe import require_backend
from femopt.tumor.anatomy import carried_to_patient, covering, require_in_brain
from femopt.tumor.brain import Brain
from femopt.tumor.fitting import Fit, Visit, place_basis
from femopt.tumor.observation import DensityScan, Scan, SegmentationScan
from femopt.tumor.options import Inversion, TumorModel
from femopt.tumor.predictions import Predictions
from femopt.tumor.resolution import Demand, check_front
from femopt.tumor.unknowns import RateUnknowns

Sources = ImageSource | Sequence[ImageSource] | None

_FINE_MARGIN = 4.0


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
    """Fit the growth model to one density or one segmentation for each of `inversion.days`.

    With the patient's `t1`, the tissue maps are first carried there from `atlas_t1`.
    `penalty` takes the density on the last scan's day, a Firedrake function, and returns a UFL
    form that is added to the objective.
    """
    inversion = (inversion or Inversion()).completed(for_segmentation=segmentation is not None)
    model, solver = model or TumorModel(), solver or SolverOptions()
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
    if atlas_t1 is not None and t1 is None:
        raise InputError("`--atlas-t1` needs the patient's `--t1`")
    if t1 is not None and atlas_t1 is None and wm is not None:
        raise InputError("`--t1` with your own `--wm` and `--gm` needs their `--atlas-t1`")
    with Run("tumor invert", inputs, inversion, model, solver) as run:
        scans = _read_scans(density, segmentation, inversion)
        brain = Brain.read(wm, gm, mesh, dti, model)
        patient = None if t1 is None else read_scalar(t1)
        if patient is None:
            brain.check_mesh(run)
        atlas = atlas_t1 or atlas_file("t1")
        return _invert(brain, scans, patient, atlas, inversion, model, solver, penalty, run)


def _invert(
    brain: Brain,
    scans: list[Scan],
    patient: Image | None,
    atlas_t1: ImageSource,
    inversion: Inversion,
    model: TumorModel,
    solver: SolverOptions,
    penalty: Penalty | None,
    run: Run,
) -> Result:
    rates = RateUnknowns.of(inversion.estimate or (), brain.rates(model))
    if "growth" in rates.names and len(scans) == 1 and inversion.initial == "basis":
        warn(
            "one scan cannot tell faster growth from a larger initial density; β decides "
            "between them"
        )
    brain, anatomy = _fit_anatomy(brain, scans, patient, atlas_t1, model, run)
    voxels = [brain.voxels(scan.density.grid) for scan in scans]
    tumors = [
        scan.tumor.with_array(scan.tumor.array & inside.array)
        for scan, inside in zip(scans, voxels, strict=True)
    ]
    basis = place_basis(scans[0], tumors[0], inversion) if inversion.initial == "basis" else None

    horizon = max(inversion.days + (inversion.forecast or ()))
    advance = 2 * math.sqrt(model.diffusion * model.growth) * (horizon - inversion.days[-1])
    region = widened(union(tumors), _FINE_MARGIN + advance)
    narrowest = basis.width if basis else inversion.seed_width
    demand = Demand(region, narrowest, inversion.days[-1] or horizon, derivatives=True)
    growth, resolution = brain.discretize(model, demand, run.clock)
    with run.clock.stage("sampling"):
        visits = [
            Visit(*facts) for facts in zip(inversion.days, scans, tumors, voxels, strict=True)
        ]
        fit = Fit(growth, brain.diffusers, visits, rates, solver, penalty)
    with run.clock.stage("solve"):
        if basis:
            fit.with_basis(basis, inversion.beta)
        else:
            fit.with_foci(inversion.foci, inversion.seed_width)
        fit.sharpen()

    found = Predictions(fit, visits[-1], inversion, run.clock)
    found.check_reach(region)
    parameters = _parameters(fit, inversion, resolution["size"] / model.degree)
    summary = run.summary(
        found.quality | anatomy | brain.figures,
        parameters=parameters,
        resolution=resolution,
        convergence=run.convergence(fit.solutions),
    )
    context = {"tissue": brain.tissue, "scan": scans[-1], "t1": patient}
    return Result(summary, found.images, found.tables, found.series, context)


def _read_scans(density: Sources, segmentation: Sources, inversion: Inversion) -> list[Scan]:
    if (density is None) == (segmentation is None):
        raise InputError("give either `--density` or `--segmentation`")
    given: Any = segmentation if density is None else density
    sources = given if isinstance(given, list | tuple) else [given]
    if len(sources) != len(inversion.days):
        raise InputError(f"{len(sources)} scans need as many `--days`, not {len(inversion.days)}")
    return [
        (SegmentationScan if density is None else DensityScan).read(source, inversion)
        for source in sources
    ]


def _fit_anatomy(
    brain: Brain,
    scans: Sequence[Scan],
    t1: Image | None,
    atlas_t1: ImageSource,
    model: TumorModel,
    run: Run,
) -> tuple[Brain, dict[str, Any]]:
    """The brain in the patient's space, grown to hold a segmented tumor."""
    require_backend(model.backend)
    require_one_space(*(scan.tumor for scan in scans))
    tissue, tumor, figures = brain.tissue, union([scan.tumor for scan in scans]), {}
    if t1 is not None:
        with run.clock.stage("registration"):
            tissue, registration = carried_to_patient(tissue, atlas_t1, t1, tumor, model.backend)
        figures["registration_residual"] = registration.summary["quality"]["relative_residual"]
        replace(brain, tissue=tissue).check_mesh(run)
    for scan in scans:
        require_in_brain(scan.tumor, tissue)
    if isinstance(scans[0], SegmentationScan):
        tissue, added = covering(tissue, tumor)
        figures["added_to_brain"] = added * volume_unit(tissue.grid.dim)[1]
        if brain.mesh is not None:
            warn("a given mesh is not extended; any tumor outside it is not fitted")
    return replace(brain, tissue=tissue), figures


def _parameters(fit: Fit, inversion: Inversion, size: float) -> dict[str, Any]:
    objective, day = fit.objective, inversion.days[-1]
    logarithms = objective.unknowns[objective.basis.size :]
    found = dict(zip(fit.rates.all_names, fit.rates.rates(logarithms).tolist(), strict=True))
    found |= {
        "diffusion_times_days": found["white"] * day,
        "growth_times_days": found["growth"] * day,
    }
    if found["growth"]:
        found["diffusion_over_growth"] = found["white"] / found["growth"]
    check_front(found["white"], found["growth"], size)
    if (np.abs(logarithms) >= fit.rates.bounds[1] - 1e-6).any():
        warn("a rate ended at its bound, 30 times from its first guess")
    if len(inversion.days) == 1 and fit.rates.names:
        warn(
            "one scan fixes kT and ρT but not the age T; rates and forecast days assume "
            f"T = {day:g} days"
        )
    if inversion.initial == "basis":
        return found | {"beta": objective.beta, "basis_width": objective.basis.width}
    return found | {
        "foci": objective.basis.unpack(objective.unknowns[: objective.basis.size])[0]
        .round(1)
        .tolist()
    }
