"""From a displacement at a mesh's nodes to the voxels of the views, and to all of its vertices."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from femopt.cardiac.model.misfit import view_misfit
from femopt.cardiac.preprocessing.views import ACROSS, View
from femopt.fem.transfer import VoxelSampler
from femopt.fem.values import Space
from femopt.misfits.warping import WarpedAtVoxels
from femopt.runtime import parallel
from femopt.runtime.arrays import Array

Term = tuple[VoxelSampler, WarpedAtVoxels]
"""The displacement at a view's voxels, and the misfit of that."""


class Sampling:
    """For a scalar space whose nodes on this rank are the mesh's `vertices`."""

    def __init__(self, scalars: Space, vertices: Array) -> None:
        self.scalars, self.samplers = scalars, dict[View, VoxelSampler]()
        self.order = np.argsort(parallel.joined(vertices))

    def terms(self, views: Sequence[View], frame: int, width: float) -> list[Term]:
        """With the frames smoothed by so many pixels."""
        for view in views:
            if view not in self.samplers:
                self.samplers[view] = VoxelSampler(self.scalars, view.grid, view.observed)
        samplers = [self.samplers[view] for view in views]
        return [
            (sampler, view_misfit(view, sampler.voxels, frame, width, ACROSS))
            for view, sampler in zip(views, samplers, strict=True)
        ]

    def at_vertices(self, own: Array) -> Array:
        return parallel.joined(own)[self.order]
