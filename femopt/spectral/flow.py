"""Registration on one periodic grid."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from femopt import parallel
from femopt.arrays import Array
from femopt.optimize.matching import Flow, FlowSettings, IntensityMisfit
from femopt.spectral.fourier import Fourier
from femopt.spectral.planes import Planes
from femopt.spectral.regularization import Sobolev, TwoLevel
from femopt.spectral.transport import Transport


class SpectralFlow:
    """A `Flow` on the misfit's own grid, which transports the own planes `moving`."""

    def __init__(self, settings: FlowSettings, misfit: IntensityMisfit, moving: Array) -> None:
        self.settings, self.misfit = settings, misfit
        self.box = replace(misfit.box, periodic=True)
        self.fourier = Fourier(self.box, misfit.dtype)
        self.cell_volume = self.box.cell_volume
        self.shape: tuple[int, ...] = (1, self.box.dim, *self.fourier.shape)
        self.initial = moving
        self.window = Planes(self.box.shape[0], misfit.planes)
        self.sobolev = Sobolev(self.fourier, settings.order, settings.divergence)

    @cached_property
    def two_level(self) -> TwoLevel:
        return TwoLevel(self.sobolev)

    @property
    def labels(self) -> Array:
        own, plane = self.fourier.planes, math.prod(self.box.shape[1:])
        return (
            np.arange(own.start * plane, own.stop * plane) * self.box.dim
            + np.arange(self.box.dim)[:, None]
        )

    def sample(self, unknowns: Array, axes: Sequence[Array]) -> Array:
        return self.box.resample(self._field(unknowns), axes)[None]

    def adopt(self, other: Flow, unknowns: Array) -> Array:
        return other.sample(unknowns, self.box.own_axes())

    def value(self, unknowns: Array) -> float:
        if not math.isfinite(parallel.total(float(np.abs(unknowns).sum()))):
            return math.inf
        self.transport = Transport(
            self.fourier, self._field(unknowns), self.initial, self.settings.steps
        )
        return self.misfit.value(self.window.apply(self.transport.final))

    def gradient(self) -> Array:
        return self.transport.gradient(self.window.transpose(self.misfit.gradient()))[None]

    def hessian(self, direction: Array, exact: bool) -> Array:
        change = self.window.apply(self.transport.tangent(self._field(direction)))
        return self.transport.second_adjoint(
            self.window.transpose(self.misfit.hessian(change, exact)), exact
        )[None]

    def determinant_range(self) -> tuple[float, float]:
        return parallel.extremes(self.transport.determinant())

    def regularize(self, unknowns: Array) -> Array:
        return self.cell_volume * self.sobolev.apply(self._field(unknowns))[None]

    def project(self, unknowns: Array, transpose: bool = False) -> Array:
        return (
            self.fourier.leray(self._field(unknowns))[None]
            if self.settings.incompressible
            else unknowns
        )

    def prepare_preconditioner(self, beta: float, kind: str) -> None:
        self.beta, self.kind, self.shift = beta, kind, 0.0
        if kind == "regularization":
            return
        curvature = self.window.transpose(self.misfit.curvature()) / self.cell_volume
        if kind == "two-level":
            self.two_level.prepare(beta, self.transport, curvature)
        else:
            # The zero-velocity Hessian with its data term replaced by that term's mean.
            total = parallel.total(
                float((curvature * self.transport.slopes[-1] ** 2).sum(dtype=float))
            )
            self.shift = total / (self.box.dim * math.prod(self.box.shape))

    def precondition(self, dual: Array) -> Array:
        field = self._field(dual) / self.cell_volume
        if self.kind == "two-level":
            return self.two_level.apply(field)[None]
        return self.sobolev.inverse(field, self.beta, self.shift)[None]

    def _field(self, unknowns: Array) -> Array:
        return unknowns[0].astype(self.fourier.dtype, copy=False)
