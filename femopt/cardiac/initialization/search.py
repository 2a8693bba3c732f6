"""The global search for each frame's contraction."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from mpi4py import MPI
from scipy import optimize

from femopt.cardiac.initialization.contraction import (
    APEX,
    BASE,
    COUNT,
    DRIFT,
    RIGHT,
    RIGHT_SHORTENING,
    SHORTENING,
    Shapes,
)
from femopt.cardiac.model.misfit import view_misfit
from femopt.cardiac.preprocessing.cine import Cine
from femopt.cardiac.preprocessing.views import ACROSS, View
from femopt.runtime import parallel
from femopt.runtime.arrays import Array

_WIDTHS = np.log([0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.15, 1.35, 1.6])
_DRIFTS = (-0.5, 0.0, 0.5)
_WIDE_STEPS = (0.1, 0.1, 0.05, 0.1, 0.05, 0.1, 0.1)
_VOXELS, _CORRECTION = 5000, 0.02
# Where the images leave it open, a ventricle shortens by this fraction of its narrowing, and the
# right one follows by the next two.
_USUAL_SHORTENING = 0.3
_USUAL_RIGHT, _USUAL_RIGHT_SHORTENING = 0.5, 0.1
# The mean misfit that one unit of the squared prior residual is worth, and the frames' smoothing in
# pixels.
_PRIOR_WEIGHT, _SMOOTHING = 1e-4, 1.5


def prior_residual(contraction: Array) -> Array:
    """How unusual a contraction is, in several ways, each in about its standard deviations."""
    narrowing = np.expm1((contraction[BASE] + contraction[APEX]) / 2)
    return np.array(
        [
            (contraction[SHORTENING] - _USUAL_SHORTENING * narrowing) / 0.04,
            (contraction[BASE] - contraction[APEX]) / 0.3,
            (contraction[RIGHT] - _USUAL_RIGHT * narrowing) / 0.3,
            (contraction[RIGHT_SHORTENING] - _USUAL_RIGHT_SHORTENING * narrowing) / 0.06,
            *contraction[DRIFT:],
        ]
    )


class Search:
    """Finds the contraction that best fits some views of a frame. A rank may call it alone."""

    def __init__(self, cine: Cine, views: Sequence[Sequence[View]]) -> None:
        """Each frame has its own `views`."""
        self.cine, self.views, self.found = cine, views, dict[int, Array]()
        self.samples: dict[View, tuple[Array, int, Shapes]] = {}
        for view in {view for own in views for view in own}:
            voxels = np.flatnonzero(view.observed)
            stride = max(round(len(voxels) / _VOXELS), 1)
            some = voxels[::stride]
            self.samples[view] = some, stride, Shapes.at(cine, view.grid.centers(some))

    def guess_all(self, frames: Sequence[int]) -> None:
        """All ranks call this, and divide the frames."""
        found = parallel.map_over_ranks([partial(self.guess, frame) for frame in frames])
        self.found = dict(zip(frames, found, strict=True))

    def guess(self, frame: int) -> Array:
        if frame in self.found or frame == self.cine.reference:
            return self.found.get(frame, np.zeros(COUNT))
        # Only sharp slices show where the base has gone. Blurred ones may then correct the bias
        # of interpolating between them, which is a fraction of a slice.
        sharp, blurred = self._cost(frame, 0.0), self._cost(frame, ACROSS)
        return _refined(blurred, _refined(sharp, min(_lattice(), key=sharp)), _CORRECTION)

    def covariance(self, frame: int) -> Array:
        """The Laplace approximation. Wide differences see past the ripples that slices cause."""
        cost, center, steps = self._cost(frame, ACROSS), self.guess(frame), np.diag(_WIDE_STEPS)
        rows = [(prior_residual(center + s) - prior_residual(center)) / s.sum() for s in steps]
        prior, hessian = np.array(rows) @ np.transpose(rows), np.zeros((COUNT, COUNT))
        for (i, one), (j, other) in itertools.combinations_with_replacement(enumerate(steps), 2):
            signs = itertools.product((0.5, -0.5), repeat=2)
            total = sum(4 * a * b * cost(center + a * one + b * other) for a, b in signs)
            hessian[i, j] = hessian[j, i] = total / (_WIDE_STEPS[i] * _WIDE_STEPS[j])
        values, axes = np.linalg.eigh(hessian - prior)
        return np.linalg.inv(prior + (axes * values.clip(1e-2)) @ axes.T)

    def _cost(self, frame: int, across: float) -> Callable[[Array], float]:
        views = self.views[frame]
        samples = [self.samples[view] for view in views]
        volume = sum(view.volume * view.observed.sum() for view in views)
        misfits = [
            view_misfit(view, voxels, frame, _SMOOTHING, across)
            for view, (voxels, *_) in zip(views, samples, strict=True)
        ]

        # Every rank has all of the samples.
        @parallel.using(MPI.COMM_SELF)
        def cost(contraction: Array) -> float:
            total = sum(
                stride * misfit.value(shapes.displacement(contraction))
                for misfit, (_, stride, shapes) in zip(misfits, samples, strict=True)
            )
            return total / volume / _PRIOR_WEIGHT + np.square(prior_residual(contraction)).sum() / 2

        return cost


def _refined(cost: Callable[[Array], float], start: Array, reach: float = np.inf) -> Array:
    # A tenth in each number moves the wall by a few millimeters.
    found = optimize.minimize(
        lambda steps: cost(start + steps / 10),
        np.zeros(COUNT),
        method="L-BFGS-B",
        bounds=[(-10 * reach, 10 * reach)] * COUNT,
        options={"eps": 1e-3, "maxiter": 15, "ftol": 1e-4},
    )
    return start + found.x / 10


def _lattice() -> list[Array]:
    contractions = np.zeros((len(_WIDTHS) * len(_DRIFTS) ** 2, COUNT))
    for row, (width, *drift) in zip(
        contractions, itertools.product(_WIDTHS, _DRIFTS, _DRIFTS), strict=True
    ):
        row[[BASE, APEX]], row[DRIFT:] = width, drift
        row[[SHORTENING, RIGHT, RIGHT_SHORTENING]] = np.expm1(width) * np.array(
            [_USUAL_SHORTENING, _USUAL_RIGHT, _USUAL_RIGHT_SHORTENING]
        )
    return list(contractions)
