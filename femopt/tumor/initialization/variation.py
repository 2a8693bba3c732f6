"""Rates that vary in space, and whether the scans support them."""

from __future__ import annotations

import numpy as np

from femopt.imaging.image import Image
from femopt.optimize.solution import Limits
from femopt.runtime.arrays import Array
from femopt.runtime.progress import begin, note, warn
from femopt.tumor.model.fitting import Fit
from femopt.tumor.model.starts import ScanStart
from femopt.tumor.options import Inversion
from femopt.tumor.postprocessing.rate_fields import RateFields

# A solve ends when a step gains less than this in log-likelihood.
_NEGLIGIBLE = 0.3


class Variation:
    """Varying rates are used if, fitted without the last scan, they predict it better.

    They must gain more than the standard error of that gain (Breiman et al., 1984).
    """

    def __init__(self, fit: Fit, restarts: ScanStart, inversion: Inversion) -> None:
        self.fit, self.restarts, self.varied = fit, restarts, tuple(dict.fromkeys(inversion.vary))
        self.prior = inversion.rate_variance, inversion.correlation_length or fit.visits[0].diameter
        self.is_supported = not inversion.validate
        if inversion.validate and len(inversion.days) < 3:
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
        if fit.problem.basis is not self.restarts:
            numbers = self._solve_constant()
        self._solve_varying(numbers)
        varying = RateFields(fit)
        if not self.is_supported:
            fit.choose(*constant)
        return varying

    def _solve_constant(self) -> Array:
        self.fit.solve(self.fit.posed(self.restarts), self.fit.problem.numbers())
        return self.fit.problem.numbers()

    def _solve_varying(self, numbers: Array) -> None:
        from femopt.tumor.model.fields import FieldPrior

        fit, beta = self.fit, self.fit.dispersion()[0]
        stall = _NEGLIGIBLE * beta / fit.problem.misfit
        prior = FieldPrior(fit.growth.space, self.varied, *self.prior)  # type: ignore[attr-defined]
        problem = fit.posed(self.restarts, beta, fields=prior)
        fit.solve(problem, problem.embedded(numbers), Limits(1e-4, stall, 15, 25, 0.1))

    def _validate(self) -> None:
        fit, last = self.fit, self.fit.misfits[-1]
        chosen, weight = (fit.problem, fit.solutions[-1]), last.weight

        def losses() -> Image:
            return last.block_sums(weight * last.losses.value, fit.block)

        # A trajectory has few unknowns for its last scan, so it would predict it about as well.
        constants = [] if fit.problem.basis is self.restarts else [losses().array]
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
