"""Label maps."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from femopt.imaging.files import ImageSource, read_scalar
from femopt.imaging.formats.pictures import first_channel
from femopt.imaging.image import Image
from femopt.runtime.errors import InputError
from femopt.runtime.progress import warn


def read_labels(source: ImageSource) -> Image:
    """Read a label map as integers, also when it is stored as floats."""
    image = read_scalar(source)
    # The labels of a picture with a palette are its indices, not its colors.
    if (
        not isinstance(source, Image)
        and (indices := first_channel(Path(source), ("P",))) is not None
    ):
        image = image.with_array(indices)
    rounded = np.rint(image.array) if image.array.dtype.kind == "f" else image.array
    if image.array.dtype.kind == "f" and np.abs(image.array - rounded).max() > 1e-3:
        raise InputError(f"{image.name}: labels must be whole numbers, not fractions or colors")
    return image.with_array(rounded.astype(np.int32))


def labels_in(labels: Image) -> list[int]:
    return np.unique(labels.array).tolist()


def require_any(labels: Image, wanted: Iterable[int]) -> None:
    """Warn of each wanted label that does not occur; refuse if none does."""
    found = labels_in(labels)
    wanted = list(wanted)
    absent = [label for label in wanted if label not in found]
    if absent == wanted:
        raise InputError(f"{labels.name}: none of the labels {wanted} occurs; found {found}")
    if absent:
        warn(f"{labels.name}: labels {absent} do not occur; found {found}")
