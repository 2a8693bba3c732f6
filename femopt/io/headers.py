"""What the headers of several formats have in common."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from femopt.runtime.arrays import Array
from femopt.runtime.memory import require_memory

MILLIMETERS_PER_UNIT = {
    **dict.fromkeys(("m", "meter", "metre"), 1000.0),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 10.0),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1.0),
    **dict.fromkeys(("um", "µm", "μm", "micron", "micrometer", "micrometre"), 0.001),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-6),
    **dict.fromkeys(("in", "inch"), 25.4),
}
SECONDS_PER_UNIT = {
    **dict.fromkeys(("", "s", "sec", "second"), 1.0),
    **dict.fromkeys(("ms", "msec", "millisecond"), 1e-3),
    **dict.fromkeys(("us", "µs", "μs", "usec", "microsecond"), 1e-6),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
    **dict.fromkeys(("d", "day"), 86400.0),
}
LPS_TO_RAS = np.array([-1.0, -1.0, 1.0])
SPACES = ("ras", "lps")


class Decoded(NamedTuple):
    """Space is on the array's first axes, at most three; components or frames follow.

    The array may be a stand-in, which reads only the part that is indexed. `affine` is 4x4, to RAS
    millimeters, `interval` the seconds between frames, and `space` NIfTI's code for the world.
    """

    array: Any
    affine: Array
    interval: float | None = None
    space: int = 1


def millimeters_in(unit: str) -> float | None:
    name = unit.strip().lower()
    return MILLIMETERS_PER_UNIT.get(name.removesuffix("es" if name == "inches" else "s"))


def in_seconds(step: float, unit: str) -> float | None:
    """None for no step, or for a unit that is not one of time."""
    name = unit.strip().replace("\\u00B5", "u").lower()
    scale = SECONDS_PER_UNIT.get(name) or SECONDS_PER_UNIT.get(name.removesuffix("s"), 0.0)
    return float(abs(step) * scale) or None if math.isfinite(step) else None


def check_size(path: Path, shape: tuple[int, ...], fraction: float = 1.0) -> None:
    """Of which this rank reads a `fraction`."""
    # Decoded, then held as floats.
    require_memory(
        f"{path}: its header's shape {shape}",
        "is the file damaged?",
        each_rank=12 * fraction * math.prod(map(int, shape)),
    )
