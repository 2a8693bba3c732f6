"""Rates of made-up 3D patients under treatment, whose truth comes from finite volumes.

`patient` is one in the atlas. `coverage` counts how often the 90% intervals of smaller ones hold
the truth; its seeds below 200 were used to set the allowance for discretization error.
"""

import argparse
import time

import numpy as np
from helpers.treated_reference import chemoradiation, cycles, grow, scan

import femopt
from femopt.imaging.interpolation.resampling import resample
from femopt.imaging.tissue import Tissue, read_tissue
from femopt.runtime import parallel

NAMES = {"white": "diffusion"} | {
    name: name for name in ("growth", "capacity", "radiosensitivity", "drug_sensitivity")
}
say = print if parallel.is_root() else lambda *_, **__: None


def gaussian(center, width=4.0, peak=1.0):
    return lambda points: peak * np.exp(-((points - center) ** 2).sum(axis=-1) / (2 * width**2))


def errors(fit, truth):
    """For each rate, its error and the ends of its interval, relative to the truth."""
    rows = (row for row in fit.tables["intervals"] if row["quantity"] in NAMES)
    return {
        row["quantity"]: np.array([row[key] for key in ("estimate", "low_5", "high_95")])
        / getattr(truth, NAMES[row["quantity"]])
        - 1
        for row in rows
    }


def shown(found):
    return "  ".join("{} {:+.1%} ({:+.1%} to {:+.1%})".format(k, *v) for k, v in found.items())


def fit_series(tissue, truth, center, age, days, doses, noise, threshold, random, spacing):
    """The tumor is `age` days old at the first scan, on day 0."""
    later = [dose | {"day": dose["day"] + age} for dose in doses]
    start = gaussian(center, peak=truth.capacity)
    grown = grow(tissue, truth, start, later, [day + age for day in days], spacing, radius=60)
    scans = [scan(density, tissue.brain, noise, random, threshold) for density in grown]
    started = time.perf_counter()
    fit = femopt.invert_tumor(
        femopt.Inversion(days=days),
        density=scans,
        wm=tissue.white,
        gm=tissue.gray,
        treatment=doses,
    )
    return fit, time.perf_counter() - started


def patient(given):
    truth = femopt.TumorModel(
        diffusion=0.15, growth=0.04, capacity=0.9, radiosensitivity=0.025, drug_sensitivity=0.004
    )
    days, doses = (0, 21, 42, 63, 91, 150), chemoradiation(21) + cycles(91, 2)
    setting = days, doses, given.noise, given.threshold, np.random.default_rng(given.first)
    fit, seconds = fit_series(read_tissue(), truth, np.array([-28, -14, 30]), 130, *setting, 1.0)
    say(shown(errors(fit, truth)).replace("  ", "\n"))
    say(f"{seconds:.0f} s on {parallel.size()} ranks: {fit.summary['seconds']}")


def small_case(atlas, random):
    """A cube of the atlas at 2 mm around a place in the white matter, and rates."""
    deep = np.argwhere(atlas.white.array > 0.95)
    index = random.choice(deep[atlas.grid.to_world(deep)[:, 2] > 5])
    center, window = (
        atlas.grid.to_world(index),
        atlas.grid.window([slice(max(n - 31, 0), n + 32) for n in index]),
    )
    grid = window.divided(np.array(window.shape) // 2)
    truth = femopt.TumorModel(
        diffusion=random.uniform(0.06, 0.2),
        growth=random.uniform(0.03, 0.05),
        capacity=random.uniform(0.7, 1.0),
        radiosensitivity=random.uniform(0.02, 0.05),
        drug_sensitivity=random.uniform(0.003, 0.008),
    )
    return Tissue(*(resample(part, grid) for part in (atlas.white, atlas.gray))), center, truth


def from_origin(tissue, truth, center, noise, random):
    """Two scans of an untreated tumor, fitted from a focus as in the README's demo."""
    truth, days = femopt.TumorModel(diffusion=truth.diffusion, growth=truth.growth), (80, 130)
    grown = grow(tissue, truth, gaussian(center), [], days, 0.8)
    scans = [scan(density, tissue.brain, noise, random, 0.2) for density in grown]
    inversion = femopt.Inversion(days=days, threshold=0.2, initial="foci", foci=1)
    return femopt.invert_tumor(inversion, density=scans, wm=tissue.white, gm=tissue.gray)


def coverage(given):
    atlas, held = read_tissue(), {}
    for seed in range(given.first, given.first + given.cases):
        random = np.random.default_rng(seed)
        tissue, center, truth = small_case(atlas, random)
        noise, threshold = random.uniform(0.02, 0.06), random.choice([0.0, 0.15])
        if given.origin:
            fit = from_origin(tissue, truth, center, noise, random)
        else:
            days, doses = (0, 20, 35, 55, 80), chemoradiation(20, 10) + cycles(56, 1)
            setting = days, doses, noise, threshold, random
            fit, _ = fit_series(tissue, truth, center, 70, *setting, 0.8)
        found, summary = errors(fit, truth), fit.summary
        coarseness = summary["resolution"]["size"] ** 2 * truth.growth / truth.diffusion
        say(
            f"{seed}: h²ρ/k {coarseness:.2f}  {shown(found)}  {summary['seconds']['total']:.0f} s",
            flush=True,
        )
        for name, row in found.items():
            held.setdefault(name, []).append(row)
    held["all"] = [row for rows in held.values() for row in rows]
    for name, rows in held.items():
        error, low, high = np.transpose(rows)
        say(
            f"{name}: held in {np.mean((low <= 0) & (high >= 0)):.0%} of {len(rows)}; median error "
            f"{np.median(np.abs(error)):.1%}, and half-width {np.median(high - low) / 2:.1%}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=("patient", "coverage"))
    parser.add_argument("--cases", type=int, default=30)
    parser.add_argument("--first", type=int, default=200, help="the first seed")
    parser.add_argument("--origin", action="store_true", help="untreated, and fitted from a focus")
    parser.add_argument("--noise", type=float, default=0.03)
    parser.add_argument("--threshold", type=float, default=0.0)
    given = parser.parse_args()
    {"patient": patient, "coverage": coverage}[given.study](given)
