"""The model with constant coefficients and no boundary, in closed form.

The odds m/(1 - m) are taken to diffuse and grow linearly, so Gaussians stay Gaussians. That is
rough, but it costs no PDE solve and gives the inversion its first guess and its preconditioner.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.cluster.vq import kmeans
from scipy.optimize import least_squares, lsq_linear

from femopt.runtime.arrays import Array
from femopt.tumor.model.basis import GaussianBasis
from femopt.tumor.model.foci import Foci
from femopt.tumor.model.starts import ScanStart
from femopt.tumor.model.unknowns import RateUnknowns
from femopt.tumor.preprocessing.observation import Scan, SegmentationScan

InitialDensity = GaussianBasis | Foci | ScanStart


@dataclass(frozen=True, eq=False)
class Sample:
    """Some voxels of one scan: positions, observed densities, and the weight of each."""

    scan: Scan
    day: float
    points: Array
    densities: Array
    weight: float


@dataclass(frozen=True, eq=False)
class Surrogate:
    """`fractions` holds the mean of each tissue over the tumor."""

    samples: Sequence[Sample]
    fractions: Array
    basis: InitialDensity
    rates: RateUnknowns

    @property
    def bounds(self) -> tuple[Array, Array]:
        lower, upper = map(np.concatenate, zip(self.basis.bounds, self.rates.bounds, strict=True))
        return lower, upper

    def first_guess(self) -> Array:
        if isinstance(self.basis, Foci):
            return self.refined(self.clusters())
        if isinstance(self.basis, ScanStart):
            return np.clip(0.0, *self.bounds)
        return self._guess_coefficients()

    def hessian(self, unknowns: Array) -> Array:
        """The Gauss-Newton matrix of the misfit."""
        matrix = np.zeros((len(unknowns),) * 2)
        for sample in self.samples:
            density, jacobian = self._linearize(sample, unknowns)
            curvature = sample.scan.losses(density, sample.densities).curvature
            matrix += sample.weight * (jacobian.T * (curvature + 0.01)) @ jacobian
        return matrix

    def _guess_coefficients(self) -> Array:
        """Those that fit the first scan's odds, with the rates as they were guessed."""
        sample, size = self.samples[0], self.basis.size
        _, columns = self._odds(sample, np.zeros(size), self.rates.guess)
        density = np.clip(sample.densities, 0, 1 if sample.day == 0 else 0.9)
        free = np.ones_like(density) if sample.day == 0 else 1 - density
        matrix = free[:, None] ** 1.5 * columns
        damping = 0.03 * np.linalg.norm(matrix, axis=0).mean() * np.eye(size)
        target = np.concatenate([density * np.sqrt(free), np.zeros(size)])
        fit = lsq_linear(
            np.concatenate([matrix, damping]), target, self.basis.bounds, method="bvls"
        )
        return np.concatenate([np.clip(fit.x, *self.basis.bounds), np.zeros(len(self.rates.names))])

    def clusters(self) -> Array:
        """A focus in each cluster of the tumor: the largest first, or that with the most core."""
        first, foci = self.samples[0], self.basis
        assert isinstance(foci, Foci)
        chosen = first.densities >= np.percentile(first.densities, 99) / 3
        if outlines := isinstance(first.scan, SegmentationScan):
            chosen = first.densities > 0
        tumor, densest = first.points[chosen], first.densities[chosen] == first.densities.max()
        centers = np.resize(
            kmeans(tumor, min(foci.count, len(tumor)), 5, seed=0)[0], (foci.count, tumor.shape[1])
        )
        nearest = np.linalg.norm(tumor[:, None] - centers, axis=-1).argmin(axis=1)
        sizes = np.bincount(nearest[densest] if outlines else nearest, minlength=foci.count)
        start = foci.pack(centers[np.argsort(-sizes, kind="stable")], np.full(foci.count, 0.7))
        return np.concatenate([start, np.zeros(len(self.rates.names))])

    def refined(self, start: Array) -> Array:
        """The surrogate's own best fit near some unknowns."""
        lower, upper = self.bounds
        # A slight damping toward the start keeps what one blob cannot determine from running off.
        damping = 0.01 * np.sqrt(sum(s.weight * len(s.points) for s in self.samples))

        def residuals(unknowns: Array) -> Array:
            misses = [
                np.sqrt(s.weight) * (self._linearize(s, unknowns)[0] - s.densities)
                for s in self.samples
            ]
            return np.concatenate([*misses, damping * (unknowns - start)])

        def jacobian(unknowns: Array) -> Array:
            return np.vstack(
                [
                    *(np.sqrt(s.weight) * self._linearize(s, unknowns)[1] for s in self.samples),
                    damping * np.eye(len(start)),
                ]
            )

        return least_squares(
            residuals,
            np.clip(start, lower, upper),
            jacobian,
            (lower, upper),
            ftol=1e-4,
            max_nfev=30,
        ).x

    def _linearize(self, sample: Sample, unknowns: Array) -> tuple[Array, Array]:
        coefficients, logarithms = np.split(unknowns, [self.basis.size])
        odds, columns = self._odds(sample, coefficients, self.rates.rates(logarithms))
        changes = [
            (self._odds(sample, coefficients, self.rates.rates(logarithms + step))[0] - odds) / 1e-4
            for step in 1e-4 * np.eye(len(logarithms))
        ]
        free = np.ones_like(odds) if sample.day == 0 else 1 / (1 + odds)
        return odds * free, np.column_stack([columns, *changes]) * free[:, None] ** 2

    def _odds(self, sample: Sample, coefficients: Array, rates: Array) -> tuple[Array, Array]:
        spread = 2 * sample.day * float(self.fractions @ rates[: len(self.fractions)])
        gain = np.exp(min(rates[len(self.fractions)] * sample.day, 100))
        assert not isinstance(self.basis, ScanStart)
        odds, columns = self.basis.linearize(coefficients, sample.points, spread)
        return gain * odds, gain * columns
