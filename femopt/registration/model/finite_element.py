"""A registration's forward model, misfit and regularization on a Cartesian finite-element mesh.

The distance is a chain of four links, which the gradient follows backward:

    velocity v  --Transport-->  displacement at the nodes  --GridSampler or TracedMap-->
    displacement at the voxels  --SlabWarp-->  deformed image  --ChannelDistances-->  distance

The first link is one block on pyadjoint's tape, and the other three together are a second.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

from femopt.core.problem import Model
from femopt.core.tape import record
from femopt.fem.cartesian.lattice import GridSampler
from femopt.fem.cartesian.sobolev import Sobolev
from femopt.fem.leray import Leray
from femopt.fem.values import Function, filled
from femopt.imaging.transforms.trajectories import Velocity
from femopt.optimize.operators import Functional, LinearMap, Operator, SeparableSum, compose
from femopt.registration.model.flow import Sampled, velocity_on_grid
from femopt.registration.model.misfit import ChannelDistances
from femopt.registration.model.penalty import VelocityPenalty
from femopt.registration.model.stages import Stage
from femopt.registration.model.transport import (
    FACTORS_ALONE,
    FOR_TRACED_MAP,
    IN_SINGLE_PRECISION,
    INEXACT,
    TO_ROUNDING,
    Transport,
)
from femopt.registration.model.warping import SlabWarp, TracedMap
from femopt.registration.options import RegistrationOptions
from femopt.runtime import parallel
from femopt.runtime.arrays import Array


class MeshFlow:
    """A `Flow` with nodes at the corners of the stage's grid."""

    def __init__(self, stage: Stage, options: RegistrationOptions, terms: ChannelDistances) -> None:
        self.options, self.terms, grid, intervals = options, terms, stage.grid, options.intervals
        # Taylor-Hood needs quadratic velocities, whose cells span two of the grid's.
        degree = 2 if options.incompressible else 1
        cells = replace(grid, shape=tuple(max(-(-n // degree), 3) for n in grid.shape))
        # A traced map comes from the trajectories, so its equation need not be solved closely.
        tolerances = IN_SINGLE_PRECISION if terms.dtype is np.float32 else TO_ROUNDING
        solver, self.is_additive = dict[str, Any](), False
        if stage.is_traced and terms.dtype is np.float32:
            tolerances, self.is_additive = FOR_TRACED_MAP, stage.is_rough
            # In a plane a flow crosses more cells, and iterations cost little.
            solver = FACTORS_ALONE if stage.is_rough and grid.dim == 3 else INEXACT
        self.transport = transport = Transport(
            cells,
            options.scheme or "supg",
            options.carried,
            stage.time_steps(options),
            intervals,
            degree,
            tolerances,
            len(terms.moving),
            solver,
        )
        self.nodes = transport.velocity_nodes
        self.cell_volume = cells.cell_volume / degree**grid.dim
        # Quadratic fields are sampled finely enough for linear interpolation to keep their
        # divergence.
        self.box = replace(cells, shape=tuple(n * (1 if degree == 1 else 4) for n in cells.shape))
        self.shape: tuple[int, ...] = (intervals, len(self.nodes.natural), grid.dim)
        self.initial = fd.Function(transport.space)
        if options.carried != "map":
            filled(self.initial, transport.nodes.nodal(partial(terms.box.resample, terms.moving)).T)
        self.forward = Model(self.solve, [transport.velocities] * intervals)
        self.misfit = self._misfit(stage.is_traced)
        self.sobolev = Sobolev(
            self.nodes, transport.geometry, options.order, options.divergence_weight
        )
        one = (
            self.sobolev.sliding(options.sliding_threshold)
            if options.slides
            else self.sobolev.seminorm()
        )
        self.seminorm: Functional = SeparableSum(
            [copy.copy(one) for _ in range(intervals)], 1 / intervals
        )
        self.projection = self._projection(max(tolerances.state / 10, 1e-12))
        self.penalty: VelocityPenalty | None = None
        self.sampled_at: list[bytes] | None = None
        self.prepared: tuple[float, str] | None = None

    def solve(self, *velocities: Function) -> Function:
        """The forward model: the state that the flow of one velocity an interval transports."""
        transport = self.transport
        return record(transport.evolution, [self.initial, *velocities], [transport.space])[0]

    def _misfit(self, is_traced: bool) -> Functional:
        """As a functional of the transported state's nodal values."""
        terms, states = self.terms, self.transport.nodes
        first, *others = terms.box.axes()
        voxels = [first[terms.planes.start : terms.planes.stop], *others]
        self.velocity_sampler = GridSampler(self.nodes, voxels, terms.dtype)
        sampler: Operator = self.velocity_sampler
        if states is not self.nodes:
            sampler = GridSampler(states, voxels, terms.dtype)
        if is_traced:
            sampler = TracedMap(sampler, self._velocity, terms)
        if self.options.carried == "map":
            return compose(terms, SlabWarp(terms), sampler)
        if len(terms.moving) > 1:
            return compose(terms, sampler)
        return compose(terms, LinearMap(lambda m: m[None], lambda w: w[0]), sampler)

    def _velocity(self) -> Velocity:
        """The one with which the transport equation was last solved."""
        return velocity_on_grid(
            self, np.stack([p.value for p in self.transport.parameters]), self.box
        )

    def _projection(self, tolerance: float) -> Operator:
        """It sets the velocity to zero on the boundary, and may make it free of divergence."""
        if not self.options.incompressible:
            masked = partial(np.multiply, self.sobolev.free)
            return LinearMap(masked, masked)
        transport = self.transport
        leray = Leray(transport.velocities, transport.nodal, self.nodes.on_boundary(), tolerance)
        return LinearMap(
            lambda velocities: np.stack([*map(leray.evaluate, velocities)]),
            lambda weights: np.stack([*map(leray.adjoint, weights)]),
        )

    def labels(self) -> Array:
        intervals, _, components = np.indices(self.shape, sparse=True)
        by_node = self.nodes.natural[:, None].astype(int) * self.box.dim + components
        return (by_node * self.shape[0] + intervals).ravel()

    def sample(self, unknowns: Array, axes: Sequence[Array]) -> Array:
        key = [axis.tobytes() for axis in axes]
        if parallel.total(int(key != self.sampled_at)):
            self.sampled_at = key
            self.last_sampler = GridSampler(self.nodes, axes, self.terms.dtype)
        return np.stack([self.last_sampler.evaluate(interval) for interval in unknowns])

    def adopt(self, other: Sampled, unknowns: Array) -> Array:
        return self.nodes.nodal(partial(other.sample, unknowns)).swapaxes(1, 2)

    def determinant_range(self) -> tuple[float, float]:
        if self.options.carried != "mass":
            return parallel.extremes(self.transport.determinant())
        # The continuity equation carries a unit density to det ∇y.
        ones = np.ones_like(self.initial.dat.data_ro)
        velocities = [parameter.value for parameter in self.transport.parameters]
        return parallel.extremes(self.transport.run(ones, velocities))

    def prepare_preconditioner(self, beta: float, kind: str) -> None:
        blocks = (
            self.terms.blocks(self.velocity_sampler.adjoint) if kind == "zero-velocity" else None
        )
        if blocks is not None or self.penalty or self.prepared != (beta, kind):
            further = self.penalty and self.penalty.matrix()
            self.sobolev.prepare_inverse(beta, blocks, further, additive=self.is_additive)
        self.prepared = beta, kind

    def precondition(self, dual: Array) -> Array:
        return np.stack([self.sobolev.inverse(interval) for interval in dual]) * len(dual)
