"""A patient's scans, and the brain that they are fitted in."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from femopt.imaging.files import ImageSource, read_scalar
from femopt.imaging.image import Image, require_one_space
from femopt.imaging.masks import union
from femopt.meshing.mesh import volume_unit
from femopt.results.run import Run
from femopt.runtime.errors import InputError
from femopt.runtime.progress import log, warn
from femopt.tumor.anatomy import Carriage, carriage, covering, hollowed, require_in_brain
from femopt.tumor.brain import Brain
from femopt.tumor.head import Head
from femopt.tumor.mass_effect import MassEffect
from femopt.tumor.observation import DensityScan, Scan, SegmentationScan
from femopt.tumor.options import Inversion, TumorModel

Sources = ImageSource | Sequence[ImageSource] | None


def read_scans(density: Sources, segmentation: Sources, inversion: Inversion) -> list[Scan]:
    if (density is None) == (segmentation is None):
        raise InputError("give either `--density` or `--segmentation`")
    given: Any = segmentation if density is None else density
    sources = given if isinstance(given, list | tuple) else [given]
    if len(sources) != len(inversion.days):
        raise InputError(f"{len(sources)} scans need as many `--days`, not {len(inversion.days)}")
    scans = [
        (SegmentationScan if density is None else DensityScan).read(source, inversion)
        for source in sources
    ]
    require_one_space(*(scan.tumor for scan in scans))
    if inversion.cavity and cavity_of(scans) is None:
        warn(f"the labels {list(inversion.cavity)} of `--cavity` occur in no scan")
    elif inversion.cavity and scans[0].cavity is None:
        warn(
            "the first scan has no cavity, but the model knows of no surgery between scans; "
            "give only those after it"
        )
    return scans


def cavity_of(scans: Sequence[Scan]) -> Image | None:
    """The last scan's, since a cavity shrinks and the tumor may take its place."""
    return next((scan.cavity for scan in scans[::-1] if scan.cavity is not None), None)


@dataclass(frozen=True, eq=False)
class Patient:
    """`brain` and `healthy` scans are as they would be without the `mass_effect` of `strength`."""

    brain: Brain
    healthy: Sequence[Scan]
    carriage: Carriage | None = None
    mass_effect: MassEffect | None = None
    strength: float = 0.0
    figures: dict[str, Any] = field(default_factory=dict)

    @staticmethod
    def of(
        brain: Brain,
        scans: Sequence[Scan],
        t1: Image | None,
        atlas_t1: ImageSource | None,
        model: TumorModel,
        run: Run,
    ) -> Patient:
        """The brain in the patient's space, grown to hold a segmented tumor, less the cavity."""
        cavity, carried, figures = cavity_of(scans), None, {}
        lesion = union([*([cavity] if cavity else []), *(scan.tumor for scan in scans)])
        atlas = read_scalar(atlas_t1) if atlas_t1 is not None and (t1 or model.pushes) else None
        if t1 is not None and atlas is not None:
            require_one_space(t1, brain.tissue.white)
            with run.clock.stage("registration"):
                carried = carriage(atlas, t1, lesion, model.backend, affine_only=model.pushes)
                brain, atlas = (
                    replace(brain, tissue=carried.tissue(brain.tissue)),
                    carried.image(atlas),
                )
            figures["registration_residual"] = carried.summary["quality"]["relative_residual"]
        brain.check_mesh(run)
        for scan in scans:
            require_in_brain(scan.tumor, brain.tissue)

        mass_effect, strength = None, float(model.mass_effect)
        if model.pushes:
            tissue = hollowed(brain.tissue, cavity) if cavity else brain.tissue
            to_atlas = carried.affine if carried else np.eye(tissue.grid.dim + 1)
            with run.clock.stage("mechanics"):
                mass_effect = MassEffect(Head(tissue, atlas, to_atlas, lesion, cavity), model, t1)
                if model.mass_effect is True:
                    log.info("Estimating the mass effect from the scan")
                    strength = mass_effect.first_strength(scans[-1])
                scans = [mass_effect.pulled_back(scan, strength) for scan in scans]

        if isinstance(scans[0], SegmentationScan):
            tissue, added = covering(brain.tissue, union([scan.tumor for scan in scans]))
            brain = replace(brain, tissue=tissue)
            figures["added_to_brain"] = added * volume_unit(tissue.grid.dim)[1]
            if brain.mesh is not None:
                warn("a given mesh is not extended; any tumor outside it is not fitted")
        if cavity := cavity_of(scans):
            brain = brain.without(cavity)
        return Patient(brain, scans, carried, mass_effect, strength, figures)
