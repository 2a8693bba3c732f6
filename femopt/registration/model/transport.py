"""Transport on a box, by Crank-Nicolson steps of the terms in `forms.transport`.

The velocity is either periodic or zero on the boundary, so nothing flows in.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import Form

from femopt.core.equations.equation import Componentwise, Equation, Tolerances
from femopt.core.equations.parameters import Coefficient
from femopt.core.stepping.evolution import Evolution
from femopt.core.stepping.midpoint import MidpointStep
from femopt.fem.algebra import VectorForm
from femopt.fem.cartesian.geometry import CartesianGeometry
from femopt.fem.cartesian.lattice import Lattice, box_mesh, interior_facets, nodal_measure
from femopt.fem.cartesian.stencils import Stencil
from femopt.fem.internals import unrolling
from femopt.fem.transport import FLUX_ROUNDING, Scheme
from femopt.fem.values import Space
from femopt.imaging.box import Box
from femopt.runtime.arrays import Array

# One or two iterations do, so the preconditioning that the flexible variant saves counts.
_SOLVER = {"ksp_type": "fgmres", "pc_type": "bjacobi", "ksp_max_it": 300}
# With a traced map only derivatives use these solves, so an unconverged one is accepted.
INEXACT = {"ksp_gmres_restart": 5, "ksp_max_it": 50, "ksp_converged_maxits": True}
FACTORS_ALONE = {"ksp_type": "preonly", "sub_pc_factor_in_place": True}

TO_ROUNDING = Tolerances(state=1e-13, derivatives=1e-13)
IN_SINGLE_PRECISION = Tolerances(state=2e-4, derivatives=5e-3)
FOR_TRACED_MAP = Tolerances(state=2e-2, derivatives=2e-2)


class _Unrolled(Evolution):
    """Its tangent's kernel, which runs in each Hessian action, is compiled with unrolled loops."""

    def tangent(self, directions: Sequence[Array]) -> list[Array]:
        with unrolling():
            return super().tangent(directions)


class Transport:
    """Transport over unit time on a box, by `scheme` "supg" or "dg".

    `carried` is "image", "mass" (the continuity equation) or "map": the displacement u of the
    pull-back map, with ∂u/∂t + (v·∇)u = -v. The velocity is constant in each of `intervals`.
    An image may have several `channels`. `solver` overrides options of the linear solves.
    """

    def __init__(
        self,
        box: Box,
        scheme: str,
        carried: str,
        steps: int,
        intervals: int = 1,
        degree: int = 1,
        tolerances: Tolerances = TO_ROUNDING,
        channels: int = 1,
        solver: Mapping[str, Any] | None = None,
    ) -> None:
        self.carried = carried
        self.domain = box_mesh(box)
        self.velocity_nodes = Lattice(fd.FunctionSpace(self.domain, "Q", degree), box)
        self.velocities = fd.VectorFunctionSpace(self.domain, "Q", degree)
        self.nodal = nodal_measure(self.domain, degree)
        if scheme == "supg":
            self.nodes, self.cells = self.velocity_nodes, self.nodal
        else:
            self.nodes = Lattice(fd.FunctionSpace(self.domain, "DQ", degree), box)
            self.cells = fd.dx(self.domain, degree=2 * degree + 1)
        scalars = self.nodes.space
        components = box.dim if carried == "map" else channels
        self.space = (
            fd.VectorFunctionSpace(self.domain, scalars.ufl_element(), dim=components)
            if components > 1
            else scalars
        )
        self.geometry = CartesianGeometry(self.domain, box)
        per_interval = -(-steps // intervals)
        # Constants, so that all grids share their compiled kernels.
        self.scheme = Scheme(
            duration=fd.Constant(1 / (per_interval * intervals)),
            spacing=fd.Constant(box.spacing / degree),
            rounding=fd.Constant(FLUX_ROUNDING * box.spacing.min()),
            cells=self.cells,
            facets=interior_facets(self.domain, 2 * degree + 1) if scheme == "dg" else None,
        )
        # A map starts from zero, so a single step needs no old state.
        self.has_old = carried != "map" or per_interval * intervals > 1
        self.stencil = Stencil(self.nodes, 2) if Stencil.suits(self.nodes) else None
        self.solver = {**_SOLVER, **(solver or {})}
        self.parameters = [Coefficient(self.velocities) for _ in range(intervals)]
        self.equations = [self._equation(p, tolerances) for p in self.parameters]
        self.steps = [MidpointStep(one) for one in self.equations for _ in range(per_interval)]
        # Larger kernels would take long to compile.
        kind = _Unrolled if scheme == "supg" and degree == 1 else Evolution
        self.evolution = kind([self.steps], self.parameters)

    def _equation(self, velocity: Coefficient, tolerances: Tolerances) -> Equation:
        def on(space: Space) -> Componentwise:
            middle, old = fd.Function(space), fd.Function(space) if self.has_old else None
            start = ufl.zero(*middle.ufl_shape) if old is None else old
            form = self._quicker(
                self.scheme.residual(middle, start, velocity.function, self.carried)
            )
            return Componentwise(
                form, middle, old, self.stencil.assembler if self.stencil else None
            )

        form, middle, old, _ = on(self.space)
        scalar = on(self.nodes.space)
        return Equation(form, middle, [velocity], old, None, self.solver, scalar, tolerances)

    def _quicker(self, form: Form) -> Form:
        return self.geometry(form) if self.scheme.facets is None else form

    def run(self, initial: Array, velocities: Sequence[Array]) -> Array:
        return self.evolution.evaluate([initial, *velocities], remember=False)[0]

    def determinant(self) -> Array:
        """det ∇y = 1/ψ for the last velocity, from ∂ψ/∂t + v·∇ψ = ψ ∇·v, solved for ln ψ.

        Not for the continuity equation, whose matrices differ.
        """
        test, logarithm = fd.TestFunction(self.nodes.space), np.zeros(len(self.nodes.natural))
        for equation, velocity in zip(self.equations, self.parameters, strict=True):
            spreading = self.scheme.tested(-fd.div(velocity.function), test, velocity.function)
            source = VectorForm(self._quicker(spreading), self.nodes.space)()
            for _ in range(len(self.steps) // len(self.equations)):
                logarithm = 2 * equation.respond(source, logarithm) - logarithm
        return np.exp(-logarithm)
