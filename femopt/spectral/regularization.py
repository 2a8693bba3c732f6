"""Sobolev seminorms by their Fourier symbols, and the two-level preconditioner."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from femopt.arrays import Array
from femopt.optimize.krylov import conjugate_gradients
from femopt.spectral.fourier import Fourier
from femopt.spectral.planes import Resampler
from femopt.spectral.transport import Transport

_COARSE_TOLERANCE, _COARSE_ITERATIONS = 0.02, 50


class Sobolev:
    """A = (-Δ)ᵏ - `divergence` ∇∇·, pointwise rather than integrated."""

    def __init__(self, fourier: Fourier, order: int, divergence: float) -> None:
        self.fourier, self.order, self.divergence = fourier, order, divergence
        self.symbol = fourier.squared**order

    def apply(self, velocity: Array) -> Array:
        along = np.full(1, self.divergence, self.symbol.dtype) if self.divergence else None
        return self.fourier.filter(velocity, self.symbol, along)

    def inverse(self, dual: Array, beta: float, shift: float = 0.0) -> Array:
        """(βA + shift)⁻¹. Constants cost nothing, so they count as the longest waves."""
        longest = (2 * np.pi / max(self.fourier.box.lengths)) ** (2 * self.order)
        symbol = 1 / (beta * np.maximum(self.symbol, longest) + shift)
        if not self.divergence:
            return self.fourier.filter(dual, symbol)
        coupled = beta * self.divergence * symbol
        return self.fourier.filter(
            dual, symbol, -coupled * symbol / (1 + coupled * self.fourier.squared)
        )


class TwoLevel:
    """Solves the Gauss-Newton system on half the grid for the long waves, and βA for the rest."""

    def __init__(self, fine: Sobolev) -> None:
        self.fine, box = fine, fine.fourier.box
        halved = replace(box, shape=tuple(n // 2 for n in box.shape))
        self.coarse = Sobolev(Fourier(halved, fine.fourier.dtype), fine.order, fine.divergence)
        self.sampler = Resampler(box, halved.own_axes())
        self.ratio = halved.cell_volume / box.cell_volume
        self.long: Array = np.ones_like(fine.symbol)
        for modes, count in zip(fine.fourier.modes, halved.shape, strict=True):
            self.long *= 2 * np.abs(modes) < count

    def prepare(self, beta: float, transport: Transport, curvature: Array) -> None:
        self.beta = beta
        (initial,) = self._restrict(transport.states[0][None])
        self.curvature = np.maximum(self._restrict(curvature[None])[0], 0)
        self.transport = Transport(
            self.coarse.fourier, self._restrict(transport.velocity), initial, transport.steps
        )

    def apply(self, dual: Array) -> Array:
        def hessian(direction: Array) -> Array:
            final = self.curvature * self.transport.tangent(direction)
            return self.transport.second_adjoint(
                final, exact=False
            ) + self.beta * self.coarse.apply(direction)

        solution, _ = conjugate_gradients(
            hessian,
            lambda r: self.coarse.inverse(r, self.beta),
            self._restrict(dual),
            _COARSE_TOLERANCE,
            _COARSE_ITERATIONS,
        )
        spread = self.ratio * np.stack([self.sampler.transpose(part) for part in solution])
        smoothed = self.fine.inverse(dual, self.beta)
        return smoothed + self.fine.fourier.filter(spread - smoothed, self.long)

    def _restrict(self, field: Array) -> Array:
        return np.stack(
            [self.sampler.apply(part) for part in self.fine.fourier.filter(field, self.long)]
        )
