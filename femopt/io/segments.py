"""Segments that may overlap, as one label map."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from femopt.runtime.arrays import Array
from femopt.runtime.progress import warn


def flattened(masks: Mapping[int, Array], path: Path) -> Array:
    """Where segments overlap the smaller one wins, so that a lesion shows within its organ."""
    kind = np.uint8 if max(masks) < 256 else np.int32
    labels, overlap = np.zeros(next(iter(masks.values())).shape, kind), False
    for label in sorted(masks, key=lambda label: -np.count_nonzero(masks[label])):
        overlap = overlap or bool(labels[masks[label]].any())
        labels[masks[label]] = label
    if overlap:
        warn(f"{path}: its segments overlap, and there the smaller one is kept", once=True)
    return labels
