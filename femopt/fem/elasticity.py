"""A nearly incompressible muscle between a blood pool and a soft surrounding.

Stresses are in units of the muscle's shear modulus. The state is the displacement u and the
muscle's pressure p, both P1. The load is the fibers' tension, the cavity's pressure, and the
displacement toward which springs pull the surrounding.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from femopt.runtime.arrays import Array
from femopt.fem.algebra import filled
from femopt.fem.equilibrium import Equilibrium, StaticProblem
from femopt.fem.meshes import original_numbers, to_firedrake
from femopt.fem.tape import TapedFunctional, record
from femopt.fem.transfer import cell_function
from femopt.meshing.layers import CAVITY, MUSCLE, SURROUNDING
from femopt.meshing.mesh import Mesh
from femopt.imaging.misfits import Misfit
from femopt.imaging.sampled import SampledMisfit, Sampler

_SPRING_LENGTH = 20.0


@dataclass(frozen=True)
class Material:
    """`softness` is the shear modulus of blood pool and surrounding."""

    hyperelastic: bool = False
    poisson: float = 0.499
    softness: float = 0.05


def muscle_stress(
    slope: Any, pressure: Any, tension: Any, fiber: Any, hyperelastic: bool
) -> tuple[Any, Any]:
    """The first Piola stress and the change of volume, for the displacement gradient `slope`.

    Linear: 2ε + p I + T f⊗f and ∇·u. Neo-Hookean: F - F⁻ᵀ + p F⁻ᵀ + T F f⊗f and ln det F.
    """
    identity, active = fd.Identity(slope.ufl_shape[0]), tension * fd.outer(fiber, fiber)
    if not hyperelastic:
        return 2 * fd.sym(slope) + pressure * identity + active, fd.tr(slope)
    deformation = identity + slope
    return deformation * (identity + active) + (pressure - 1) * fd.inv(deformation).T, fd.ln(
        fd.det(deformation)
    )


def heart_residual(
    state: Any, load: Any, tag: Any, fiber: Any, firmness: Any, material: Material
) -> Any:
    dim = fiber.ufl_shape[0]
    test = fd.TestFunction(state.function_space())
    u, w = (fd.as_vector([field[i] for i in range(dim)]) for field in (state, test))
    p, q = state[dim], test[dim]
    tension, cavity_pressure, anchor = (
        load[0],
        load[1],
        fd.as_vector([load[2 + i] for i in range(dim)]),
    )
    outside, muscle, cavity = (
        fd.conditional(abs(tag - kind) < 0.5, 1, 0) for kind in (SURROUNDING, MUSCLE, CAVITY)
    )
    softness, compliance = (
        fd.Constant(material.softness),
        fd.Constant(1 / (2 * material.poisson) - 1),
    )
    dx, midpoint = fd.dx(degree=2), fd.dx(degree=1)

    # Outside the muscle a cell may be crushed, and the logarithm must not see that.
    stress, swelling = muscle_stress(muscle * fd.grad(u), p, tension, fiber, material.hyperelastic)
    form = muscle * (fd.inner(stress, fd.grad(w)) + (swelling - compliance * p) * q) * midpoint
    # Equal orders are stable once the pressure's variation in a cell is penalized (Dohrmann and
    # Bochev, 2004).
    form += muscle * p * q * midpoint - (muscle + 1e-9 * softness) * p * q * dx
    form += (
        softness * firmness * (1 - muscle) * 2 * fd.inner(fd.sym(fd.grad(u)), fd.grad(w)) * midpoint
    )
    form += softness / _SPRING_LENGTH**2 * outside * fd.dot(u - anchor, w) * dx
    normal = fd.FacetNormal(state.function_space().mesh())

    def on_inner_wall(value: Any) -> Any:
        return sum(muscle(a) * cavity(b) * value(a) for a, b in ("+-", "-+")) * fd.dS(degree=2)

    # The valves, which the mesh lacks, would bear the pressure's net force on an open ventricle.
    thrust = np.array([fd.assemble(on_inner_wall(normal[i])) for i in range(dim)])
    reaction = fd.Constant(thrust / fd.assemble(muscle * midpoint))
    if material.hyperelastic:
        normal = fd.cofac(fd.Identity(dim) + fd.grad(u)) * normal
    form += on_inner_wall(cavity_pressure * fd.dot(normal, w))
    return form - muscle * cavity_pressure * fd.dot(reaction, w) * dx


class ElasticHeart:
    """The model on a tagged mesh with one fiber direction per cell.

    `vertices` numbers this rank's nodes in that mesh. A load has the columns tension, cavity
    pressure and anchor; a state has the displacement, then the muscle's pressure.
    """

    def __init__(self, mesh: Mesh, fibers: Array, material: Material) -> None:
        domain = to_firedrake(mesh)
        original, self.vertices = original_numbers(domain, mesh)
        self.scalars = fd.FunctionSpace(domain, "CG", 1)
        # Small soft cells, which lie at the walls, are stiffened so that they are not the ones
        # crushed.
        volumes = mesh.volumes()
        firmness = np.clip(np.median(volumes) / volumes, 1, 8)
        cell_data = {"tag": mesh.tags.astype(float), "fiber": fibers, "firmness": firmness}
        fields = {
            name: cell_function(domain, values[original]) for name, values in cell_data.items()
        }
        states, loads = (
            fd.VectorFunctionSpace(domain, "CG", 1, dim=mesh.dim + extra) for extra in (1, 2)
        )
        self.problem = StaticProblem(
            functools.partial(heart_residual, **fields, material=material),
            states,
            loads,
        )

    def solve(self, load: Array) -> Array:
        return Equilibrium(self.problem).evaluate([load])[0]

    def responses(self, loads: Sequence[Array]) -> list[Array]:
        """The state's derivative at rest along each load."""
        rest = Equilibrium(self.problem)
        rest.evaluate([np.zeros_like(loads[0])])
        return [rest.tangent([load])[0] for load in loads]

    def misfit(
        self, terms: Sequence[tuple[Sampler, Misfit]], loads: Sequence[Array]
    ) -> TapedFunctional:
        """The sum of one misfit a frame, as a function of each frame's load. Sets `frames`."""
        controls = [filled(fd.Function(self.problem.loads), load) for load in loads]
        self.frames = [Equilibrium(self.problem) for _ in controls]

        def build() -> Any:
            return sum(
                record(SampledMisfit(*term), record(frame, [load], [self.problem.space]), [None])[0]
                for term, frame, load in zip(terms, self.frames, controls, strict=True)
            )

        return TapedFunctional(build, controls)
