"""Maps of rates that vary in space, and of their uncertainty."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from femopt.imaging.image import Image
from femopt.meshing.series import Series
from femopt.runtime.arrays import Array
from femopt.runtime.progress import begin, warn
from femopt.tumor.model.fitting import Fit
from femopt.tumor.preprocessing.brain import Sampler

_MOST_DIRECTIONS, _DRAWS = 120, 400
# The rate in `parameters` that each field multiplies in its map.
_MAPPED = {"growth": "growth", "diffusion": "white"}


class RateFields:
    """The Laplace approximation of a fit that is at its optimum with varying rates."""

    def __init__(self, fit: Fit) -> None:
        begin("Estimating the uncertainty of the varying rates")
        problem: Any = fit.problem
        self.problem = problem
        self.growth, self.rates = fit.growth, fit.problem.found_rates()
        self.posterior = problem.laplace(problem.prior_deviations(), _MOST_DIRECTIONS)
        if self.posterior.truncated:
            warn(
                f"the scans inform more than {_MOST_DIRECTIONS} directions of the varying rates, "
                "so their uncertainty is overstated"
            )

    def images(self, sampler: Sampler) -> dict[str, Image]:
        """Each rate, and the standard deviation of its logarithm."""
        problem, images = self.problem, {}
        draws = [*map(problem.layout.split, self.posterior.deviations(_DRAWS, seed=3))]
        for n, name in enumerate(problem.varied):
            row = problem.rates.pattern[problem.rates.all_names.index(_MAPPED[name])]
            row = np.pad(row, (problem.basis.size, 0))
            variance = np.mean([(row @ numbers + fields[n]) ** 2 for numbers, fields in draws], 0)
            rate = self.rates[_MAPPED[name]] * np.exp(problem.fields(self.posterior.mean)[n])
            images[f"{name}_map"] = sampler.image(rate)
            images[f"{name}_uncertainty"] = sampler.image(np.sqrt(variance))
        return images

    def series(self, samples: Sequence[Array]) -> Series:
        """The factors on the rates: at time 0 the fit's, and then those of each sample."""
        fields = np.exp([self.problem.fields(x) for x in (self.posterior.mean, *samples)])
        times, found = np.arange(len(fields), dtype=float).tolist(), {}
        for n, name in enumerate(self.problem.varied):
            series: Any = self.growth.series(times, [*fields[:, n]])
            found[name] = series.fields["density"]
        return replace(series, fields=found)
