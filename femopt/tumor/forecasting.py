"""Forecast a fitted tumor under several treatment plans."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from femopt.imaging.image import Image, gathered
from femopt.imaging.interpolation.resampling import sample
from femopt.imaging.masks import widened
from femopt.io.arguments import checked
from femopt.io.images import FilePath
from femopt.meshing.mesh import volume_unit
from femopt.results.result import Result
from femopt.results.run import Run
from femopt.results.storage import load
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.progress import begin, counted, show, warn
from femopt.tumor.options import USUAL_HORIZON, USUAL_SEED_WIDTH, Forecasting
from femopt.tumor.postprocessing.ensemble import Ensemble
from femopt.tumor.postprocessing.stored import stored_brain, stored_model, stored_treatment
from femopt.tumor.preprocessing.resolution import Demand
from femopt.tumor.treatment.plans import NO_TREATMENT, Plans, file_names, named, read_plans
from femopt.tumor.treatment.schedule import Treatment, treated
from femopt.tumor.treatment.table import described

_DAYS_AFTER_DOSES, _FINE_MARGIN = 30.0, 4.0


@checked
def forecast_tumor(
    fit: Result | FilePath, treatment: Plans = None, options: Forecasting | None = None
) -> Result:
    """Forecast a fitted tumor from its last scan, without further treatment and under each plan.

    Parameters
    ----------
    fit : Result or path
        What `invert_tumor` returned.
    treatment : path, list or dict, optional
        A plan, a list of plans, or plans by name. Each is a table's path or a list of its rows,
        with days counted as the fit's are.
    options : Forecasting, optional
        The days of the maps, and any sensitivities to use in place of the fit's.

    Returns
    -------
    Result
        With the tables "burden", for the curves, and "plans", for the days of the maps. Each plan
        has an image such as "forecast_none_day300" for each of those days.

    Examples
    --------
    >>> femopt.forecast_tumor(fit, ["standard.csv", "short.csv"]).tables["plans"]
    """
    options = options or Forecasting()
    with Run("tumor forecast", {}, options) as run:
        show("Reading the fit")
        run.inputs["fit"] = "in memory" if isinstance(fit, Result) else str(fit)
        if treatment is not None:
            run.inputs["treatment"] = [str(described(plan)) for _, plan in named(treatment)]
        forecast = _Forecast(fit if isinstance(fit, Result) else load(fit), treatment, options, run)
        with run.clock.stage("solve"):
            for name in forecast.plans:
                forecast.add(name)
        return forecast.result(run)


class _Forecast:
    def __init__(self, fit: Result, given: Plans, options: Forecasting, run: Run) -> None:
        if fit.summary.get("command") != "tumor invert":
            raise InputError("a forecast needs the result of femopt tumor invert")
        self.fit, settings = fit, fit.summary["options"]
        model = replace(stored_model(fit), backend="fem")
        model.require_plain("femopt tumor forecast")
        self.last, self.level = settings["days"][-1], settings["edema_threshold"]
        fitted = stored_treatment(fit)
        self.history, self.plans = (
            fitted.between(end=self.last),
            read_plans(given, fitted, self.last),
        )
        self.mapped, self.days = self._days(options)
        self.brain = stored_brain(fit, model)
        every = sum(self.plans.values(), self.history)
        for plan in self.plans.values():
            plan.require_offered(model)
            plan.require_in(self.brain.tissue)
            plan.warn_of_late(self.days[-1])
        self.ensemble = Ensemble(fit, every, options)

        rates = self.ensemble.members[0]
        model = replace(model, diffusion=rates["white"], growth=rates["growth"])
        model = replace(model, gray_ratio=rates["gray"] / (rates["white"] or 1))
        self.start = fit.images[fit.summary.get("forecast", {}).get("start") or _older_start(fit)]
        growth, self.resolution = self.brain.discretize(model, self._demand(rates), run.clock)
        self.growth = treated(growth, model, self.ensemble.further, self.history)
        with run.clock.stage("sampling"):
            voxels = self.brain.voxels(self.start.grid)
            self.sampler = growth.sampler(voxels)
            self.initial = sample(_extended(self.start), growth.points, outside="nearest")
        self.unit, self.scale = volume_unit(self.start.grid.dim)
        self.images: dict[str, Image] = {"start": self.start}
        self.totals: dict[str, Array] = {}
        self.volumes: dict[str, Array] = {}

    def add(self, name: str) -> None:
        """Each member of the ensemble under one plan. The first is the fit itself."""
        treatment, ensemble = self.history + self.plans[name], self.ensemble
        model = self.growth.but(treatment.since(self.last), ensemble.varied)
        begin(f"Forecasting with the plan {name}")
        totals, visible, part = [], [], file_names(self.plans)[name]
        for number, _ in enumerate(counted(ensemble.members, "Forecasting with each sample")):
            rates = ensemble.inputs(number, model.points)
            states = model.simulate(self.initial, rates, [day - self.last for day in self.days])
            totals.append([model.mass(state) * self.scale for state in states])
            maps = [self._map(states[self.days.index(day)], day, name) for day in self.mapped]
            visible.append([np.flatnonzero(image.array > self.level) for image in maps])
            for day, image in zip(self.mapped, maps, strict=True) if not number else ():
                self.images[f"forecast_{part}_day{day:g}"] = image
        grid = self.start.grid
        self.totals[name] = np.array(totals)
        counts = [[len(voxels) for voxels in row] for row in visible]
        self.volumes[name] = np.array(counts) * grid.voxel_volume * self.scale
        for day, voxels in zip(self.mapped, zip(*visible[1:], strict=True), strict=False):
            times = np.bincount(np.concatenate(voxels), minlength=math.prod(grid.shape))
            chance = (times / len(voxels)).astype(np.float32).reshape(grid.shape)
            self.images[f"probability_{part}_day{day:g}"] = self.start.with_array(chance)

    def result(self, run: Run) -> Result:
        burden, compared = [], []
        for name, totals in self.totals.items():
            for n, day in enumerate(self.days):
                burden.append({"plan": name, "day": day, **_interval("total", totals[:, n])})
                if day in self.mapped:
                    ratios = totals[:, n] / np.maximum(self.totals[NO_TREATMENT][:, n], 1e-300)
                    volumes = _interval("volume", self.volumes[name][:, self.mapped.index(day)])
                    compared.append(burden[-1] | volumes | _interval("ratio", ratios))
        fitted, parts = self.fit.summary, file_names(self.plans)
        run.judge([f"the fit is doubtful: {doubt}" for doubt in fitted.get("doubts", ())[:1]])
        warn("this is research software; no forecast of femopt is shown to hold in patients")
        run.options |= {"days": self.mapped, "edema_threshold": self.level}
        summary = run.summary(
            {"unit": self.unit, "day": self.days[-1], "first_total": burden[0]["total"]}
            | {f"total_{part}": float(self.totals[name][0, -1]) for name, part in parts.items()},
            parameters=self.ensemble.members[0],
            plans=parts,
            resolution=self.resolution,
        )
        context = {"tissue": self.brain.tissue, "plans": self.plans}
        return Result(summary, self.images, {"burden": burden, "plans": compared}, context=context)

    def _days(self, options: Forecasting) -> tuple[list[float], list[float]]:
        """Those of the maps, and those of the curves."""
        ends = [plan.doses[-1].day + _DAYS_AFTER_DOSES for plan in self.plans.values() if plan]
        mapped = sorted(set(options.days)) or [max([self.last + USUAL_HORIZON, *ends])]
        if mapped[0] <= self.last:
            raise InputError(
                f"`--days` count as the fit's do, so they must be after day {self.last:g}"
            )
        span = mapped[-1] - self.last
        elapsed = np.linspace(0, span, options.frames + 1)[:-1]
        # Doses fall on whole days, and steps of one length share a solver.
        elapsed = elapsed.round() if span >= options.frames else elapsed
        return mapped, sorted({*(self.last + elapsed).tolist(), *mapped})

    def _demand(self, rates: dict[str, float]) -> Demand:
        span, values = self.days[-1] - self.last, self.start.array
        tumor = self.start.with_array(values >= min(self.level, values.max() / 2))
        margin = _FINE_MARGIN + 2 * math.sqrt(rates["white"] * rates["growth"]) * span
        demand = Demand(widened(tumor, margin), USUAL_SEED_WIDTH, span, tolerance=1e-6)
        return replace(demand.for_voxels(self.start.grid), most_cells=40_000)

    def _map(self, state: Array, day: float, name: str) -> Image:
        ceiling = max(self.ensemble.members[0]["capacity"], 1)
        values = np.clip(self.sampler.evaluate(state), 0, ceiling)
        image = gathered(self.sampler.grid, self.sampler.voxels, values)
        treatment: Treatment = self.history + self.plans[name]
        is_outlined = {"scan", "scan_density"} <= {*self.fit.images}
        if is_outlined and not treatment.between(self.last, day):
            # As in the fit's own forecasts, an untreated tumor does not fall below its outlines.
            image = image.with_array(np.maximum(image.array, self.start.array))
        return treatment.emptied(image, day)


def _older_start(fit: Result) -> str:
    return "scan_density" if "scan_density" in fit.images else "density"


def _extended(density: Image) -> Image:
    """By a voxel beyond the brain, where the nodes on its surface read."""
    values = density.array
    return density.with_array(np.where(values > 0, values, ndimage.maximum_filter(values, 3)))


def _interval(name: str, values: Sequence[float] | Array) -> dict[str, Any]:
    """The first value, and the 90% interval of the others."""
    center, samples = float(values[0]), np.asarray(values[1:])
    if not samples.size:
        return {name: center}
    # A further sample falls between these two with the stated chance, if there are 19 or more.
    low, high = np.percentile(samples, [5, 95], method="weibull")
    ends = min(low, center), max(high, center)
    return {name: center, f"{name}_low_5": float(ends[0]), f"{name}_high_95": float(ends[1])}
