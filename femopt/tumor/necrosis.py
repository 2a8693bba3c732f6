"""The necrosis model's part in a simulation and in a fit."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from femopt.imaging.image import Image
from femopt.runtime.progress import log
from femopt.tumor.brain import State
from femopt.tumor.fitting import Fit
from femopt.tumor.observation import SegmentationScan
from femopt.tumor.options import TumorModel
from femopt.tumor.unknowns import RateUnknowns

if TYPE_CHECKING:
    from femopt.fem.necrosis import NecroticGrowth

_CONSUMPTION_FACTORS = (0.4, 0.65, 1.0, 1.6, 2.5)


def with_necrosis(growth: Any, model: TumorModel) -> NecroticGrowth:
    from femopt.fem.necrosis import NecroticGrowth

    return NecroticGrowth(growth, model.starvation)


def fit_necrosis(fit: Fit, model: TumorModel, estimate: tuple[str, ...]) -> None:
    """Go on from a fit of one density, whose rates also scale the further ones' defaults."""
    log.info("Fitting living and dead cells")
    growth, found = with_necrosis(fit.growth, model), fit.objective.found_rates()
    further = replace(model, diffusion=found["white"], growth=found["growth"]).further_rates()
    visits, samplers = [], []
    for visit in fit.visits:
        assert isinstance(visit.scan, SegmentationScan) and visit.scan.necrosis is not None
        sampler = growth.sampler(visit.near())
        visits += [visit, visit._replace(scan=visit.scan.necrosis)]
        samplers += [sampler, sampler.of("necrotic")]
    fit.observe(growth, RateUnknowns.of(estimate, fit.rates.guess, further), visits, samplers)
    objective, start = fit.carried_over()
    if "consumption" in fit.rates.names:
        # Where no cell has died yet, the gradient does not tell that some should.
        unit = np.eye(len(start))[objective.basis.size + fit.rates.names.index("consumption")]
        start = min((start + np.log(f) * unit for f in _CONSUMPTION_FACTORS), key=objective.value)
    fit.solve(objective, start)


def species_images(sampler: Any, state: State) -> dict[str, Image]:
    images = {name: sampler.of(name).image(state) for name in ("living", "necrotic", "nutrient")}
    return {name: image.with_array(np.clip(image.array, 0, 1)) for name, image in images.items()}
