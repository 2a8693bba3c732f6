"""What the commands on many images share: reading them, and registering each."""

from __future__ import annotations

from collections.abc import Sequence
from os import PathLike
from typing import Any

import numpy as np

from femopt.imaging.image import Image
from femopt.imaging.intensities import levels
from femopt.imaging.transforms.warps import lands_in, pull_back_smoothly
from femopt.io.images import ImageSource, read_scalar
from femopt.results.parts import Part
from femopt.results.result import Result
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError


def listed(sources: Any, name: str) -> list[Any]:
    if isinstance(sources, str | PathLike | Image) or not hasattr(sources, "__iter__"):
        raise InputError(f"{name} must be a list, not one {type(sources).__name__}")
    return list(sources)


def normalized(source: ImageSource) -> Image:
    """With intensities from 0 to 1, as a registration compares them."""
    image = read_scalar(source)
    found = levels(image.array)
    if not found.high > found.low:
        raise InputError(f"{image.name}: the image is blank")
    return found.scaled(image)


def resampled(image: Image, warp: Image, fill: float = 0.0) -> Array:
    """By cubic splines, which blur less, but within the image's own range."""
    values = pull_back_smoothly(image, warp).array.clip(image.array.min(), image.array.max())
    return np.where(lands_in(image.grid, warp), values, fill).astype(np.float32)


def outcome(result: Result) -> Part:
    """A registration's verdict and its main figures, as a row of a table."""
    summary = result.summary
    return {
        "verdict": summary["verdict"],
        "reason": " | ".join(summary["doubts"]),
        "agreement": summary["evidence"]["agreement"],
        "folded_voxels": summary["quality"]["folded_voxels"],
    }


def doubts_on(rows: Sequence[Part], key: str, table: str) -> list[str]:
    """One doubt for all rows whose registration is doubtful. The column `key` names them."""
    doubtful = [row for row in rows if row["verdict"] != "good"]
    if not doubtful:
        return []
    names = ", ".join(str(row[key]) for row in doubtful[:10]) + ", ..." * (len(doubtful) > 10)
    return [
        f"{len(doubtful)} of {len(rows)} registrations are doubtful ({key} {names}; see "
        f"{table}.csv). In the first, {doubtful[0]['reason']}"
    ]
