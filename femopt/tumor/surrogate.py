"""The model with constant coefficients and no walls, in closed form.

The odds m/(1 - m) are taken to diffuse and grow linearly, so Gaussians stay Gaussians. That is
rough, but it costs no PDE solve and gives the inversion its first guess and its preconditioner.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from femopt.arrays import Array
from femopt.tumor.basis import GaussianBasis
from femopt.tumor.unknowns import RateUnknowns


@dataclass(frozen=True, eq=False)
class Sample:
    """Some voxels of one scan: positions, observed densities, and the weight each stands for."""

    day: float
    points: Array
    densities: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Surrogate:
    """`shares` holds the mean of each tissue over the tumor."""

    samples: Sequence[Sample]
    shares: Array
    basis: GaussianBasis
    rates: RateUnknowns

    def first_guess(self) -> Array:
        """Coefficients that fit the observed odds, and the rates as they were guessed."""
        logarithms = np.zeros(len(self.rates.names))
        matrices, targets = [], []
        for sample in self.samples[:1]:
            _, columns = self._odds(sample, np.zeros(self.basis.size), self.rates.guess)
            density = np.clip(sample.densities, 0, 1 if sample.day == 0 else 0.9)
            odds = density if sample.day == 0 else density / (1 - density)
            scale = np.sqrt(sample.weights) * (1 if sample.day == 0 else (1 - density) ** 1.5)
            matrices.append(scale[:, None] * columns)
            targets.append(scale * odds)
        matrix = np.concatenate(matrices)
        damping = 0.03 * np.linalg.norm(matrix, axis=0).mean() * np.eye(self.basis.size)
        target = np.concatenate([*targets, np.zeros(self.basis.size)])
        fit = lsq_linear(
            np.concatenate([matrix, damping]), target, self.basis.bounds, method="bvls"
        )
        return np.concatenate([np.clip(fit.x, *self.basis.bounds), logarithms])

    def hessian(self, unknowns: Array) -> Array:
        """The Gauss-Newton matrix of the misfit."""
        coefficients, logarithms = np.split(unknowns, [self.basis.size])
        matrix = np.zeros((len(unknowns),) * 2)
        for sample in self.samples:
            odds, columns = self._odds(sample, coefficients, self.rates.rates(logarithms))
            changes = [
                (self._odds(sample, coefficients, self.rates.rates(logarithms + step))[0] - odds)
                / 1e-4
                for step in 1e-4 * np.eye(len(logarithms))
            ]
            saturation = 1.0 if sample.day == 0 else (1 + odds) ** 2
            jacobian = (
                np.column_stack([columns, *changes])
                * (np.sqrt(sample.weights) / saturation)[:, None]
            )
            matrix += jacobian.T @ jacobian
        return matrix

    def _odds(self, sample: Sample, coefficients: Array, rates: Array) -> tuple[Array, Array]:
        spread = 2 * sample.day * float(self.shares @ rates[:-1])
        gain = np.exp(min(rates[-1] * sample.day, 100))
        odds, columns = self.basis.linearize(coefficients, sample.points, spread)
        return gain * odds, gain * columns
