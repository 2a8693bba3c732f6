"""Recover a tumor's origin and rates from scans, and predict its course."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from femopt.errors import InputError
from femopt.imaging.files import ImageSource, read_scalar
from femopt.imaging.image import Image
from femopt.imaging.masks import union, widened
from femopt.imaging.tissue import atlas_file
from femopt.meshing.files import MeshSource
from femopt.meshing.mesh import volume_unit
from femopt.optimize.options import SolverOptions
from femopt.progress import log
from femopt.result import Result, Run
from femopt.stack.probe import require_backend
from femopt.tumor.anatomy import carried_to_patient, covering, require_in_brain
from femopt.tumor.brain import Brain
from femopt.tumor.fitting import Fit, place_basis
from femopt.tumor.observation import DensityScan, Scan, SegmentationScan
from femopt.tumor.options import Inversion, TumorModel
from femopt.tumor.outlines import overlaps, treatment_outlines
from femopt.tumor.resolution import check_front
from femopt.tumor.simulation import as_density
from femopt.tumor.uncertainty import Uncertainty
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
) -> Result:
    """Fit the growth model to one density or one segmentation for each of `inversion.days`.

    With the patient's `t1`, the tissue maps are first carried there from `atlas_t1`.
    """
    inversion = (inversion or Inversion()).completed(for_segmentation=segmentation is not None)
    model, solver = model or TumorModel(), solver or SolverOptions()
    inputs = {"density": density, "segmentation": segmentation, "wm": wm, "gm": gm, "mesh": mesh}
    run = Run(
        "tumor invert",
        inputs | {"dti": dti, "t1": t1, "atlas_t1": atlas_t1},
        inversion,
        model,
        solver,
    )
    if atlas_t1 is not None and t1 is None:
        raise InputError("--atlas-t1 needs the patient's --t1")
    if t1 is not None and atlas_t1 is None and wm is not None:
        raise InputError("--t1 with your own --wm and --gm needs their --atlas-t1")
    scans = _read_scans(density, segmentation, inversion)
    brain = Brain.read(wm, gm, mesh, dti, model)
    if t1 is None:
        brain.check_mesh(run)
    rates = RateUnknowns.of(inversion.estimate or (), brain.rates(model))
    if "growth" in rates.names and len(scans) == 1 and inversion.initial == "basis":
        run.warn(
            "one scan cannot tell faster growth from a larger initial density; β decides "
            "between them"
        )
    patient = None if t1 is None else read_scalar(t1)
    brain, anatomy = _fit_anatomy(brain, scans, patient, atlas_t1 or atlas_file("t1"), model, run)
    tumors = [
        scan.tumor.with_array(scan.tumor.array & brain.voxels(scan.tumor.grid).array)
        for scan in scans
    ]
    basis = place_basis(scans[0], tumors[0], inversion) if inversion.initial == "basis" else None

    horizon = max(inversion.days + (inversion.forecast or ()))
    advance = 2 * math.sqrt(model.diffusion * model.growth) * (horizon - inversion.days[-1])
    region = widened(union(tumors), _FINE_MARGIN + advance)
    narrowest = basis.width if basis else inversion.seed_width
    growth, resolution = brain.discretize(
        model, region, narrowest, inversion.days[-1] or horizon, run
    )
    with run.clock.stage("sampling"):
        fit = Fit(growth, brain, scans, tumors, inversion.days, rates, solver)
    with run.clock.stage("solve"):
        if basis:
            fit.with_basis(basis, inversion.beta)
        else:
            fit.with_foci(inversion.foci, inversion.seed_width)

    from femopt.optimize.tao import summarize

    result = _predictions(fit, brain, scans[-1], inversion, run)
    _check_reach(result.images, region, inversion.edema_threshold, run)
    parameters = _parameters(fit, inversion, resolution["size"] / model.degree, run)
    quality = result.summary | anatomy | brain.figures
    result.summary = run.summary(
        quality, parameters=parameters, resolution=resolution, convergence=summarize(fit.solutions)
    )
    result.context = {"tissue": brain.tissue, "scan": scans[-1], "t1": patient}
    return result


def _read_scans(density: Sources, segmentation: Sources, inversion: Inversion) -> list[Scan]:
    if (density is None) == (segmentation is None):
        raise InputError("give either --density or --segmentation")
    given: Any = segmentation if density is None else density
    sources = given if isinstance(given, list | tuple) else [given]
    if len(sources) != len(inversion.days):
        raise InputError(f"{len(sources)} scans need as many --days, not {len(inversion.days)}")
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
    if len({scan.tumor.grid.dim for scan in scans}) > 1:
        raise InputError("the scans must be all 2D or all 3D")
    tissue, tumor, figures = brain.tissue, union([scan.tumor for scan in scans]), {}
    if t1 is not None:
        with run.clock.stage("registration"):
            tissue, registration = carried_to_patient(tissue, atlas_t1, t1, tumor, model.backend)
        figures["registration_residual"] = registration.summary["quality"]["relative_residual"]
        run.warnings += registration.summary["warnings"]
        replace(brain, tissue=tissue).check_mesh(run)
    for scan in scans:
        require_in_brain(scan.tumor, tissue)
    if isinstance(scans[0], SegmentationScan):
        tissue, added = covering(tissue, tumor)
        figures["added_to_brain"] = added * volume_unit(tissue.grid.dim)[1]
        if brain.mesh is not None:
            run.warn("a given mesh is not extended; any tumor outside it is not fitted")
    return replace(brain, tissue=tissue), figures


def _predictions(fit: Fit, brain: Brain, scan: Scan, inversion: Inversion, run: Run) -> Result:
    """Images and tables on the last scan's grid, with the quality figures as the summary."""
    objective, growth, last = fit.objective, fit.growth, inversion.days[-1]
    forecast, voxels = sorted(set(inversion.forecast or ())), brain.voxels(scan.density.grid)
    with run.clock.stage("sampling"):
        days = sorted({0.0, *inversion.days, *forecast})
        densities = dict(
            zip(days, growth.simulate(*objective.state(objective.unknowns), days), strict=True)
        )
        sampler = growth.sampler(voxels)
        names = {"initial": 0.0, "density": last}
        names |= {f"density_day{day:g}": day for day in inversion.days[:-1]}
        names |= {f"forecast_day{day:g}": day for day in forecast}
        images = {name: as_density(sampler.image(densities[day])) for name, day in names.items()}
        series = growth.series(days, list(densities.values()))
    unit, scale = volume_unit(voxels.grid.dim)
    quality = {
        "misfit": objective.misfit,
        "unit": unit,
        "total": growth.mass(densities[last]) * scale,
    }
    if isinstance(scan, SegmentationScan):
        quality |= overlaps(images["density"], scan)
        core = scan.density.array > inversion.core_threshold
    else:
        visible = scan.density.array > scan.threshold
        miss = (images["density"].array - scan.density.array)[visible]
        quality |= {
            "relative_residual": float(
                np.linalg.norm(miss) / np.linalg.norm(scan.density.array[visible])
            )
        }
        quality["noise"], core = scan.noise, images["density"].array >= inversion.core_threshold
    if core.any():
        images |= treatment_outlines(
            images["density"], core, sampler.image(np.ones(len(growth.points))).array > 0
        )
        quality["outline_volume"] = (
            int(images["outline"].array.sum()) * voxels.grid.voxel_volume * scale
        )
    tables = {
        "origin": objective.basis.table(objective.unknowns[: objective.basis.size]),
        **fit.tables,
    }
    if inversion.samples:
        log.info(f"Estimating the uncertainty, with {inversion.samples} samples")
        with run.clock.stage("uncertainty"):
            uncertainty = Uncertainty(fit, inversion.samples, run)
            tables |= {"intervals": uncertainty.intervals(), "samples": uncertainty.sample_table()}
            maps = (
                uncertainty.exceedance(sampler, forecast, inversion.edema_threshold)
                if forecast
                else []
            )
        images |= {
            f"probability_day{day:g}": image for day, image in zip(forecast, maps, strict=True)
        }
    return Result(quality, images, tables, {"series": series} if series else {})


def _check_reach(images: dict[str, Image], region: Image, level: float, run: Run) -> None:
    """The fine region was laid out with the first guess of the rates, which a fit may outrun."""
    for name, image in images.items():
        visible = image.array > level
        if name.startswith("forecast") and (visible & ~region.array).sum() > 0.1 * visible.sum():
            run.warn(
                f"{name} leaves the finely resolved region; repeat with the fitted "
                "--diffusion and --growth"
            )


def _parameters(fit: Fit, inversion: Inversion, size: float, run: Run) -> dict[str, Any]:
    objective, day = fit.objective, inversion.days[-1]
    logarithms = objective.unknowns[objective.basis.size :]
    found = dict(zip(fit.rates.all_names, fit.rates.rates(logarithms).tolist(), strict=True))
    found |= {
        "diffusion_times_days": found["white"] * day,
        "growth_times_days": found["growth"] * day,
    }
    if found["growth"]:
        found["diffusion_over_growth"] = found["white"] / found["growth"]
    check_front(found["white"], found["growth"], size, run)
    if (np.abs(logarithms) >= fit.rates.bounds[1] - 1e-6).any():
        run.warn("a rate ended at its bound, 30 times from its first guess")
    if len(inversion.days) == 1 and fit.rates.names:
        run.warn(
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
