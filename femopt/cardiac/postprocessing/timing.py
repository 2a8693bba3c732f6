"""Strain rates, and the times at which strains peak."""

from __future__ import annotations

from typing import Any

import numpy as np

from femopt.cardiac.postprocessing.motion import DIRECTIONS
from femopt.runtime.arrays import Array

FEWEST_FRAMES = 6
Rows = list[dict[str, Any]]


class Cycle:
    """A cine's frames from end-diastole on. Without their times in ms, the unit is the beat."""

    def __init__(self, count: int, times: Array | None, end_diastole: int) -> None:
        self.suffixes = ("per_beat", "beats") if times is None else ("per_s", "ms")
        self.per_unit = 1 if times is None else 1000
        times = np.arange(count) / count if times is None else np.asarray(times, float)
        self.period = (times[-1] - times[0]) * count / (count - 1)
        self.first, self.times = end_diastole, (times - times[end_diastole]) % self.period

    def strain(self, rows: Rows, name: str) -> Array:
        """Against end-diastole, whichever frame was segmented."""
        lengths = 1 + np.array([row[f"{name}_engineering"] for row in rows])
        return lengths / lengths[self.first] - 1

    def rate(self, strain: Array) -> Array:
        """By central differences around the closed cycle."""
        spans = (np.roll(self.times, -1) - np.roll(self.times, 1)) % self.period
        return self.per_unit * (np.roll(strain, -1) - np.roll(strain, 1)) / spans

    def peak_time(self, rows: Rows, name: str) -> float:
        return float(self.times[np.argmax(_sign(name) * self.strain(rows, name))])


def add_rates(cycle: Cycle, strains: Rows) -> dict[str, float]:
    """Put the rates into the table, and return their peaks and the strains' times to peak."""
    figures, (rate_unit, time_unit) = {}, cycle.suffixes
    for name in (name for name in DIRECTIONS if name in strains[0]):
        rates = cycle.rate(cycle.strain(strains, name))
        for row, rate in zip(strains, rates.tolist(), strict=True):
            row[f"{name}_rate_{rate_unit}"] = rate
        for phase, sign in (("systolic", _sign(name)), ("diastolic", -_sign(name))):
            figures[f"{phase}_{name}_rate_{rate_unit}"] = float(sign * (sign * rates).max())
        figures[f"{name}_time_to_peak_{time_unit}"] = cycle.peak_time(strains, name)
    return figures


def _sign(name: str) -> int:
    """Of the strain in systole."""
    return 1 if name == "radial" else -1
