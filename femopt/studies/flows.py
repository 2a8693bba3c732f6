"""Velocity fields on [0, 2π]ᵈ whose maps are known, to measure transport schemes against."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from femopt.runtime.arrays import Array


@dataclass(frozen=True)
class WaveFlow:
    """vᵢ = `speed` sin xᵢ cos xᵢ₊₁, which compresses, shears, and is tangent to the box's walls."""

    speed: float

    def velocity(self, points: Array) -> Array:
        return self.speed * np.sin(points) * np.cos(np.roll(points, -1, axis=-1))

    def pull_back(self, points: Array) -> tuple[Array, Array]:
        """Where the flow over unit time brings the points from, and that map's determinant."""

        def with_volume(state: Array) -> Array:
            x = state[..., :-1]
            divergence = self.speed * (np.cos(x) * np.cos(np.roll(x, -1, axis=-1))).sum(
                axis=-1, keepdims=True
            )
            return np.concatenate([self.velocity(x), divergence], axis=-1)

        state = follow_backward(with_volume, np.concatenate([points, 0 * points[..., :1]], axis=-1))
        return state[..., :-1], np.exp(state[..., -1])


def follow_backward(velocity: Callable[[Array], Array], points: Array, steps: int = 12) -> Array:
    """Characteristics over unit time by fourth-order Runge-Kutta, here good to about 1e-7."""
    dt = -1 / steps
    for _ in range(steps):
        a = velocity(points)
        b = velocity(points + dt / 2 * a)
        c = velocity(points + dt / 2 * b)
        points = points + dt / 6 * (a + 2 * b + 2 * c + velocity(points + dt * c))
    return points
