"""What a fit says: densities on the last scan's grid, outlines, tables and quality figures."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from femopt.imaging.image import Image, gathered
from femopt.imaging.interpolation.resampling import resample
from femopt.imaging.tissue import Tissue
from femopt.meshing.mesh import volume_unit
from femopt.runtime.arrays import Array
from femopt.runtime.errors import SolverFailure
from femopt.runtime.progress import counted, warn
from femopt.tumor.initialization.necrosis import species_images
from femopt.tumor.initialization.series import is_explained
from femopt.tumor.model.fitting import Fit, Visit
from femopt.tumor.model.fronts import FOR_FORECASTS, Fronts, front_width
from femopt.tumor.options import Inversion
from femopt.tumor.postprocessing.outlines import as_labels, overlaps, treatment_outlines
from femopt.tumor.postprocessing.uncertainty import Uncertainty
from femopt.tumor.preprocessing.brain import State
from femopt.tumor.preprocessing.observation import DensityScan, Scan, SegmentationScan
from femopt.tumor.treatment.schedule import Treatment

_LEAST_DICE, _MOST_RESIDUAL, _MOST_NOISES = 0.7, 0.5, 2.0


def has_failed(fit: Fit) -> bool:
    """Whether it is so far from the scans that its rates mean nothing."""
    if fit.visits[0].scan.levels:
        return fit.dice() < _LEAST_DICE
    residual, noise = np.mean([misfit.missed_fraction() for misfit in fit.misfits], axis=0)
    return bool(residual > max(_MOST_RESIDUAL, _MOST_NOISES * noise))


def observed_images(scans: Sequence[Scan], days: Sequence[float]) -> dict[str, Image]:
    """The densities that were fitted, or those typical of each label, on the last scan's grid."""
    grid = scans[-1].density.grid
    return {
        f"observed_day{day:g}": resample(s.density, grid, int(isinstance(s, DensityScan)))
        for day, s in zip(days, scans, strict=True)
    }


class Predictions:
    """`course` has the model's state on each of the user's days."""

    def __init__(
        self, fit: Fit, last: Visit, tissue: Tissue, inversion: Inversion, treatment: Treatment
    ) -> None:
        self.fit, self.last, self.inversion, self.treatment = fit, last, inversion, treatment
        self.forecast = sorted(set(inversion.forecast or ()))
        self.origin = inversion.days[-1] - last.day
        self.days = sorted({self.origin, *inversion.days})
        self.sampler, self.doubts = fit.growth.sampler(last.brain), list[str]()
        self.has_failed = has_failed(fit) and bool(fit.rates.names)
        self.ceiling = max(fit.problem.found_rates().get("capacity", 1.0), 1.0)
        self._add_fit()
        self.fronts: Fronts | None = None
        self.ranking = self.images["density"]
        if inversion.forecast_from == "scan" or (self.has_failed and last.scan.levels):
            self._add_start(last.scan, tissue)
        self._add_forecasts()
        series = fit.growth.series([*self.course], [*self.course.values()])
        self.series = {"series": series} if series else {}
        problem = fit.problem
        origin = problem.basis.table(problem.numbers()[: problem.basis.size])
        self.tables: dict[str, list[dict[str, Any]]] = (
            {"origin": origin} if origin else {}
        ) | fit.tables
        unit, self.scale = volume_unit(last.brain.grid.dim)
        total = fit.growth.mass(self.state) * self.scale
        self.quality: dict[str, Any] = {"misfit": problem.misfit, "unit": unit, "total": total}
        self._compare_with_scan()

    @property
    def basis_of_forecast(self) -> dict[str, Any]:
        """The image that forecasts start from, and their rates."""
        return {
            "start": "scan_density" if "scan_density" in self.images else "density",
            "rates_from": "first guess" if self.has_failed else "fit",
            "rates": self.fit.problem.found_rates(self._trusted(self.fit.problem.unknowns)),
        }

    def check_reach(self, region: Image) -> None:
        """The fine region follows the first guess of the rates, which a fit may outrun."""
        for name in (f"forecast_day{day:g}" for day in self.forecast):
            visible = self.images[name].array > self.inversion.edema_threshold
            if (visible & ~region.array).sum() > 0.1 * visible.sum():
                warn(
                    f"{name} leaves the finely resolved region; repeat with the fitted "
                    "`--diffusion` and `--growth`"
                )

    def _grown(self, unknowns: Array, days: list[float]) -> list[State]:
        return self.fit.simulate(unknowns, [day - self.origin for day in days])

    def _trusted(self, unknowns: Array) -> Array:
        """A failed fit's rates give way to their first guess."""
        if not self.has_failed:
            return unknowns
        problem = self.fit.problem
        kept = [True] * problem.basis.size + [name == "strength" for name in problem.rates.names]
        return problem.embedded(problem.numbers(unknowns) * kept)

    def _image(self, values: Array, day: float) -> Image:
        image = gathered(self.sampler.grid, self.sampler.voxels, values)
        return self.treatment.emptied(image, day)

    def _add_fit(self) -> None:
        states = self._grown(self.fit.problem.unknowns, self.days)
        self.course, self.state = dict(zip(self.days, states, strict=True)), states[-1]
        names = {"initial": self.origin, "density": self.days[-1]}
        names |= {f"density_day{day:g}": day for day in self.inversion.days[:-1]}
        self.floor: Array = np.zeros(len(self.sampler.voxels))
        self.images = {
            name: self._image(self._seen(self.course[day], day), day) for name, day in names.items()
        }
        full = self.fit.growth.restarted(self.state, lambda points: np.ones(len(points)))
        self.reached = self._image(self.sampler.evaluate(full), self.days[-1]).array > 0

    def _add_start(self, scan: Scan, tissue: Tissue) -> None:
        """The fit stands for a scan that it explains, since it has none of its noise."""
        if not scan.levels and (not scan.tumor.array.any() or is_explained(self.fit.misfits[-1])):
            self.images["scan_density"] = self.images["density"]
            return
        if not scan.tumor.array.any():
            return
        rates = self.basis_of_forecast["rates"]
        grid, voxels = self.sampler.grid, self.sampler.voxels
        points = grid.centers(voxels)
        in_brain = (self.reached | scan.tumor.array).ravel()[voxels]
        self.fronts = Fronts.of(scan, self.reached, tissue, rates, FOR_FORECASTS)
        start = in_brain * self.fronts.density(points, front_width(rates))
        self.images["scan_density"] = self.ranking = gathered(grid, voxels, start)
        if isinstance(scan, DensityScan):
            return
        self.floor = start
        if scan.cavity is not None:
            # Cells may be left behind any of its walls, so the treatment outline takes it as tumor.
            before = np.where(scan.cavity.array, scan.density.array.max(), scan.density.array)
            whole = replace(scan, density=scan.density.with_array(before))
            fronts = Fronts.of(whole, self.reached, tissue, rates, FOR_FORECASTS)
            self.ranking = gathered(grid, voxels, fronts.density(points, front_width(rates)))
        if rates.get("fiber"):
            warn(
                "the scan's front, and so the treatment outline, does not follow the fibers as "
                "the forecast does; with `--forecast-from fit` both do"
            )

    def _ahead(self, unknowns: Array) -> list[State]:
        if not self.forecast:
            return []
        fit, problem, last = self.fit, self.fit.problem, self.days[-1]
        if self.fronts is None and self.inversion.initial != "scan" and not self.has_failed:
            return self._grown(unknowns, self.days + self.forecast)[len(self.days) :]
        growth, start = fit.growth, self.state
        if self.fronts:
            width = front_width(problem.found_rates(unknowns))
            start = growth.restarted(start, functools.partial(self.fronts.density, width=width))
        if "capacity" in problem.rates.all_names:
            growth = growth.but(self.treatment.since(last), problem.varied)  # type: ignore[attr-defined]
        rates = problem.state(unknowns)[1][: len(problem.rates.guess)]
        return growth.simulate(start, rates, [day - last for day in self.forecast])

    def _seen(self, state: State, day: float) -> Array:
        """An untreated tumor does not shrink, but cells would blur what is thin in the scan."""
        floor = 0 if self.treatment.between(self.days[-1], day) else self.floor
        return np.clip(self.sampler.evaluate(state), floor, self.ceiling)

    def _add_forecasts(self) -> None:
        if self.has_failed and (self.forecast or self.fronts):
            self.doubts.append(
                "the fit failed, so forecasts use the first guess of the rates in place of its own"
            )
        try:
            states = self._ahead(self._trusted(self.fit.problem.unknowns))
        except SolverFailure as failure:
            self.doubts.append(f"the fit is kept without a forecast, in which {failure}")
            self.forecast, states = [], []
        for day, state in zip(self.forecast, states, strict=True):
            self.course[day] = state
            self.images[f"forecast_day{day:g}"] = self._image(self._seen(state, day), day)

    def _compare_with_scan(self) -> None:
        density, level, scan = self.images["density"], self.inversion.core_threshold, self.last.scan
        self.quality |= overlaps(density, scan)
        if isinstance(scan, SegmentationScan):
            if scan.necrosis is not None:
                self.images |= species_images(self.sampler, self.state)
                self.quality |= overlaps(self.images["necrotic"], scan.necrosis)
            self.images["scan"] = as_labels(scan, self.reached, level)
            core = scan.density.array > level
        else:
            for name, visible in (
                ("relative_residual", scan.density.array > scan.threshold),
                ("tumor_residual", scan.tumor.array & (scan.density.array > scan.threshold)),
            ):
                if (seen := scan.density.array[visible]).any():
                    miss = np.linalg.norm(density.array[visible] - seen) / np.linalg.norm(seen)
                    self.quality[name] = float(miss)
            self.quality["noise"] = scan.noise
            core = scan.tumor.array if scan.levels else density.array >= level
        if scan.cavity is not None:
            core = core | scan.cavity.array
        if core.any():
            self.images |= treatment_outlines(self.ranking, core, self.reached)
            count = int(self.images["outline"].array.sum())
            self.quality["outline_volume"] = count * density.grid.voxel_volume * self.scale

    def add_uncertainty(self, uncertainty: Uncertainty) -> None:
        if self.has_failed:
            uncertainty.draw_from_prior(self._trusted(self.fit.problem.unknowns))
        elif uncertainty.is_calibrated:
            self.tables["intervals"] = uncertainty.intervals()
        self.tables["samples"] = uncertainty.sample_table()
        counts = np.zeros((len(self.forecast), len(self.sampler.voxels)), np.float32)
        for unknowns in counted(uncertainty.samples, "Forecasting with each sample"):
            for count, day, state in zip(counts, self.forecast, self._ahead(unknowns), strict=True):
                count += self._seen(state, day) > self.inversion.edema_threshold
        for day, fractions in zip(self.forecast, counts / len(uncertainty.samples), strict=True):
            self.images[f"probability_day{day:g}"] = self._image(fractions, day)
