"""Fits to the outlines of made-up tumors: how often intervals hold, and how forecasts score.

Each tumor grows from one or two random foci in the atlas, on a finer mesh than the fit's. Seeds
below 100 were used to choose the intervals' allowance.
"""

from __future__ import annotations

import argparse
import logging
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import cdist, pdist

import femopt
from femopt.imaging.tissue import Tissue, read_tissue
from femopt.studies.synthetic import grow

DAYS = 150, 210, 300


def trial(tissue: Tissue, seed: int) -> Iterator[tuple[str, float]]:
    random, dim = np.random.default_rng(seed), tissue.grid.dim
    deep = np.argwhere(ndimage.binary_erosion(tissue.white.array > 0.8, iterations=2))
    while True:
        centers = tissue.grid.to_world(random.choice(deep, 1 + seed % 2) + random.random(dim) - 0.5)
        if ((pdist(centers) > 25) & (pdist(centers) < 50)).all():
            break
    fine = femopt.TumorModel(size=1.0, degree=2, time_step=2)
    truth = replace(
        fine if dim == 2 else femopt.TumorModel(size=1.7, time_step=4),
        diffusion=random.uniform(0.08, 0.25),
        growth=random.uniform(0.022, 0.032),
    )
    first, last, later = (
        d.with_array(np.select([d.array > 0.6, d.array > 0.2], [1, 2]))
        for d in grow(tissue, truth, centers, DAYS)
    )
    maps = {"wm": tissue.white, "gm": tissue.gray}
    options = femopt.Inversion(days=DAYS[1:2], core=(1,), edema=(2,), samples=2)
    fit = femopt.invert_tumor(options, segmentation=last, **maps)
    yield "called good", fit.summary["verdict"] == "good"
    values = {"white": truth.diffusion, "growth": truth.growth}
    values["diffusion_over_growth"] = truth.diffusion / truth.growth
    nearest = centers[cdist(fit.summary["parameters"]["foci"][:1], centers).argmin()]
    values |= dict(zip(("focus1_x", "focus1_y", "focus1_z"), nearest, strict=False))
    held = []
    for row in fit.tables["intervals"]:
        if (name := row["quantity"]) in values:
            scale = 1 if name.startswith("focus") else values[name]
            held.append(row["low_5"] <= values[name] <= row["high_95"])
            yield f"{name}: held", held[-1]
            yield f"{name}: error", abs(row["estimate"] - values[name]) / scale
            yield f"{name}: half width", (row["high_95"] - row["low_5"]) / scale / 2
    yield "all held", all(held)
    scores = femopt.score_forecast(fit, later).summary["quality"]
    for name in ("forecast", "even_margin", "visible"):
        yield f"Dice: {name}", scores[f"dice_{name}"]

    options = replace(options, days=(0, DAYS[1] - DAYS[0]), samples=0)
    found = femopt.invert_tumor(options, segmentation=[first, last], **maps).summary["parameters"]
    values["front_speed"] = 2 * np.sqrt(truth.diffusion * truth.growth)
    for name in ("white", "growth", "front_speed"):
        yield f"from two scans, {name}: error", abs(found[name] / values[name] - 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(100, 130), metavar=("FROM", "TO"))
    parser.add_argument("--volume", action="store_true", help="the whole brain, not a slice")
    arguments = parser.parse_args()
    logging.getLogger("femopt").setLevel(logging.ERROR)
    tissue = read_tissue() if arguments.volume else read_tissue().axial_slice(30)
    figures = defaultdict(list)
    for seed in range(*arguments.seeds):
        for name, value in trial(tissue, seed):
            figures[name].append(float(value))
    print("| Figure | Mean | Median | Largest |\n|---|---|---|---|")
    for name, values in figures.items():
        print(f"| {name} | {np.mean(values):.3f} | {np.median(values):.3f} | {max(values):.3f} |")


if __name__ == "__main__":
    main()
