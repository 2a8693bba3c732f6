"""Transport by a velocity field: ∂m/∂t + v·∇m = s, or ∂m/∂t + ∇·(m v) = 0.

Each residual is one Crank-Nicolson step, in terms of the mean of the old and the new state. The
velocity is continuous, and either periodic or zero on the boundary, so nothing flows in.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np

from femopt.runtime.arrays import Array
from femopt.fem.algebra import VectorForm
from femopt.fem.boxes import Lattice, box_mesh, interior_facets, nodal_measure
from femopt.fem.implicit import ImplicitStep
from femopt.fem.parameters import Coefficient
from femopt.imaging.box import Box
from femopt.stepping.evolution import Evolution

_FLUX_ROUNDING = 0.05


def supg_test(test: Any, velocity: Any, duration: Any, spacing: Any) -> Any:
    """w + τ v·∇w, with τ = (4/Δt² + 4|v/h|²)^(-1/2), which is smooth at v = 0."""
    crossings = sum((velocity[i] / spacing[i]) ** 2 for i in range(len(velocity)))
    return test + fd.dot(fd.grad(test), velocity) / (2 * fd.sqrt(1 / duration**2 + crossings))


def upwind_flux(state: Any, test: Any, velocity: Any, rounding: Any, facets: Any) -> Any:
    """-(v·n) [m]{w} + ½ |v·n| [m][w], with the corner of |v·n| rounded off."""
    speed = fd.dot(velocity("+"), fd.FacetNormal(state.function_space().mesh())("+"))
    magnitude = fd.sqrt(speed**2 + rounding**2) - rounding
    return fd.inner(fd.jump(state), magnitude / 2 * fd.jump(test) - speed * fd.avg(test)) * facets


class Transport:
    """Transport over unit time on a box, by `scheme` "supg" or "dg".

    `carried` is "image", "mass" (the continuity equation) or "map": the displacement u of the
    pull-back map, with ∂u/∂t + (v·∇)u = -v. The velocity is constant in each of `intervals`.
    An image may have several `channels`.
    """

    def __init__(
        self,
        box: Box,
        scheme: str,
        carried: str,
        steps: int,
        intervals: int = 1,
        degree: int = 1,
        tolerances: tuple[float, float] = (1e-13, 1e-13),
        channels: int = 1,
    ) -> None:
        self.box, self.scheme, self.carried = box, scheme, carried
        self.domain = box_mesh(box)
        self.velocity_nodes = Lattice(fd.FunctionSpace(self.domain, "Q", degree), box)
        self.velocities = fd.VectorFunctionSpace(self.domain, "Q", degree)
        self.nodal = nodal_measure(self.domain, degree)
        if scheme == "supg":
            self.nodes, self.cells = self.velocity_nodes, self.nodal
        else:
            self.nodes = Lattice(fd.FunctionSpace(self.domain, "DQ", degree), box)
            self.cells = fd.dx(self.domain, degree=2 * degree + 1)
        self.facets = interior_facets(self.domain, 2 * degree + 1)
        scalars = self.nodes.space
        components = box.dim if carried == "map" else channels
        self.space = (
            fd.VectorFunctionSpace(self.domain, scalars.ufl_element(), dim=components)
            if components > 1
            else scalars
        )
        per_interval = -(-steps // intervals)
        # Constants, so that all grids share their compiled kernels.
        self.duration = fd.Constant(1 / (per_interval * intervals))
        self.spacing = fd.Constant(box.spacing / degree)
        self.rounding = fd.Constant(_FLUX_ROUNDING * box.spacing.min())
        self.parameters = [Coefficient(self.velocities) for _ in range(intervals)]
        self.steps: list[ImplicitStep] = []
        for parameter in self.parameters:
            residual = self._residual_for(parameter.function)
            self.steps += [
                ImplicitStep(residual, self.space, scalars, parameter, tolerances)
            ] * per_interval
        self.evolution = Evolution([self.steps], self.parameters)

    def _residual_for(self, velocity: Any) -> Any:
        def residual(middle: Any, old: Any) -> Any:
            test = fd.TestFunction(middle.function_space())
            strong = 2 * (middle - old) / self.duration + fd.dot(fd.grad(middle), velocity)
            if self.carried == "map" and middle.ufl_shape:
                strong += velocity
            if self.carried == "mass":
                strong += middle * fd.div(velocity)
            form = self._tested(strong, test, velocity)
            if self.scheme == "dg":
                form += upwind_flux(middle, test, velocity, self.rounding, self.facets)
            return form

        return residual

    def _tested(self, strong: Any, test: Any, velocity: Any) -> Any:
        if self.scheme == "supg":
            test = supg_test(test, velocity, self.duration, self.spacing)
        return fd.inner(strong, test) * self.cells

    def run(self, initial: Array, velocities: Sequence[Array]) -> Array:
        return self.evolution.evaluate([initial, *velocities], remember=False)[0]

    def determinant(self) -> Array:
        """det ∇y = 1/ψ for the last velocity, from ∂ψ/∂t + v·∇ψ = ψ ∇·v, solved for ln ψ.

        Not for the continuity equation, whose matrices differ.
        """
        test, logarithm = fd.TestFunction(self.nodes.space), np.zeros(len(self.nodes.natural))
        loads = {
            p: VectorForm(self._tested(-fd.div(p.function), test, p.function), self.nodes.space)()
            for p in self.parameters
        }
        for step in self.steps:
            logarithm = step.advance(logarithm, loads[step.parameter])
        return np.exp(-logarithm)
