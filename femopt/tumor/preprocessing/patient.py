"""A patient's scans, and the brain that they are fitted in."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from femopt.imaging.image import Image, require_one_space
from femopt.imaging.masks import union
from femopt.imaging.transforms.warps import pull_back
from femopt.io.images import ImageSource
from femopt.meshing.mesh import volume_unit
from femopt.results.run import Run
from femopt.runtime.errors import InputError
from femopt.runtime.progress import warn
from femopt.tumor.initialization.mass_effect import MassEffect
from femopt.tumor.options import Inversion, TumorModel
from femopt.tumor.preprocessing.adc import read_adc
from femopt.tumor.preprocessing.anatomy import (
    AtlasRegistration,
    covering,
    hollowed,
    register_atlas,
    require_in_brain,
)
from femopt.tumor.preprocessing.brain import Brain
from femopt.tumor.preprocessing.densities import as_series
from femopt.tumor.preprocessing.head import Head
from femopt.tumor.preprocessing.observation import DensityScan, Scan, SegmentationScan

Sources = ImageSource | Sequence[ImageSource] | None


def listed(given: Sources) -> list[ImageSource]:
    return [] if given is None else [*given] if isinstance(given, list | tuple) else [given]  # type: ignore[list-item]


def kind_of_scans(density: Sources, segmentation: Sources, adc: Sources) -> str:
    if adc is not None and density is not None:
        raise InputError("give either `--density` or `--adc`")
    if adc is None and (density is None) == (segmentation is None):
        raise InputError("give either `--density` or `--segmentation`, or else `--adc`")
    return "adc" if adc is not None else "segmentation" if density is None else "density"


def read_scans(
    density: Sources, segmentation: Sources, adc: Sources, inversion: Inversion
) -> tuple[list[Scan], dict[str, float]]:
    """The scans, and any figure that was derived to read them."""
    for count in (
        len(listed(given)) for given in (density, segmentation, adc) if given is not None
    ):
        if count != len(inversion.days):
            raise InputError(f"{count} scans need as many `--days`, not {len(inversion.days)}")
    is_series, figures = inversion.initial == "scan", {}
    scans: Any
    if adc is not None:
        if segmentation is None:
            inversion.warn_of_unused("core edema", "without `--segmentation`")
        scans, figures["adc_min"] = read_adc(listed(adc), listed(segmentation), inversion)
    else:
        kind = SegmentationScan if density is None else DensityScan
        sources = enumerate(listed(density) + listed(segmentation))
        scans = [kind.read(source, inversion, is_series and n > 0) for n, source in sources]
    require_one_space(*(scan.density for scan in scans))
    if inversion.cavity and all(scan.cavity is None for scan in scans):
        warn(f"the labels {list(inversion.cavity)} of `--cavity` occur in no scan")
    if is_series and isinstance(scans[0], DensityScan):
        return [*as_series(scans)], figures
    return scans, figures


@dataclass(frozen=True, eq=False)
class Patient:
    """`brain` and `healthy` scans are as they would be without the `mass_effect` of `strength`."""

    brain: Brain
    healthy: Sequence[Scan]
    atlas_registration: AtlasRegistration | None = None
    mass_effect: MassEffect | None = None
    strength: float = 0.0

    @staticmethod
    def of(
        brain: Brain,
        scans: Sequence[Scan],
        t1: Image | None,
        atlas: Image | None,
        model: TumorModel,
        run: Run,
        has_surgery: bool = False,
    ) -> Patient:
        """With surgery in its treatment, the model makes the cavity, and the brain stays whole."""
        if scans[-1].cavity is not None and scans[0].cavity is None and not has_surgery:
            warn(
                "the first scan has no cavity, but the model knows of no surgery between scans; "
                "give only those after it, or the resection in `--treatment`"
            )
        # The last scan's, since a cavity shrinks and the tumor may take its place.
        cavity = scans[-1].cavity
        lesion = union([*([cavity] if cavity else []), *(scan.tumor for scan in scans)])

        def aligned(
            seen: Image | None, without: Image, start: AtlasRegistration | None = None
        ) -> Patient:
            if seen is None or atlas is None:
                return Patient(brain, scans)
            require_one_space(seen, brain.tissue.white)
            with run.clock.stage("registration"):
                found = register_atlas(
                    atlas, seen, without, model.backend, model.has_mass_effect, start
                )
                return Patient(replace(brain, tissue=found.tissue(brain.tissue)), scans, found)

        def with_mass_effect(patient: Patient) -> Patient:
            tissue, found = patient.brain.tissue, patient.atlas_registration
            with run.clock.stage("mechanics"):
                healthy_t1 = found.image(atlas) if found and atlas else atlas
                to_atlas = found.affine if found else np.eye(tissue.grid.dim + 1)
                tissue = hollowed(tissue, cavity) if cavity else tissue
                effect = MassEffect(Head(tissue, healthy_t1, to_atlas, lesion, cavity), model, t1)
                given = model.mass_effect
                strength = effect.first_strength(scans[-1]) if given is True else float(given)
            return replace(patient, mass_effect=effect, strength=strength)

        patient = aligned(t1, lesion)
        patient.brain.check_mesh(run)
        for scan in (scan for scan in scans if scan.tumor.array.any()):
            require_in_brain(scan.tumor, patient.brain.tissue)
        if model.has_mass_effect:
            patient = with_mass_effect(patient)
        if patient.mass_effect and patient.strength and t1:
            # Even an affine map follows the mass effect in part, so it is found again without the
            # mass effect.
            back = patient.mass_effect.way_back(scans[-1], patient.strength, t1.grid)
            undeformed = pull_back(t1, back), pull_back(lesion, back, nearest=True)
            patient = with_mass_effect(aligned(*undeformed, patient.atlas_registration))
        return patient._made_healthy(has_surgery)

    def _made_healthy(self, has_surgery: bool) -> Patient:
        """With the scans pulled back, and the brain grown to hold their tumor, less the cavity."""
        brain, scans, figures = self.brain, self.healthy, {}
        if self.atlas_registration:
            figures["registration_residual"] = self.atlas_registration.summary["quality"][
                "relative_residual"
            ]
        if self.mass_effect:
            scans = [self.mass_effect.pulled_back(scan, self.strength) for scan in scans]
        if scans[0].levels:
            tissue, added = covering(brain.tissue, union([scan.tumor for scan in scans]))
            brain = replace(brain, tissue=tissue)
            figures["added_to_brain"] = added * volume_unit(tissue.grid.dim)[1]
            if brain.mesh is not None:
                warn("a given mesh is not extended; any tumor outside it is not fitted")
        if (cavity := scans[-1].cavity) and not has_surgery:
            brain = brain.without(cavity)
        return replace(self, brain=replace(brain, figures=brain.figures | figures), healthy=scans)
