"""Fitting a series that starts from its first scan."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from femopt.imaging.tissue import Tissue
from femopt.optimize.operators import Composed
from femopt.optimize.solution import Limits
from femopt.runtime.arrays import Array
from femopt.runtime.progress import begin, log
from femopt.tumor.model.fitting import Fit, Visit
from femopt.tumor.model.fronts import FOR_FITS, Fronts, ScanStart, front_width
from femopt.tumor.preprocessing.observation import DensityScan, ScanMisfit

_START_VARIANCE, _START_LENGTH = 0.5, 1.0
_LEAST_NOISE = 0.01
# A field's solve ends when a step gains less than this in log-likelihood.
_NEGLIGIBLE = 2.0
_FOR_FIELDS = Limits(1e-4, 0.0, 15, 25, 0.1)
_NOISES, _MODEL_ERROR = 1.2, 0.06


class SeriesSearch:
    """The model either starts again from each scan, or runs through them all as one trajectory.

    Restarts keep one interval's errors out of the next. A trajectory keeps a scan's noise out of
    the next interval, so it is taken if it follows the scans as well.
    """

    def __init__(self, fit: Fit, first: Visit, tissue: Tissue, may_restart: bool, degree: int) -> None:
        self.fit, self.first, rates = fit, first, fit.rates.named(fit.rates.guess)
        # A Matérn prior needs elements of degree 1.
        self.is_smooth = not first.scan.levels and degree == 1

        def start(visit: Visit) -> ScanStart:
            fronts = Fronts.of(visit.scan, visit.brain.array, tissue, rates, FOR_FITS)
            return ScanStart(fronts, front_width(rates))

        later = {v.day: start(v) for v in fit.visits[:-1] if may_restart and v.volume}
        self.restarts = replace(start(first), later=later)

    def search(self) -> None:
        fit = self.fit
        begin("Fitting the rates from each scan to the next")
        fit.solve(fit.posed(self.restarts))
        self.restarted = fit.problem, fit.solutions[-1]
        if not (self.restarts.later or self.is_smooth):
            return
        misfit = sum(part.total() for part in fit.misfits)
        begin("Fitting one trajectory through all scans")
        self._solve_trajectory(fit.problem.numbers())
        is_closer = sum(part.total() for part in fit.misfits) <= misfit
        if not (is_closer or (self.is_smooth and all(map(is_explained, fit.misfits)))):
            log.info("One trajectory misses the scans, so the model starts again from each")
            fit.choose(*self.restarted)

    def solve_again(self) -> None:
        """In the way that the search has chosen, with the model that the fit now observes."""
        fit, last = self.fit, self.fit.problem
        if last.basis is self.restarts:
            fit.solve(*fit.carried_over())
        else:
            self._solve_trajectory(last.numbers())

    def solve_with_fields(
        self,
        basis: ScanStart,
        numbers: Array,
        beta: float,
        prior: tuple[float, float],
        varied: Sequence[str] = (),
    ) -> None:
        """`prior` has the fields' variance and correlation length."""
        from femopt.core.statistics.priors import MaternMetric
        from femopt.tumor.model.fields import FieldProblem

        fit, growth = self.fit, self.fit.growth
        days, observed = [visit.day for visit in fit.visits], fit.observed
        if not varied:
            is_shared = self.first.lesions is fit.visits[0].lesions
            sampler = fit.samplers[0] if is_shared else growth.sampler(self.first.near())
            first = Composed(fit.misfit_of(self.first, sampler), sampler)
            days, observed = [0.0, *days], [first, *observed]
        forward, surrogate = fit.parts(basis, days, varied=varied)
        space: Any = growth.space  # type: ignore[attr-defined]
        metric = MaternMetric(space, *prior)
        problem = FieldProblem(forward, observed, growth.points, surrogate, beta, varied, space, metric)
        start = problem.embedded(numbers)
        stall = _NEGLIGIBLE * beta / problem.objective.value(start)
        fit.solve(problem, start, replace(_FOR_FIELDS, stall=stall * (0.1 if varied else 1)))

    def _solve_trajectory(self, numbers: Array) -> None:
        """A smooth density's start is an unknown too, since its scan is noisy and hides a part."""
        fit, scan = self.fit, self.first.scan
        start = replace(self.restarts, later={})
        if not (isinstance(scan, DensityScan) and self.is_smooth):
            fit.solve(fit.posed(start), numbers)
            return
        width = front_width(self.restarted[0].found_rates(self.restarted[1].controls))
        beta = fit.misfits[0].weight * max(scan.noise, _LEAST_NOISE) ** 2
        prior = _START_VARIANCE, _START_LENGTH * max(self.first.diameter, 4 * width)
        self.solve_with_fields(replace(start, width=width, is_fixed=True), numbers, beta, prior)


def is_explained(misfit: ScanMisfit) -> bool:
    """Whether a density's residual is little more than its noise."""
    residual, noise = misfit.missed_fraction()
    return residual <= math.hypot(_NOISES * noise, _MODEL_ERROR)
