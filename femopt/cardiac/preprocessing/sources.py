"""A cine as it comes: an image file, an enhanced DICOM file, or a scanner's whole export."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from femopt.imaging.image import Grid, Image
from femopt.io.dicom.stacks import LONGEST_BEAT, Stack, is_dicom, read_cines
from femopt.io.images import ImageSource, read_real
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError


@dataclass(frozen=True, eq=False)
class Source:
    """The frames, their times in ms if the file has them, and a folder's other views."""

    series: Image
    times: Array | None = None
    others: tuple[Image, ...] = ()


def read_source(source: ImageSource) -> Source:
    if isinstance(source, Image) or not is_dicom(Path(source)):
        series = read_real(source)
        if series.array.ndim != series.grid.dim + 1:
            raise InputError(
                f"{series.name}: a cine series needs its frames along the fourth axis; it "
                f"has shape {series.array.shape}"
            )
        return Source(series, _times(series))
    stacks = read_cines(Path(source))
    if not stacks:
        raise InputError(f"{source}: holds no cine: no DICOM slice there has more than one phase")
    main, *others = map(_as_image, stacks)
    return Source(main, stacks[0].times, tuple(others))


def _as_image(stack: Stack) -> Image:
    grid = Grid.in_space(stack.array.shape[:3], stack.affine)
    return Image(np.ascontiguousarray(stack.array).reshape(*grid.shape, -1), grid, stack.name)


def _times(series: Image) -> Array | None:
    step, count = 1000 * (series.interval or 0), series.array.shape[-1]
    # A step of 1, or one too long for a beat, is its writer's default and not a time.
    if 1.001 < step < 1000 and step * (count - 1) < LONGEST_BEAT:
        return np.round(step * np.arange(count), 3)
    return None
