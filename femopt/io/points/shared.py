"""What the readers of point lists share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError

SYSTEMS = {"0": "ras", "ras": "ras", "1": "lps", "lps": "lps"}
"""By the names and numbers that Slicer gives them."""


@dataclass(frozen=True, eq=False)
class PointList:
    """World (RAS) millimeters. `write` puts other points into a file that is else the same.

    `stated` is the file's own coordinate system, if it tells. Where its list also has landmarks
    that were skipped, `is_placed` says which of all are the points.
    """

    points: Array
    write: Callable[[Array, Path], None]
    stated: str | None
    is_placed: Array | None = None


def require_kind(source: Path, target: Path) -> None:
    own, wanted = source.suffix.lower(), target.suffix.lower()
    if own != wanted and (own == ".json" or wanted in (".json", ".fcsv")):
        raise InputError(
            f"{target.name}: points keep their format, so end it as {source.name} does"
        )
