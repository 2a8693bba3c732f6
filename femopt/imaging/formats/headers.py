"""What the headers of several formats have in common."""

from __future__ import annotations

import math
from pathlib import Path

from femopt.runtime.memory import require_memory

MILLIMETERS_PER_UNIT = {
    **dict.fromkeys(("m", "meter", "metre"), 1000.0),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 10.0),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1.0),
    **dict.fromkeys(("um", "µm", "μm", "micron", "micrometer", "micrometre"), 0.001),
}


def check_size(path: Path, shape: tuple[int, ...], share: float = 1.0) -> None:
    """Of which this rank reads a `share`."""
    # Decoded, then held as floats.
    require_memory(
        f"{path}: its header's shape {shape}",
        "is the file damaged?",
        each_rank=12 * share * math.prod(map(int, shape)),
    )
