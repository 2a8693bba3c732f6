"""Fitting a series that starts from its first scan."""

from __future__ import annotations

import math
from dataclasses import replace

from femopt.imaging.tissue import Tissue
from femopt.runtime.progress import begin
from femopt.tumor.model.fitting import Fit, Visit
from femopt.tumor.model.fronts import FOR_FITS, Fronts, front_width
from femopt.tumor.model.starts import ScanStart, SmoothStart
from femopt.tumor.preprocessing.observation import ScanMisfit

_NOISES, _MODEL_ERROR = 1.2, 0.06


def search_from_scan(fit: Fit, first: Visit, tissue: Tissue, may_restart: bool) -> ScanStart:
    """The model either starts again from each scan, or runs through them all as one trajectory.

    Restarts keep one interval's errors out of the next. A trajectory keeps a scan's noise out of
    the next interval, so it is taken if it follows the scans as well. The start that is returned
    has the restarts in any case.
    """
    rates, is_smooth = fit.rates.named(fit.rates.guess), not first.scan.levels

    def start(visit: Visit) -> ScanStart:
        # Over a whole series noise fades, but the bias of smoothing does not.
        is_raw = is_smooth and visit is first
        fronts = Fronts.of(visit.scan, visit.brain.array, tissue, rates, FOR_FITS, is_raw)
        return (SmoothStart if is_smooth else ScanStart)(fronts, front_width(rates))

    later = {v.day: start(v) for v in fit.visits[:-1] if may_restart and v.day and v.volume}
    restarts = replace(trajectory := start(first), later=later)
    begin("Fitting one trajectory from the first scan on")
    fit.solve(fit.posed(trajectory))
    if not later or (is_smooth and all(map(is_explained, fit.misfits))):
        return restarts
    through, misfit = (fit.problem, fit.solutions[-1]), fit.problem.misfit
    begin("Fitting each interval from its own scan on")
    fit.solve(fit.posed(restarts))
    if misfit <= fit.problem.misfit:
        fit.choose(*through)
    return restarts


def is_explained(misfit: ScanMisfit) -> bool:
    """Whether a density's residual is little more than its noise."""
    residual, noise = misfit.missed_fraction()
    return residual <= math.hypot(_NOISES * noise, _MODEL_ERROR)
