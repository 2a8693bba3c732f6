"""What a fit says: densities on the last scan's grid, outlines, tables and quality figures."""

from __future__ import annotations

from typing import Any

import numpy as np

from femopt.imaging.image import Image
from femopt.meshing.mesh import volume_unit
from femopt.runtime.progress import Stopwatch, log, warn
from femopt.tumor.fitting import Fit, Visit
from femopt.tumor.observation import Scan, SegmentationScan
from femopt.tumor.options import Inversion
from femopt.tumor.outlines import overlaps, treatment_outlines
from femopt.tumor.simulation import as_density
from femopt.tumor.uncertainty import Uncertainty


class Predictions:
    def __init__(self, fit: Fit, last: Visit, inversion: Inversion, clock: Stopwatch) -> None:
        self.fit, self.inversion = fit, inversion
        self.forecast = sorted(set(inversion.forecast or ()))
        objective, growth = fit.objective, fit.growth
        names = {"initial": 0.0, "density": last.day}
        names |= {f"density_day{day:g}": day for day in inversion.days[:-1]}
        names |= {f"forecast_day{day:g}": day for day in self.forecast}
        days = sorted(set(names.values()))
        with clock.stage("sampling"):
            densities = growth.simulate(*objective.state(objective.unknowns), days)
            self.sampler = growth.sampler(last.brain)
            self.images = {
                name: as_density(self.sampler.image(densities[days.index(day)]))
                for name, day in names.items()
            }
            series = growth.series(days, densities)
        self.series = {"series": series} if series else {}
        origin = objective.basis.table(objective.unknowns[: objective.basis.size])
        self.tables: dict[str, list[dict[str, Any]]] = {"origin": origin, **fit.tables}
        unit, self.scale = volume_unit(last.brain.grid.dim)
        total = growth.mass(densities[days.index(last.day)]) * self.scale
        self.quality: dict[str, Any] = {"misfit": objective.misfit, "unit": unit, "total": total}
        self._compare_with(last.scan)
        if inversion.samples:
            log.info(f"Estimating the uncertainty, with {inversion.samples} samples")
            with clock.stage("uncertainty"):
                self._add(Uncertainty(fit, inversion.samples))

    def check_reach(self, region: Image) -> None:
        """The fine region follows the first guess of the rates, which a fit may outrun."""
        for name in (f"forecast_day{day:g}" for day in self.forecast):
            visible = self.images[name].array > self.inversion.edema_threshold
            if (visible & ~region.array).sum() > 0.1 * visible.sum():
                warn(
                    f"{name} leaves the finely resolved region; repeat with the fitted "
                    "`--diffusion` and `--growth`"
                )

    def _compare_with(self, scan: Scan) -> None:
        density, level = self.images["density"], self.inversion.core_threshold
        if isinstance(scan, SegmentationScan):
            self.quality |= overlaps(density, scan)
            core = scan.density.array > level
        else:
            visible = scan.density.array > scan.threshold
            seen = scan.density.array[visible]
            miss = np.linalg.norm(density.array[visible] - seen) / np.linalg.norm(seen)
            self.quality |= {"relative_residual": float(miss), "noise": scan.noise}
            core = density.array >= level
        if core.any():
            reached = self.sampler.image(np.ones(len(self.fit.growth.points))).array > 0
            self.images |= treatment_outlines(density, core, reached)
            count = int(self.images["outline"].array.sum())
            self.quality["outline_volume"] = count * density.grid.voxel_volume * self.scale

    def _add(self, uncertainty: Uncertainty) -> None:
        self.tables |= {"intervals": uncertainty.intervals(), "samples": uncertainty.sample_table()}
        if self.forecast:
            level = self.inversion.edema_threshold
            maps = uncertainty.exceedance(self.sampler, self.forecast, level)
            for day, image in zip(self.forecast, maps, strict=True):
                self.images[f"probability_day{day:g}"] = image
