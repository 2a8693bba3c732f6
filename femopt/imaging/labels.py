"""Label maps."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from femopt.imaging.image import Image, first_frame
from femopt.imaging.slabs import Slab
from femopt.io.images import ImageSource, read_real, require_scalar, stated_intent
from femopt.io.neuroimaging import rounding_of
from femopt.io.pictures import first_channel
from femopt.runtime import parallel
from femopt.runtime.errors import InputError
from femopt.runtime.progress import warn


def read_labels(
    source: ImageSource, read: Callable[[ImageSource], Image] = read_real, frames: bool = False
) -> Image:
    """Read a label map, or with `frames` perhaps several, as integers; also if stored as floats."""
    image = read(source)
    if not frames or stated_intent(source) == "color":
        require_scalar(image)
    # The labels of a picture with a palette are its indices, not its colors.
    if (
        not isinstance(source, Image)
        and (indices := first_channel(Path(source), ("P",))) is not None
    ):
        image = image.with_array(indices)
    rounded, is_whole = image.array, True
    if image.array.dtype.kind == "f":
        rounded = np.rint(image.array)
        # A file of scaled integers holds whole numbers only as closely as its steps allow.
        rounding = 0.0 if isinstance(source, Image) else min(rounding_of(Path(source)), 0.3)
        is_whole = np.abs(image.array - rounded).max() <= 1e-3 + rounding
    if parallel.total(int(not is_whole)) if isinstance(image, Slab) else not is_whole:
        raise InputError(f"{image.name}: labels must be whole numbers, not fractions or colors")
    may_be_wide = rounded.itemsize >= 4 and not isinstance(image, Slab)
    if may_be_wide and not -(2**31) <= rounded.min() <= rounded.max() < 2**31:
        return replace(
            image, array=rounded.astype(np.int64) if rounded.dtype.kind == "f" else rounded
        )
    return replace(image, array=rounded.astype(np.int32))


def looks_like_labels(image: Image) -> bool:
    """Whether it has whole numbers in flat patches, between which interpolation would invent."""
    frame = first_frame(image)
    here, ahead = frame[..., :-1], frame[..., 1:]
    inside = here != frame.flat[0]
    steps = np.abs(here[inside] - ahead[inside].astype(float))
    if not steps.size or np.mean(steps == 0) <= 0.5:
        return False
    # A file of scaled integers holds them only nearly.
    values = here[inside].astype(float)
    return bool(np.abs(values - np.rint(values)).max() <= 1e-4 * np.abs(values).max())


def labels_in(labels: Image) -> list[int]:
    # Sorting is slow, and only where a run of one label ends can a new one come.
    flat = labels.array.ravel()
    found = np.unique(np.append(flat[:1], flat[1:][flat[1:] != flat[:-1]]))
    return (np.unique(parallel.joined(found)) if isinstance(labels, Slab) else found).tolist()


def require_any(labels: Image, wanted: Iterable[int]) -> None:
    """Warn of each wanted label that does not occur; refuse if none does."""
    found = labels_in(labels)
    wanted = list(wanted)
    absent = [label for label in wanted if label not in found]
    if absent == wanted:
        raise InputError(f"{labels.name}: none of the labels {wanted} occurs; found {found}")
    if absent:
        warn(f"{labels.name}: labels {absent} do not occur; found {found}")
