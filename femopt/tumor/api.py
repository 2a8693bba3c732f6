"""Recover a tumor's origin and rates from scans, and predict its course."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any

from femopt.io.arguments import checked
from femopt.io.images import ImageSource, read_scalar
from femopt.meshing.files import MeshSource
from femopt.migration import version1
from femopt.optimize.objective import Penalty, require_penalty
from femopt.optimize.options import SolverOptions
from femopt.results.result import Result
from femopt.results.run import Run
from femopt.runtime.errors import InputError
from femopt.runtime.progress import begin, show
from femopt.stack.probe import require_backend
from femopt.tumor.calibration import Calibration
from femopt.tumor.options import Inversion, TumorModel
from femopt.tumor.postprocessing.parameters import found_parameters
from femopt.tumor.postprocessing.predictions import Predictions, observed_images
from femopt.tumor.postprocessing.stored import keep_for_forecasts
from femopt.tumor.postprocessing.uncertainty import Uncertainty
from femopt.tumor.preprocessing.adc import require_outlined
from femopt.tumor.preprocessing.alignment import align
from femopt.tumor.preprocessing.anatomy import read_atlas
from femopt.tumor.preprocessing.brain import Brain
from femopt.tumor.preprocessing.patient import Patient, Sources, kind_of_scans, listed, read_scans
from femopt.tumor.quality import doubts
from femopt.tumor.treatment.schedule import Treatment
from femopt.tumor.treatment.table import TreatmentSource, described, read_treatment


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
    t1: Sources = None,
    atlas_t1: ImageSource | None = None,
    penalty: Penalty | None = None,
    adc: Sources = None,
    treatment: TreatmentSource | None = None,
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
    t1 : Image, path, or a list of those, optional
        The patient's T1 image, to which the tissue maps are then registered. With one for each
        visit, the scans are first aligned to the last.
    penalty : callable, optional
        Takes the density on the last scan's day, a Firedrake function, and returns a UFL form that
        is added to the objective.
    adc : Image, path, or a list of those, optional
        ADC maps in place of densities. A `segmentation` for each then says where the tumor is.
    treatment : path or list of dict, optional
        A table with the columns "day", "kind", "dose" and, if needed, "map"; or its rows.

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
    kind, doses = kind_of_scans(density, segmentation, adc), read_treatment(treatment)
    inversion = inversion or Inversion()
    inversion = inversion.completed(kind, model, None if treatment is None else doses.days_by_kind)
    inversion, may_coarsen = version1.tumor(inversion)
    t1s = listed(t1)
    inputs: dict[str, Any] = {"density": density, "segmentation": segmentation, "adc": adc}
    inputs |= {"wm": wm, "gm": gm, "mesh": mesh, "dti": dti, "t1": t1s[0] if len(t1s) == 1 else t1}
    inputs |= {"atlas_t1": atlas_t1, "penalty": penalty, "treatment": described(treatment)}
    if penalty is not None:
        require_penalty(penalty, model.backend)
    _check_inputs(inputs, inversion, model, solver, doses)
    with Run("tumor invert", inputs, inversion, model, solver, contents=doses.content()) as run:
        show("Reading the scans")
        scans, figures = read_scans(density, segmentation, adc, inversion)
        # Your own maps are taken to lie where the last visit does, unless they bring a T1.
        to_atlas = bool(t1s) and (wm is None or atlas_t1 is not None)
        brain = Brain.read(wm, gm, mesh, dti, model, needs_atlas=to_atlas)
        if adc is not None and segmentation is None:
            require_outlined(scans, brain.tissue)
        inversion.warn_of_all_unused()
        images = [*map(read_scalar, t1s)]
        require_backend(model.backend)
        needs_t1 = to_atlas or model.has_mass_effect
        atlas = read_atlas(atlas_t1, wm, brain.tissue) if needs_t1 else None
        with run.clock.stage("registration") if len(images) > 1 else nullcontext():
            scans, motions, misaligned = align(scans, images, inversion.days, model.backend)
        cavities = [
            (day, s.cavity) for day, s in zip(inversion.days, scans, strict=True) if s.cavity
        ]
        doses = doses.with_cavities(cavities)
        has_surgery = any(d.leaves_cavity for d in doses.between(end=inversion.days[-1]).doses)
        last = images[-1] if images else None
        patient = Patient.of(brain, scans, last, atlas, model, run, has_surgery)
        doses.require_in(patient.brain.tissue)

        calibration = Calibration(patient, inversion, model, doses, run)
        calibration.doubts += misaligned
        calibration.solve(scans, solver, penalty, may_coarsen)
        result = _results(calibration, run)
        result.summary["parameters"] |= figures
        result.tables |= {"alignment": motions} if motions else {}
        if adc is not None or motions:
            result.images |= observed_images(scans, inversion.days)
        keep_for_forecasts(result, patient.brain, doses, model)
        result.context |= {"t1": last, "scan": scans[-1]}
        return result


def _check_inputs(
    inputs: dict[str, Any],
    inversion: Inversion,
    model: TumorModel,
    solver: SolverOptions,
    treatment: Treatment,
) -> None:
    t1s, atlas_t1 = len(listed(inputs["t1"])), inputs["atlas_t1"] is not None
    if t1s not in (0, 1, len(inversion.days)):
        raise InputError(
            f"give one `--t1`, or one for each of the {len(inversion.days)} `--days`, not {t1s}"
        )
    if atlas_t1 and not t1s and not model.has_mass_effect:
        raise InputError("`--atlas-t1` needs the patient's `--t1`")
    needs_atlas = t1s == 1 or (t1s and model.has_mass_effect)
    if needs_atlas and not atlas_t1 and inputs["wm"] is not None:
        raise InputError("`--t1` with your own `--wm` and `--gm` needs their `--atlas-t1`")
    if model.mass_effect is True and not t1s:
        raise InputError("`--mass-effect` needs the patient's `--t1`, or a strength to hold")
    if model.has_mass_effect and solver.method == "newton":
        raise InputError("`--mass-effect` has no second derivatives for `--method newton`")
    if treatment:
        treatment.require_offered(model)
        if inversion.initial == "scan":
            treatment.require_from(inversion.days[0], "the first scan")
        treatment.require_from(0, "the tumor's origin")


def _results(calibration: Calibration, run: Run) -> Result:
    fit, patient, inversion = calibration.fit, calibration.patient, calibration.inversion
    brain, mass_effect, size = patient.brain, patient.mass_effect, calibration.size
    with run.clock.stage("sampling"):
        begin("Predicting")
        found = Predictions(fit, calibration.last, brain.tissue, inversion, calibration.treatment)
    fields, samples = calibration.rate_fields, []
    if inversion.samples:
        begin(f"Estimating the uncertainty, with {inversion.samples} samples")
        with run.clock.stage("uncertainty"):
            calibration.estimate_errors()
            joint = fields.posterior if fields and fit.problem.varied else None
            uncertainty = Uncertainty(fit, inversion.samples, size, joint)
            found.add_uncertainty(uncertainty)
            samples = [*uncertainty.samples]
    parameters, quality = found_parameters(fit, inversion, size), found.quality | brain.figures
    if fields:
        found.images |= fields.images(found.sampler)
        if fit.problem.varied:
            found.series["rate_factors"] = fields.series(samples)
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
    found.check_reach(calibration.fine_region)
    convergence = run.convergence(fit.solutions)
    run.judge([*calibration.doubts, *doubts(calibration, quality), *found.doubts])
    run.options |= calibration.chosen_options
    summary = run.summary(
        quality,
        parameters=parameters,
        forecast=found.basis_of_forecast,
        resolution=calibration.resolution,
        convergence=convergence,
    )
    return Result(summary, found.images, found.tables, found.series, {"tissue": brain.tissue})
