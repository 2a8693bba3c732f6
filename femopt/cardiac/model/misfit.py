"""The default model's misfit between a frame and the segmented one."""

from __future__ import annotations

import numpy as np

from femopt.cardiac.preprocessing.views import View
from femopt.misfits.pointwise import Losses, PointwiseMisfit
from femopt.misfits.warping import WarpedAtVoxels
from femopt.runtime.arrays import Array

# In normalized intensities, which run from 0 in the muscle to 1 in the blood.
_OUTLIER, _DARKER_BLOOD = 0.2, 0.7


class RobustMisfit(PointwiseMisfit):
    """The pseudo-Huber loss δ² (√(1 + r²/δ²) - 1) of the difference r from the `reference`.

    The right ventricle's trabeculae do not shrink with its `blood`, so there a frame may be darker
    than the reference at less cost. Gauss-Newton reweights, as in iterated least squares.
    """

    def __init__(self, reference: Array, blood: Array, weight: float) -> None:
        self.reference, self.blood, self.weight = reference, blood, weight

    def losses_of(self, predicted: Array) -> Losses:
        residual = predicted - self.reference
        side = np.where(self.blood & (residual < 0), _DARKER_BLOOD, 1)
        square = 1 + (residual / _OUTLIER) ** 2
        root = np.sqrt(square)
        weights = side / root
        value = _OUTLIER**2 * side * (root - 1)
        return Losses(value, weights * residual, weights, weights / square - weights)


def view_misfit(
    view: View, voxels: Array, frame: int, width: float, across: float
) -> WarpedAtVoxels:
    """Of the displacement at some of a view's voxels, with both frames smoothed alike."""
    fixed = view.smoothed(view.reference, width, across).ravel()[voxels]
    fixed = np.maximum(fixed - view.darkening(frame).ravel()[voxels], fixed.clip(max=0.05))
    misfit = RobustMisfit(fixed, view.right.ravel()[voxels], view.volume)
    return WarpedAtVoxels(misfit, view.smoothed(frame, width, across), view.grid, voxels)
