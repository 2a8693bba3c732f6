"""The Laplace approximation of a user's posterior."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import pyadjoint
from scipy.special import ndtri
from ufl import Form

from femopt.core.controls import Controls
from femopt.core.functionals import TapedFunctional
from femopt.core.recording import as_number, called
from femopt.core.statistics.joint import JointPrior
from femopt.core.statistics.priors import MaternMetric
from femopt.core.tape import primal, primals, space_of
from femopt.fem.values import Taped, values_of
from femopt.optimize.laplace import Laplace
from femopt.optimize.objective import Objective
from femopt.runtime import parallel
from femopt.runtime.arrays import Array
from femopt.runtime.display import Displayed, shortened
from femopt.runtime.errors import InputError
from femopt.runtime.progress import log, warn

_MOST_EXACT, _USUAL_PROBES = 10_000, 512


class Estimate(NamedTuple):
    """A quantity at the minimum, its standard deviation, and the ends of its interval."""

    value: Any
    deviation: Any
    lower: Any
    upper: Any


class Posterior(Displayed):
    """A Gaussian around the minimum. Its functions come in lists, one for each control."""

    def __init__(self, laplace: Laplace, controls: Controls, prior: JointPrior) -> None:
        self._laplace, self._controls, self._prior = laplace, controls, prior
        self.comm, self._numbers = controls.comm, np.flatnonzero(controls.replicated).tolist()

    def __repr__(self) -> str:
        names = shortened(map(self._controls.title, range(len(self._controls.controls))))
        return f"<Posterior of {names}: the data inform {(self.eigenvalues > 1).sum()} directions>"

    @property
    @parallel.on_own_comm
    def mean(self) -> list[Taped]:
        return self._controls.functions(self._laplace.mean)

    @property
    def eigenvalues(self) -> Array:
        """For each direction, how many times more the data tell of it than the prior."""
        return self._laplace.eigenvalues

    @parallel.on_own_comm
    def variance(self, probes: int | None = None) -> list[Taped]:
        """At each node. A large field's is estimated, from so many solves with the prior."""
        laplace, controls = self._laplace, self._controls
        if probes is not None:
            _require_count(probes, "probes")
        if probes is None and parallel.total(len(laplace.mean)) > _MOST_EXACT:
            probes = _USUAL_PROBES
        informed = (1 / (1 + laplace.eigenvalues)) @ laplace.eigenvectors**2
        rest = self._prior.variance_beyond(laplace.eigenvectors, probes).clip(0)
        scaled = (informed + rest) * controls.derivatives(laplace.mean) ** 2
        return primals(controls.spaces, controls.split(scaled))

    @parallel.on_own_comm
    def samples(self, count: int, seed: int = 0) -> list[list[Taped]]:
        """Independent ones; the same again for the same seed and number of ranks."""
        _require_count(count, "count")
        deviations = self._laplace.deviations(count, seed + 1)
        return [self._controls.functions(self._laplace.mean + row) for row in deviations]

    @parallel.on_own_comm
    def intervals(self, level: float = 0.9) -> dict[str, Estimate]:
        """For each control that is a number, by its name."""
        controls, mean, found = self._controls, self._laplace.mean, {}
        for n, deviation in zip(self._numbers, np.sqrt(self._covariance().diagonal()), strict=True):
            step = _quantile(level) * deviation * self._controls.unit(n)
            value, lower, upper = (
                float(controls.values(mean + k * step)[n][0]) for k in (0, -1, 1)
            )
            scale = value if n in controls.logarithmic else 1.0
            found[controls.title(n)] = Estimate(value, float(scale * deviation), lower, upper)
        return found

    @parallel.on_own_comm
    def correlations(self) -> Array:
        """Between the controls that are numbers, in their order."""
        covariance = self._covariance()
        return covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))

    @parallel.on_own_comm
    def of(
        self, quantity: Callable[..., Any], *, level: float = 0.9, samples: int | None = None
    ) -> Estimate:
        """Of a function of the controls.

        A number or a form is linearized, at the cost of one gradient. With `samples` the function
        is called for each, and may also give an array or a Firedrake function.
        """
        if samples is not None:
            return self._sampled(quantity, level, samples)
        controls, point, names = self._controls, self.mean, self._controls.names
        tape = TapedFunctional.of(
            lambda: as_number(called(quantity, point, names), "without samples, the quantity"),
            point,
        )
        with pyadjoint.stop_annotating():
            value = tape.value(list(map(values_of, point)))
            gradient = controls.join(tape.gradient()) * controls.derivatives(self._laplace.mean)
        variance = self._prior.dot(gradient, self._laplace.covariance(gradient))
        deviation = float(np.sqrt(max(variance, 0)))
        half = _quantile(level) * deviation
        return Estimate(value, deviation, value - half, value + half)

    def undetermined(self) -> list[str]:
        """The numbers without a prior, of which the data leave some combination free."""
        variances = zip(self._numbers, self._covariance().diagonal(), strict=True)
        flat = self._prior.flat
        return [self._controls.title(n) for n, v in variances if n in flat and v * flat[n] > 0.01]

    def _sampled(self, quantity: Callable[..., Any], level: float, count: int) -> Estimate:
        _require_count(count, "samples", least=2)
        _quantile(level)
        values = []
        with pyadjoint.stop_annotating():
            for point in (self.mean, *self.samples(count)):
                found = called(quantity, point, self._controls.names)
                found = fd.assemble(found) if isinstance(found, Form) else found
                values.append(values_of(found) if space_of(found) else np.asarray(found, float))
        ends = np.quantile(values[1:], [(1 - level) / 2, (1 + level) / 2], axis=0)
        parts = values[0], np.std(values[1:], axis=0, ddof=1), *ends
        space = space_of(found)
        return Estimate(*(primal(space, part) if space else part[()] for part in parts))

    def _covariance(self) -> Array:
        units = [self._controls.unit(n) for n in self._numbers]
        columns = list(map(self._laplace.covariance, units))
        products = [[self._prior.dot(unit, column) for column in columns] for unit in units]
        return np.reshape(products, (len(units), len(units)))


def laplace_posterior(
    objective: Objective,
    controls: Controls,
    priors: list[Any],
    known: Callable[[], Mapping[int, tuple[MaternMetric, float]]],
    rank: int,
) -> Posterior:
    """At the controls' current values, from Gauss-Newton Hessian actions.

    A control whose entry in `priors` is None has its prior among the `known` ones, with a weight.
    """
    _require_count(rank, "rank")
    mean = controls.current()
    objective.value(mean)
    gradient = objective.gradient()
    hessian: Callable[[Array], Array] = partial(objective.hessian, full_newton=False)
    if not controls.distributed and len(mean) <= rank:
        hessian = np.array([*map(hessian, np.eye(len(mean)))]).dot
    gaussian = JointPrior(controls, priors, known(), hessian)

    def of_the_data(direction: Array) -> Array:
        return hessian(direction) - gaussian.stated(direction)

    laplace = Laplace.at(mean, of_the_data, gaussian, rank)
    if laplace.eigenvalues[-1] < -0.5:
        raise InputError(
            "the functional curves less than the prior does; it must be the misfit plus this "
            "same prior, at its minimum"
        )
    remaining = np.sqrt(max(objective.dot(gradient, laplace.covariance(gradient)), 0))
    log.info(f"The data inform {(laplace.eigenvalues > 1).sum()} directions more than the prior")
    if laplace.truncated:
        warn(f"the data inform more than {rank} directions, so variances are too large; raise rank")
    if remaining > 1 and not laplace.truncated:
        warn(
            f"the controls are {remaining:.3g} standard deviations from the minimum; call "
            "minimize first, unless a bound holds them"
        )
    return Posterior(laplace, controls, gaussian)


def _quantile(level: float) -> float:
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, not {level!r}")
    return float(ndtri((1 + level) / 2))


def _require_count(count: Any, name: str, least: int = 1) -> None:
    if not isinstance(count, int | np.integer) or count < least:
        raise InputError(f"{name} must be an integer of {least} or more, not {count!r}")
