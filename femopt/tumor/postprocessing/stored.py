"""What a fit's result keeps, so that forecasts need none of its inputs."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import Any

import numpy as np

from femopt.imaging.image import Image
from femopt.imaging.tissue import Tissue
from femopt.results.result import Result
from femopt.runtime.errors import InputError
from femopt.tumor.options import TumorModel
from femopt.tumor.postprocessing.outlines import CAVITY, tumor_in
from femopt.tumor.preprocessing.anatomy import covering
from femopt.tumor.preprocessing.brain import Brain
from femopt.tumor.treatment.schedule import Dose, Treatment

# Rounded probabilities make small files.
_LEVELS = 256


def keep_for_forecasts(
    result: Result, brain: Brain, treatment: Treatment, model: TumorModel
) -> None:
    keep_treatment(result, treatment)
    if model.has_mass_effect or model.model == "necrosis":
        return
    for name, image in (("white_matter", brain.tissue.white), ("gray_matter", brain.tissue.gray)):
        result.images[name] = image.with_array(np.rint(image.array * _LEVELS) / _LEVELS)
    if brain.fibers:
        components = brain.fibers.array.reshape(*brain.fibers.grid.shape, -1)
        result.images["fibers"] = brain.fibers.with_array(components.astype(np.float32))


def keep_treatment(result: Result, treatment: Treatment) -> None:
    if treatment:
        result.tables["treatment"], maps = treatment.stored()
        result.images |= maps


def stored_treatment(fit: Result) -> Treatment:
    def dose(row: dict[str, Any]) -> Dose:
        image = fit.images[row["map"].removesuffix(".nii.gz")] if "map" in row else None
        return Dose(
            float(row["day"]), row["kind"], float(row["dose"]), image, "the fit's treatment"
        )

    return Treatment(tuple(map(dose, fit.tables.get("treatment", ()))))


def stored_model(fit: Result) -> TumorModel:
    options = fit.summary["options"]
    given = {
        field.name: options[field.name] for field in fields(TumorModel) if field.name in options
    }
    return TumorModel(**given)


def stored_brain(fit: Result, model: TumorModel) -> Brain:
    inputs, images = fit.summary["inputs"], fit.images
    if "white_matter" in images:
        fibers: Image | None = images.get("fibers")
        if fibers:
            fibers = fibers.with_array(fibers.array.reshape(*fibers.grid.shape, 3, 3))
        mesh = fit.series["series"].mesh if "mesh" in inputs else None
        return Brain(Tissue(images["white_matter"], images["gray_matter"]), mesh, fibers)
    # Earlier releases kept no tissue.
    try:
        if "t1" in inputs:
            raise InputError("its tissue was registered")
        wm, gm, mesh, dti = map(inputs.get, ("wm", "gm", "mesh", "dti"))
        brain = Brain.read(wm, gm, mesh, dti, replace(model, size=None))
    except InputError as error:
        raise InputError(
            "this fit is of an earlier release, which kept no tissue maps, and they cannot be "
            f"read again ({error}); repeat the fit"
        ) from error
    if scan := images.get("scan"):
        brain = replace(brain, tissue=covering(brain.tissue, scan.with_array(tumor_in(scan)))[0])
        if (cavity := scan.array == CAVITY).any():
            brain = brain.without(scan.with_array(cavity))
    return brain
