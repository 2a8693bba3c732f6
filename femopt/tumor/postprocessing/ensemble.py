"""The rates of a stored fit and of its posterior samples, for forecasts."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import ndtri

from femopt.results.result import Result
from femopt.runtime.arrays import Array, point_tree
from femopt.runtime.errors import InputError
from femopt.runtime.progress import warn
from femopt.runtime.wording import marked
from femopt.tumor.options import SENSITIVITIES, USUAL_RADIOSENSITIVITY, Forecasting
from femopt.tumor.postprocessing.uncertainty import UNKNOWN_RATE_DEVIATION
from femopt.tumor.treatment.schedule import Treatment

_RATES = ("white", "gray", "fiber", "growth")
_FEWEST_SAMPLES = 19


class Ensemble:
    """The first of the `members` is the fit, and the others are its samples."""

    def __init__(self, fit: Result, treatment: Treatment, options: Forecasting) -> None:
        """The `treatment` has all the doses for which a sensitivity is needed."""
        section, self.settings = fit.summary.get("forecast", {}), fit.summary["options"]
        rows = [section.get("rates") or fit.summary["parameters"], *fit.tables.get("samples", ())]
        if len(rows) == 1:
            warn("the fit has no samples, so the forecast has no intervals; see its `--samples`")
        elif len(rows) <= _FEWEST_SAMPLES:
            warn(f"90% intervals need {_FEWEST_SAMPLES} samples; with fewer they are too narrow")
        self.members = [
            {name: float(row[name]) for name in _RATES if name in rows[0]}
            | {"capacity": float(row.get("capacity", 1))}
            for row in rows
        ]
        self.further = ["capacity"]
        for kind, name in SENSITIVITIES.items():
            if kind not in treatment.kinds:
                options.warn_of_unused(name, f"without {kind} in `--treatment`")
                continue
            self.further.append(name)
            values = self._sensitivities(name, getattr(options, name), rows)
            for member, value in zip(self.members, values, strict=True):
                member[name] = float(value)
        self.factors = (
            fit.series.get("rate_factors") if section.get("rates_from") == "fit" else None
        )
        self.varied = [*self.factors.fields] if self.factors else []
        self.nearest: Array | None = None

    def inputs(self, number: int, points: Array) -> list[Any]:
        """A member's rates in the model's order. One that varies has a value at each point."""
        rates: dict[str, Any] = dict(self.members[number])
        if self.factors is None:
            return [*rates.values()]
        if self.nearest is None:
            self.nearest = point_tree(self.factors.mesh.points).query(points)[1]
        for name in (name for name in _RATES if name in rates):
            field = self.factors.fields.get(name if name == "growth" else "diffusion")
            rates[name] *= 1 if field is None else field[number][self.nearest].astype(float)
        return [*rates.values()]

    def _sensitivities(self, name: str, given: float | None, rows: list[dict[str, Any]]) -> Any:
        if given is None and name in (self.settings["estimate"] or ()):
            return [row[name] for row in rows]
        given = self.settings.get(name) if given is None else given
        if given is not None:
            return [given] * len(rows)
        if name != "radiosensitivity":
            raise InputError(
                f"the fit saw no drug at work, so a plan with one needs {marked(name)}"
            )
        warn(
            f"the fit saw no radiation at work, so the radiosensitivity is a typical one, "
            f"{USUAL_RADIOSENSITIVITY:g} per Gy; `--radiosensitivity` gives another"
        )
        count = len(rows) - 1
        normal = np.random.default_rng(4).permutation(
            ndtri((np.arange(count) + 0.5) / max(count, 1))
        )
        return USUAL_RADIOSENSITIVITY * np.exp(UNKNOWN_RATE_DEVIATION * np.append(0, normal))
