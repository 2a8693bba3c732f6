"""A treated tumor by finite volumes on the voxels, and its noisy scans.

It shares no numerics with femopt: Heun's method, with the drug's death rate as a plain term.
"""

import itertools
import math

import numpy as np

from femopt.imaging.image import bounding_box
from femopt.imaging.interpolation.resampling import resample

from .tumor_reference import diffusion_on_voxels


def chemoradiation(first, fractions=30, drug=75.0):
    """Fractions of 2 Gy on weekdays, and a drug on every day of those weeks."""
    days = [first + 7 * (n // 5) + n % 5 for n in range(fractions)]
    rows = [{"day": day, "kind": "radiation", "dose": 2.0} for day in days]
    return rows + [{"day": day, "kind": "drug", "dose": drug} for day in range(first, days[-1] + 1)]


def cycles(first, count, drug=150.0):
    """Five days of the drug in every four weeks."""
    days = (first + 28 * cycle + day for cycle in range(count) for day in range(5))
    return [{"day": day, "kind": "drug", "dose": drug} for day in days]


def grow(tissue, model, initial, doses, days, spacing=1.0, radius=math.inf):
    """The density on each day, before that day's doses. `initial` is a function of the points.

    The cells are `spacing` mm wide, and reach `radius` mm from where the initial density peaks.
    """
    grid = tissue.grid
    peak = grid.centers(initial(grid.points()).argmax())
    near = np.abs(grid.points() - peak).max(axis=-1) <= radius
    window = grid.window(bounding_box(tissue.brain & near))
    fine = window.divided(np.rint(window.shape * window.spacing / spacing).astype(int))
    white, gray = (resample(part, fine, outside="nearest") for part in (tissue.white, tissue.gray))
    brain = white.array + gray.array >= 0.5
    k = np.float32(brain * model.diffusion * (white.array + model.gray_ratio * gray.array))
    diffuse = diffusion_on_voxels(k, fine.spacing)
    drugs = [dose for dose in doses if dose["kind"] == "drug"]

    def rate(density, death):
        return diffuse(
            density, density * (model.growth * (1 - density / (model.capacity or 1)) - death)
        )

    def death(first, last):
        """The mean rate over a step."""
        ages = np.array([(first - d["day"], last - d["day"]) for d in drugs if d["day"] <= first])
        amounts = [d["dose"] for d in drugs if d["day"] <= first]
        gone = -np.diff(np.exp(-model.drug_decay * ages.reshape(-1, 2)))[:, 0] @ amounts
        return float((model.drug_sensitivity or 0) * gone / model.drug_decay / (last - first))

    longest = min(0.5, 0.8 * fine.spacing.min() ** 2 / (2 * grid.dim * model.diffusion))
    density, found = np.float32(brain * initial(fine.points())), {}
    events = sorted({0, *days, *(dose["day"] for dose in doses if dose["day"] < days[-1])})
    for start, end in itertools.pairwise([*events, events[-1]]):
        found[start] = density
        for dose in (d["dose"] for d in doses if d["day"] == start and d["kind"] == "radiation"):
            density = density * math.exp(
                -model.radiosensitivity * dose * (1 + dose / model.alpha_beta)
            )
        for first, last in itertools.pairwise(
            np.linspace(start, end, math.ceil((end - start) / longest) + 1)
        ):
            step, killing = float(last - first), death(first, last)
            slope = rate(density, killing)
            density = density + step / 2 * (slope + rate(density + step * slope, killing))
    # The mean among the cells in the brain, so that voxels on its surface are not diluted.
    inside = resample(white.with_array(np.float32(brain)), grid).array
    images = (resample(white.with_array(found[day]), grid) for day in days)
    return [i.with_array(tissue.brain * i.array / np.maximum(inside, 1e-3)) for i in images]


def scan(density, brain, noise, random, threshold=0.0):
    """Gaussian noise in the brain, with 0 for what falls below the threshold."""
    noisy = brain * (density.array + noise * random.standard_normal(density.array.shape))
    return density.with_array(np.float32(np.where(noisy >= threshold, noisy, 0)))
