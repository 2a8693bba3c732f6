"""Choosing a regularization weight at the corner of the L-curve (Hansen, 1992)."""

from __future__ import annotations

import numpy as np

from femopt.runtime.arrays import Array

_STEEPNESS = 5


def corner(misfits: Array, penalties: Array) -> int:
    """In a sweep of falling weights, the point where the curve's steep leg begins.

    From there on the penalty's logarithm grows five times faster than the misfit's falls. The
    point of largest curvature comes earlier on a rounded corner, and smooths too much.
    """
    falls, rises = np.diff(np.log(np.maximum([misfits, penalties], 1e-300)))
    steep = np.flatnonzero(rises >= -_STEEPNESS * falls)
    return int(steep[0]) if len(steep) else len(falls)
