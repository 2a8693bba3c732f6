"""The Laplace approximation: a Gaussian at the optimum, from Hessian actions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from femopt.runtime.arrays import Array

_OVERSAMPLING = 5


@dataclass(frozen=True, eq=False)
class Laplace:
    """Covariance S (I - V diag(λ/(1 + λ)) Vᵀ) S, where S holds the prior's standard deviations.

    (λ, V) are the leading eigenpairs of S H S, and H is the negative log-likelihood's Hessian. In
    the directions left out, the prior stands, so a low rank errs toward wider intervals.
    """

    mean: Array
    prior_deviations: Array
    eigenvalues: Array
    eigenvectors: Array

    @staticmethod
    def at(
        mean: Array, hessian: Callable[[Array], Array], prior_deviations: Array, rank: int
    ) -> Laplace:
        """With few unknowns one action for each; with many, randomized (Halko et al., 2011)."""

        def scaled(columns: Array) -> Array:
            return np.stack(
                [prior_deviations * hessian(prior_deviations * c) for c in columns.T], axis=1
            )

        subspace = np.eye(len(mean))
        if len(mean) > 2 * (rank + _OVERSAMPLING):
            probes = np.random.default_rng(0).standard_normal((len(mean), rank + _OVERSAMPLING))
            subspace = np.linalg.qr(scaled(probes))[0]
        small = subspace.T @ scaled(subspace)
        values, vectors = np.linalg.eigh((small + small.T) / 2)
        return Laplace(mean, prior_deviations, np.maximum(values, 0), subspace @ vectors)

    @property
    def truncated(self) -> bool:
        """Whether the data still inform the last direction that was kept."""
        return len(self.eigenvalues) < len(self.mean) and self.eigenvalues.min() > 1

    def root(self) -> Array:
        """A matrix whose product with its own transpose is the covariance."""
        shrink = 1 - 1 / np.sqrt(1 + self.eigenvalues)
        return self.prior_deviations[:, None] * (
            np.eye(len(self.mean)) - (self.eigenvectors * shrink) @ self.eigenvectors.T
        )

    def interval(self, combination: Array, level: float = 0.9) -> tuple[float, float]:
        """The central interval of a linear combination of the unknowns."""
        half = ndtri((1 + level) / 2) * np.linalg.norm(combination @ self.root())
        return float(combination @ self.mean - half), float(combination @ self.mean + half)

    def samples(self, count: int) -> Array:
        """One a row, in mirrored pairs, and the same on every rank and in every run."""
        normal = np.random.default_rng(1).standard_normal((-(-count // 2), len(self.mean)))
        return self.mean + np.concatenate([normal, -normal])[:count] @ self.root().T
