"""Growth under treatment: ∂m/∂t = ∇·(k ∇m) + ρ m (1 - m/θ) - s C(t) m, with jumps at doses."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from femopt.core.equations.affine import FieldEquation
from femopt.core.equations.parameters import Coefficient
from femopt.core.problem import Model
from femopt.core.stepping.evolution import Evolution, Restart, Step, require_few_steps
from femopt.core.stepping.midpoint import AffineEquation, MidpointStep
from femopt.core.stepping.nodal import Nodal, NodalStep
from femopt.forms.growth import survival, treated_step
from femopt.forms.symbols import Field
from femopt.imaging.image import Image
from femopt.imaging.interpolation.resampling import sample
from femopt.runtime.arrays import Array
from femopt.tumor.model.growth import BrainGrowth
from femopt.tumor.options import TumorModel
from femopt.tumor.treatment.schedule import Dose, Treatment

# After so many mean lifetimes, a dose of the drug is lost in rounding.
_DRUG_LIFETIMES = 36


class TreatedGrowth:
    """The inputs are those of `growth`, the `further` rates, and a density for each restart.

    The further rates are the capacity θ, and the sensitivities that the treatment needs. The rates
    that are `varied` have a value at each node. On each of the days of `restarts`, the density is
    replaced by the next of those inputs.
    """

    def __init__(
        self,
        growth: BrainGrowth,
        model: TumorModel,
        further: Sequence[str],
        treatment: Treatment,
        varied: Sequence[str] = (),
        restarts: Sequence[float] = (),
    ) -> None:
        self.growth, self.model, self.treatment = growth, model, treatment
        self.varied, self.restarts = tuple(varied), tuple(restarts)
        self.points, self.volumes, self.space = growth.points, growth.volumes, growth.space
        self.mass, self.sampler, self.series = growth.mass, growth.sampler, growth.series
        self.penalty, self.restarted = growth.penalty, growth.restarted

        def rate(name: str) -> Coefficient:
            return Coefficient(growth.space if name in varied else growth.rates[0].space)

        self.diffusions = [rate("diffusion") for _ in growth.rates[:-1]]
        self.rate, self.further = rate("growth"), {name: rate(name) for name in further}
        self.starts = {day: Coefficient(growth.space) for day in restarts}
        self.at_nodes: Callable[[Image], Array] = functools.cache(
            lambda image: sample(image, self.points)
        )
        self.spread = functools.cache(self._spread)
        self.matrices = functools.cache(self._matrices)

        drug = [self.further[name] for name in further if name == "drug_sensitivity"]
        rates = [self.rate, self.further["capacity"], *drug]
        self.reaction = NodalStep(_reaction, 1, rates, [0.0] * (1 + 2 * len(drug)))
        self.removal = NodalStep(lambda density, kept: [density * kept], 1, [], [1.0])

    def but(
        self,
        treatment: Treatment | None = None,
        varied: Sequence[str] | None = None,
        restarts: Sequence[float] = (),
    ) -> TreatedGrowth:
        """On the same mesh, and without restarts unless they are given again."""
        treatment = self.treatment if treatment is None else treatment
        varied = self.varied if varied is None else varied
        return TreatedGrowth(self.growth, self.model, [*self.further], treatment, varied, restarts)

    def evolution(self, days: Sequence[float], tolerance: float = 0.0) -> Evolution:
        """Steps end at each dose, so the splitting keeps its second order."""
        require_few_steps(max(days, default=0), self.growth.time_step)
        events = {*self.restarts, *(dose.day for dose in self.treatment.doses)}
        intervals = []
        for first, last in pairwise([0.0, *days]):
            ends = sorted({first, last, *(day for day in events if first < day < last)})
            intervals.append(
                [step for pair in pairwise(ends) for step in self._steps(*pair, tolerance)]
            )
        parameters = [*self.diffusions, self.rate, *self.further.values(), *self.starts.values()]
        return Evolution(intervals, parameters)

    def forward(self, days: Sequence[float], tolerance: float = 0.0) -> Model:
        return self.growth.model(self.evolution(days, tolerance), self.space)

    def simulate(self, initial: Array, rates: Any, days: Sequence[float]) -> list[Array]:
        return self.evolution(days).evaluate([initial, *rates], remember=False)

    def _steps(self, first: float, last: float, tolerance: float) -> Iterator[Step]:
        """From before the doses of one day to before those of another, with none between."""
        if first in self.starts:
            yield Restart(self.starts[first])
        doses = [dose for dose in self.treatment.doses if dose.day <= first]
        cavities = tuple(dose.map for dose in doses if dose.leaves_cavity and dose.map)
        if cavities:
            yield self.removal.with_fields(self._kept(cavities))
        for dose in (dose for dose in doses if dose.day == first and dose.amount):
            if dose.kind == "radiation":
                yield self._irradiation.with_fields(self._local(dose))
            elif dose.kind == "resection" and not dose.leaves_cavity:
                yield self.removal.with_fields(1 - self._local(dose))

        count = max(math.ceil((last - first) / self.growth.time_step - 1e-9), 1)
        duration = (last - first) / count
        spread = self.spread(float(f"{duration:.12g}"), cavities, tolerance)
        since = first - _DRUG_LIFETIMES / self.model.drug_decay
        drugs = [dose for dose in doses if dose.kind == "drug" and dose.day > since]
        # Adjacent half steps of reaction are joined.
        times = [first, *(first + duration * (np.arange(count) + 0.5)), last]
        for n, (start, end) in enumerate(pairwise(times)):
            if n:
                yield spread
            halves = pairwise([start, (start + end) / 2, end])
            exposures = [self._exposure(drugs, *half) for half in halves]
            fields = [end - start, *exposures][: len(self.reaction.fields)]
            yield self.reaction.with_fields(*fields)

    @functools.cached_property
    def _irradiation(self) -> NodalStep:
        def update(density: Field, alpha: Field, dose: Field) -> list[Field]:
            return [density * survival(dose, alpha, self.model.alpha_beta)]

        return NodalStep(update, 1, [self.further["radiosensitivity"]], [0.0])

    def _local(self, dose: Dose) -> Nodal:
        return dose.amount * self.at_nodes(dose.map) if dose.map else dose.amount

    def _exposure(self, drugs: Sequence[Dose], start: float, end: float) -> Nodal:
        """The integral of the concentration C."""
        decay = self.model.drug_decay
        span = -math.expm1(-decay * (end - start)) / decay
        return sum(span * math.exp(-decay * (start - d.day)) * self._local(d) for d in drugs)

    def _kept(self, cavities: Sequence[Image]) -> Array:
        return np.prod([self.at_nodes(cavity) <= 0.5 for cavity in cavities], axis=0, dtype=float)

    def _matrices(self, cavities: Sequence[Image]) -> object:
        matrices = self.growth.operators.with_parameters(self.diffusions)
        return matrices.restricted(self._kept(cavities)) if cavities else matrices

    def _spread(self, duration: float, cavities: Sequence[Image], tolerance: float) -> Step:
        kind = FieldEquation if "diffusion" in self.varied else AffineEquation
        return MidpointStep(kind(self.matrices(cavities), duration, tolerance))


def _reaction(density: Field, growth: Field, capacity: Field, *rest: Field) -> list[Field]:
    """The rest is the duration, or with a drug its sensitivity, that, and two exposures."""
    sensitivity, duration, early, late = rest if len(rest) > 1 else (0.0, *rest, 0.0, 0.0)
    kills = sensitivity * early, sensitivity * late
    return [treated_step(density, growth, capacity, duration, kills)]
