"""Choosing a regularization weight at the corner of the L-curve (Hansen, 1992)."""

from __future__ import annotations

import numpy as np

from femopt.arrays import Array


def corner(misfits: Array, penalties: Array) -> int:
    """The point of a sweep of falling weights that is farthest below the chord of its ends.

    In the log-log plane, with both axes scaled to the sweep. This is steadier than the
    curvature when there are few points and each is solved inexactly.
    """
    curve = np.log(np.maximum(np.stack([misfits, penalties], axis=1), 1e-300))
    scaled = (curve - curve.min(axis=0)) / np.maximum(np.ptp(curve, axis=0), 1e-12)
    return int(np.argmin(scaled.sum(axis=1)))
