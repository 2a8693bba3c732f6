"""Grow a tumor in the atlas, observe it partly and with noise, and recover it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from femopt.imaging.tissue import read_tissue
from femopt.results.result import Result
from femopt.runtime.progress import log
from femopt.studies.synthetic import grow, observe, relative_error
from femopt.tumor.inversion import invert_tumor
from femopt.tumor.options import Inversion, TumorModel

TRUTH = TumorModel(diffusion=0.25, growth=0.025, size=1.7, time_step=3.0)
GUESS = replace(TRUTH, diffusion=0.12, growth=0.015, size=2.6, time_step=None)
SEED = np.array([-28.0, -14.0, 30.0])
THRESHOLD, NOISE = 0.2, 0.05
SCAN_DAYS, FORECAST_DAY = (0.0, 200.0), 260.0


def tumor_demo(quick: bool = False) -> Result:
    """An inversion on a coarser mesh than the truth's, with its errors in the summary."""
    log.info(f"Growing the true tumor on a {TRUTH.size} mm mesh of the ICBM152 brain")
    names = ("initial", "density", f"forecast_day{FORECAST_DAY:g}")
    tissue = read_tissue().axial_slice(SEED[2]) if quick else read_tissue()
    densities = grow(tissue, TRUTH, SEED[None, : tissue.grid.dim], [*SCAN_DAYS, FORECAST_DAY])
    truth = dict(zip(names, densities, strict=True))

    log.info(
        f"Inverting two scans with {NOISE:.0%} noise, blind below {THRESHOLD}, on a "
        f"{GUESS.size} mm mesh"
    )
    random = np.random.default_rng(0)
    scans = [observe(truth[name], THRESHOLD, NOISE, random) for name in names[:2]]
    inversion = Inversion(
        days=SCAN_DAYS,
        threshold=THRESHOLD,
        estimate=("diffusion", "growth"),
        forecast=(FORECAST_DAY,),
    )
    result = invert_tumor(inversion, GUESS, density=scans, wm=tissue.white, gm=tissue.gray)
    found = result.summary["parameters"]
    result.summary["errors"] = {
        "diffusion": abs(found["white"] / TRUTH.diffusion - 1),
        "growth": abs(found["growth"] / TRUTH.growth - 1),
        **{name: relative_error(result.images[name], truth[name]) for name in names},
    }
    result.context["truth"] = truth
    return result
