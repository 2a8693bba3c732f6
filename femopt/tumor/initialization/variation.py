"""Rates that vary in space, and whether the scans support them."""

from __future__ import annotations

import numpy as np

from femopt.imaging.image import Image
from femopt.runtime.arrays import Array
from femopt.runtime.progress import begin, note, warn
from femopt.tumor.initialization.series import SeriesSearch
from femopt.tumor.options import Inversion
from femopt.tumor.postprocessing.rate_fields import RateFields


class Variation:
    """Varying rates are used if, fitted without the last scan, they predict it better.

    They must gain more than the standard error of that gain (Breiman et al., 1984).
    """

    def __init__(self, search: SeriesSearch, inversion: Inversion) -> None:
        self.search, self.fit, self.varied = search, search.fit, tuple(dict.fromkeys(inversion.vary))
        largest = max([search.first, *self.fit.visits], key=lambda visit: visit.volume)
        self.prior = inversion.rate_variance, inversion.correlation_length or largest.diameter
        self.is_supported = not inversion.validate
        if inversion.validate and len(self.fit.visits) < 2:
            warn(
                "two scans cannot show whether varying rates predict better, so constant ones are "
                "used; `--no-validate` uses the varying ones"
            )
        elif inversion.validate:
            self._validate()

    def solve(self) -> RateFields:
        """The fit is left with the varying rates only if they are supported."""
        fit, constant = self.fit, (self.fit.problem, self.fit.solutions[-1])
        begin("Fitting rates that vary in space")
        numbers = fit.problem.numbers()
        if fit.problem.basis is not self.search.restarts:
            numbers = self._solve_constant()
        self._solve_varying(numbers)
        varying = RateFields(fit)
        if not self.is_supported:
            fit.choose(*constant)
        return varying

    def _solve_constant(self) -> Array:
        self.fit.solve(self.fit.posed(self.search.restarts), self.fit.problem.numbers())
        return self.fit.problem.numbers()

    def _solve_varying(self, numbers: Array) -> None:
        beta = self.fit.dispersion()[0]
        self.search.solve_with_fields(self.search.restarts, numbers, beta, self.prior, self.varied)

    def _validate(self) -> None:
        fit, last = self.fit, self.fit.misfits[-1]
        chosen, weight = (fit.problem, fit.solutions[-1]), last.weight

        def losses() -> Image:
            return last.block_sums(weight * last.losses.value, fit.block)

        # A trajectory has few unknowns for its last scan, so it would predict it about as well.
        constants = [] if fit.problem.basis is self.search.restarts else [losses().array]
        begin("Predicting the last scan from the earlier ones, with constant and varying rates")
        last.weight = 0.0
        numbers = self._solve_constant()
        constant = min([*constants, losses().array], key=np.sum)
        self._solve_varying(numbers)
        gains = (constant - losses().array)[constant > 0]
        last.weight = weight
        fit.choose(*chosen)

        error = float(gains.std() * np.sqrt(gains.size))
        self.is_supported = bool(gains.sum() > error)
        fit.tables["validation"] = [
            {"rates": "constant", "misfit": float(constant.sum())},
            {"rates": "varying", "misfit": float(constant.sum() - gains.sum()), "error": error},
        ]
        if not self.is_supported:
            note("Varying rates predict the last scan no better, so constant ones are used")
