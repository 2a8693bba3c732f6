"""The prior of all of a problem's controls together."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from femopt.core.controls import Controls
from femopt.core.statistics.metrics import FieldMetric, NumberMetric, metric_of
from femopt.core.statistics.priors import MaternMetric
from femopt.optimize.laplace import generator
from femopt.optimize.operators import dot
from femopt.runtime import parallel
from femopt.runtime.arrays import Array

_AT_ONCE = 64
# A number without a prior gets one that tells this many times less than the data do.
_FLAT = 1e8


class JointPrior:
    """Independent Gaussians, one for each control. The `flat` ones are not in the objective."""

    def __init__(
        self,
        controls: Controls,
        given: list[Any],
        known: Mapping[int, tuple[MaternMetric, float]],
        hessian: Callable[[Array], Array],
    ) -> None:
        self.controls, self.distributed = controls, controls.distributed
        self.dot = partial(dot, distributed=self.distributed)
        self.metrics: list[Any] = []
        self.flat: dict[int, float] = {}
        self.weights = [
            known[n][1] if n in known and one is None else 1.0 for n, one in enumerate(given)
        ]
        for n, (prior, control) in enumerate(zip(given, controls.controls, strict=True)):
            if prior is None and n in known:
                self.metrics.append(known[n][0])
            elif prior is None and controls.replicated[n]:
                unit = controls.unit(n)
                curvature = self.dot(unit, hessian(unit))
                self.flat[n] = max(curvature / _FLAT, 1e-30)
                self.metrics.append(NumberMetric(self.flat[n]))
            else:
                self.metrics.append(metric_of(prior, control, "prior"))
            if isinstance(self.metrics[-1], FieldMetric):
                self.metrics[-1].require_definite()
        self.scales = controls.join(
            [np.full(s, w) for s, w in zip(controls.shapes, self.weights, strict=True)]
        )

    def precision(self, direction: Array) -> Array:
        return self.scales * self.controls.each(
            [metric.apply for metric in self.metrics], direction
        )

    def stated(self, direction: Array) -> Array:
        """The part of the precision that is in the objective."""
        maps = [np.zeros_like if n in self.flat else m.apply for n, m in enumerate(self.metrics)]
        return self.scales * self.controls.each(maps, direction)

    def covariance(self, dual: Array) -> Array:
        return self.controls.each([metric.solve for metric in self.metrics], dual) / self.scales

    def variance(self) -> Array:
        return self.variance_beyond(np.zeros((0, len(self.scales))), None)

    def variance_beyond(self, modes: Array, probes: int | None) -> Array:
        """That of the prior without the `modes`. Estimating this part alone cancels no digits."""
        controls, ends = self.controls, np.cumsum(self.controls.sizes)[:-1]
        is_smooth = any(isinstance(metric, MaternMetric) for metric in self.metrics)
        sampled = None
        if is_smooth and probes and probes < parallel.total(len(self.scales)):
            # Probing needs correlations that fall off within a few cells.
            sampled = controls.split(self._sampled_beyond(modes, probes))
        parts = np.split(modes * np.sqrt(self.scales), ends, axis=1)
        found = [
            sampled[n] * self.weights[n]
            if sampled and not controls.replicated[n]
            else metric.variance_beyond(part, probes)
            for n, (metric, part) in enumerate(zip(self.metrics, parts, strict=True))
        ]
        return controls.join(found) / self.scales

    def draw(self, count: int, random: np.random.Generator) -> Array:
        parts = [metric.draw(count, random) for metric in self.metrics]
        joined = np.array([self.controls.join(sample) for sample in zip(*parts, strict=True)])
        return joined / np.sqrt(self.scales)

    def _sampled_beyond(self, modes: Array, count: int) -> Array:
        duals, random = np.array(list(map(self.precision, modes))), generator(self, 0)
        total = np.zeros(len(self.scales))
        for first in range(0, count, _AT_ONCE):
            drawn = self.draw(min(_AT_ONCE, count - first), random)
            total += np.square(drawn - parallel.total(drawn @ duals.T) @ modes).sum(axis=0)
        return total / count
