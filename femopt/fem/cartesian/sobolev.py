"""Sobolev seminorms of a velocity on a box, and preconditioners built on them."""

from __future__ import annotations

from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl import Form

from femopt.fem.algebra import VectorForm, assemble_matrix, compressed, multiply
from femopt.fem.cartesian.bpx import Bpx
from femopt.fem.cartesian.geometry import CartesianGeometry
from femopt.fem.cartesian.lattice import Lattice, nodal_measure
from femopt.fem.cartesian.multigrid import Multigrid
from femopt.fem.cartesian.stencils import Stencil
from femopt.fem.energies import Energy
from femopt.fem.values import Function, degree_of, filled
from femopt.forms.growth import diffusion
from femopt.forms.regularizers import divergence_penalty, sliding_penalty, thinning
from femopt.forms.stokes import viscosity
from femopt.optimize.operators import Functional, Quadratic
from femopt.runtime.arrays import Array


class Sobolev:
    """The operator A of ½ (v, (-Δ)ᵏ v) + ½ `divergence` |∇·v|², for k = 1, 2 or 3.

    Higher orders are split: w = -Δv is a second unknown of the same space, eliminated through the
    diagonal mass matrix. On a bounded box v and w vanish on the boundary.
    """

    def __init__(
        self, nodes: Lattice, geometry: CartesianGeometry, order: int, divergence: float
    ) -> None:
        self.nodes, self.order, self.divergence = nodes, order, divergence
        scalars, domain = nodes.space, nodes.space.mesh()
        self.dx = dx = nodal_measure(domain, degree_of(scalars))
        velocities = fd.VectorFunctionSpace(domain, scalars.ufl_element())
        trial, test = fd.TrialFunction(scalars), fd.TestFunction(scalars)
        self.free = ~self.nodes.on_boundary()[:, None]
        self.mass = VectorForm(test * dx, scalars)()[:, None]
        form = geometry(diffusion(trial, test, 1, dx))
        if Stencil.suits(self.nodes):
            self.stiffness = Stencil(self.nodes, 1).assembler(form)()
        else:
            self.stiffness = compressed(assemble_matrix(form))
        held = np.flatnonzero(~self.free).astype(np.int32) + self.stiffness.owner_range[0]
        self.stiffness.zeroRowsColumns(held, self.stiffness.getDiagonal().max()[1])
        self.field = fd.Function(velocities)
        spread = fd.derivative(divergence_penalty(self.field, dx), self.field)
        self.spread = VectorForm(geometry(spread), velocities)

    @cached_property
    def _multigrid(self) -> Multigrid:
        return Multigrid(self.nodes, self.stiffness)

    @cached_property
    def _bpx(self) -> Bpx:
        return Bpx(self.nodes, self.stiffness)

    def apply(self, velocity: Array) -> Array:
        action = multiply(self.stiffness, velocity)
        for _ in range(self.order - 1):
            action = multiply(self.stiffness, action / self.mass)
        if self.divergence:
            filled(self.field, velocity)
            action += self.divergence * self.spread()
        return self.free * action

    def seminorm(self) -> Functional:
        return Quadratic(self.apply)

    def sliding(self, threshold: float) -> Functional:
        """`sliding_penalty` plus that on ∇·v, which the first-order operator preconditions."""
        field, dx, test = self.field, self.dx, fd.TestFunction(self.field.function_space())
        limit, weight = fd.Constant(threshold), fd.Constant(self.divergence)

        def lagged(direction: Function) -> Form:
            """Gauss-Newton holds the viscosity fixed, which bounds the energy from above."""
            spreading = weight * fd.derivative(divergence_penalty(direction, dx), direction)
            return viscosity(direction, test, 1 / thinning(field, limit), dx) + spreading

        form = sliding_penalty(field, limit, dx) + weight * divergence_penalty(field, dx)
        return Energy(form, field, lagged)

    def prepare_inverse(
        self,
        beta: float,
        blocks: Array | None,
        further: PETSc.Mat | None = None,
        additive: bool = False,
    ) -> None:
        """Prepare an approximate inverse of βA + B + `further`. B has a small block at each node.

        It is taken as the k-th power of β^(1/k) K + B^(1/k), which is of second order. For k > 1,
        only what `further` does to constant fields counts, as a part of B. The inverse is
        `additive` only where that does as well as a V-cycle.
        """
        if further is not None and self.order > 1:
            lumped = _lumped(further, self.nodes.box.dim)
            blocks, further = lumped if blocks is None else blocks + lumped, None
        dim, mass = self.nodes.box.dim, self.mass[:, :, None]
        scale = beta ** (1 / self.order) * (1 + self.divergence / dim if self.order == 1 else 1)
        # Constants cost nothing on a periodic box; count them as the longest waves.
        total = scale * (np.pi / max(self.nodes.box.lengths)) ** 2 * mass * np.eye(dim)
        # Quadratic elements weigh some voxels negatively, and can leave a block indefinite.
        if blocks is not None and (self.order > 1 or len(self.nodes.nodes) > 2):
            values, vectors = np.linalg.eigh(blocks / mass)
            roots = np.maximum(values, 0)[:, None] ** (1 / self.order)
            blocks = mass * (vectors * roots) @ vectors.swapaxes(1, 2)
        if additive and self.order == 1 and blocks is not None and further is None:
            self._bpx.update(scale, total + blocks)
            self._solve = self._bpx.solve
        else:
            self._multigrid.update(scale, total if blocks is None else total + blocks, further)
            self._solve = self._multigrid.solve

    def inverse(self, dual: Array) -> Array:
        result = self.free * self._solve(self.free * dual)
        for _ in range(self.order - 1):
            result = self.free * self._solve(self.mass * result)
        return result


def _lumped(matrix: PETSc.Mat, dim: int) -> Array:
    count = matrix.local_size[0] // dim
    actions = [multiply(matrix, np.tile(unit, count)).reshape(count, dim) for unit in np.eye(dim)]
    return np.stack(actions, axis=-1)
