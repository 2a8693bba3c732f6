"""The problems that a checkpoint of the first release with format version 2 posed."""

from __future__ import annotations

from dataclasses import replace

from femopt.registration.preprocessing.pair import Pair
from femopt.results.checkpoint import active_journal


def as_posed(pair: Pair) -> Pair:
    """Its cells were two voxels wide however thick the slices, and its windows at least 3 mm."""
    journal = active_journal()
    if journal is None or "revision" in journal.state:
        return pair
    return replace(pair, allows_for_thick_slices=False, least_window=max(pair.least_window, 3.0))
