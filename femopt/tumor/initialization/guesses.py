"""First guesses of the rates, from the sizes and the shapes of the scans' tumors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import ndimage

from femopt.imaging.image import bounding_box
from femopt.runtime.options import Unset
from femopt.tumor.model.fitting import Visit
from femopt.tumor.options import USUAL_SEED_WIDTH, Inversion, TumorModel
from femopt.tumor.preprocessing.densities import denoised
from femopt.tumor.preprocessing.observation import DensityScan
from femopt.tumor.treatment.schedule import Treatment

_SLOWEST_GUESS = 0.02
# From its foot to its plateau, a front at its steepest would rise within so many sqrt(k/ρ).
_WIDTHS_OF_RISE = 6.0
_SHARP_WIDTH = 0.5


def first_guess(
    model: TumorModel,
    visits: Sequence[Visit],
    inversion: Inversion,
    width: float,
    treatment: Treatment,
) -> TumorModel:
    """With the default rates scaled to the front between scans, or to a thin lesion."""
    if not (isinstance(model.diffusion, Unset) and isinstance(model.growth, Unset)):
        return model
    estimate = set(inversion.estimate or ())
    if inversion.initial == "scan" and {"diffusion", "growth"} <= estimate:
        usual = 2 * math.sqrt(model.diffusion * model.growth)
        speed = max(_untreated_speed(visits, treatment, usual), _SLOWEST_GUESS * usual)
        length = _front_length(visits) or math.sqrt(model.diffusion / model.growth)
        return replace(model, diffusion=speed * length / 2, growth=speed / length / 2)
    if inversion.initial == "foci" and "diffusion" in estimate and not inversion.seed_width:
        return replace(model, diffusion=model.diffusion * (width / USUAL_SEED_WIDTH) ** 2)
    return model


def front_speed(first: Visit, last: Visit) -> float:
    """The width of the even margin that has the volume gained, over the days between."""
    if last.volume <= first.volume or not first.volume:
        return 0.0
    distances = ndimage.distance_transform_edt(~first.tumor.array, first.tumor.grid.spacing)
    distances = np.sort(distances[first.brain.array])
    count = min(round(last.volume / first.tumor.grid.voxel_volume), len(distances))
    return 2 * float(distances[first.tumor.array.sum() : count + 1].mean()) / (last.day - first.day)


def _untreated_speed(visits: Sequence[Visit], treatment: Treatment, usual: float) -> float:
    """Treatment hides growth, so the fastest interval tells the most."""
    if not treatment.between(end=visits[-1].day):
        return front_speed(visits[0], visits[-1])
    speeds = {(a.day, b.day): front_speed(a, b) for a, b in pairwise(visits)}
    is_seen = any(speed and not treatment.between(*days) for days, speed in speeds.items())
    return max(*speeds.values(), 0.0 if is_seen else usual)


def _front_length(visits: Sequence[Visit]) -> float | None:
    """The length sqrt(k/ρ) that the slope of a density's flank suggests."""
    visit = max(visits, key=lambda visit: visit.volume)
    scan, spacing = visit.scan, visit.tumor.grid.spacing
    if not isinstance(scan, DensityScan):
        return None
    if scan.levels:
        return _SHARP_WIDTH * float(spacing.min())
    box = bounding_box(visit.tumor.array, margin=2)
    values, tumor = denoised(scan, visit.brain.array)[box], visit.tumor.array[box]
    peak = np.percentile(values[tumor], 98)
    slopes = np.linalg.norm(np.gradient(values, *spacing), axis=0)
    flank = tumor & (np.abs(values / peak - 0.55) < 0.25)
    slope = np.median(slopes[flank]) if flank.any() else 0.0
    return float(min(peak / (_WIDTHS_OF_RISE * slope), visit.diameter)) if slope else None
