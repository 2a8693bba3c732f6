"""The equilibrium of a contracting wall at finite strain, on a tagged mesh."""

from __future__ import annotations

import math
from contextlib import suppress

import firedrake as fd
import numpy as np

from femopt.core.equations.equation import Equation
from femopt.core.equations.equilibrium import Equilibrium
from femopt.core.equations.parameters import Coefficient
from femopt.fem.meshes import distributed, original_numbers
from femopt.fem.transfer import cell_function
from femopt.fem.values import filled, values_of
from femopt.forms.fiber_stress import guided_energy, wall_energy
from femopt.meshing.layers import CAVITY, MUSCLE
from femopt.meshing.mesh import Mesh
from femopt.runtime.arrays import Array
from femopt.runtime.errors import SolverFailure

# The usual tension across the fibers, within the wall, over that along them.
CROSS_FIBER = 0.6
# The shear modulus of blood and surrounding.
_SOFTNESS = 0.05
# Springs to the guide that are let go one by one, in shear moduli per mm².
_FIRMEST, _HOLDS, _RETRIES = 10.0, (0.3, 0.02, 1e-3, 0.0), 5
_SOLVER = {"snes_rtol": 1e-5, "snes_atol": 1e-2, "snes_max_it": 10, "ksp_rtol": 1e-5}


class Wall:
    """The state is the displacement, at this rank's `vertices` of the mesh.

    A load has two columns: ln(1 + T) for the fibers' tension T, and the logarithm of the factor by
    which the tension across them exceeds the usual one. Blood and surrounding are soft solids that
    are at rest in a given `guide`, so they fix the pose and bear no load there.
    """

    def __init__(self, mesh: Mesh, directions: Array, poisson: float) -> None:
        """`directions` is (cells, 1 or 2, dim): along the fibers, and in 3D across them."""
        self.mesh, domain = mesh, distributed(mesh, overlap=False)
        original, self.vertices = original_numbers(domain, mesh)
        self.scalars = fd.FunctionSpace(domain, "CG", 1)
        space, volumes = fd.VectorFunctionSpace(domain, "CG", 1), mesh.volumes()
        state, self.guide, self.force = (fd.Function(space) for _ in range(3))
        self.load = Coefficient(fd.VectorFunctionSpace(domain, "CG", 1, dim=2))
        self.hold = fd.Constant(0.0)
        muscle = cell_function(domain, 1.0 * (mesh.tags == MUSCLE)[original])
        firmness = cell_function(domain, np.clip(np.median(volumes) / volumes, 1, 8)[original])
        axes = [cell_function(domain, d[original]) for d in directions.swapaxes(0, 1)]

        along = fd.exp(self.load.function[0]) - 1
        tensions = [along, CROSS_FIBER * fd.exp(self.load.function[1]) * along][: len(axes)]
        bulk = fd.Constant(2 * (1 + poisson) / (3 - 6 * poisson))
        # Outside the muscle a cell may be crushed, and the power of its volume must not see that.
        energy = muscle * wall_energy(muscle * state, axes, tensions, bulk)
        energy += _SOFTNESS * firmness * (1 - muscle) * guided_energy(state, self.guide)
        away = state - self.guide
        at_nodes = self.hold * fd.dot(away, away) / 2 - fd.dot(self.force, state)
        total = energy * fd.dx(degree=1) + at_nodes * fd.dx(scheme="KMV", degree=1)
        self.equation, self.inexact = (
            Equation(fd.derivative(total, state), state, [self.load], solver=_SOLVER | more)
            for more in ({}, {"ksp_rtol": 1e-2})
        )
        self.masses = np.bincount(mesh.cells.ravel(), volumes.repeat(mesh.dim + 1)) / (mesh.dim + 1)

    def pose(self, guide: Array, pressure: float) -> None:
        """Set a frame's guide, at all vertices, and its cavity's pressure."""
        filled(self.guide, guide[self.vertices])
        forces = pressure * pressure_forces(self.mesh, guide) / self.masses[:, None]
        filled(self.force, forces[self.vertices])

    def settled(self, load: Array, guess: Array | None) -> Equilibrium:
        """The equilibrium under a load, from a close `guess` or else from the guide."""
        with suppress(SolverFailure):
            if guess is not None:
                (equilibrium := Equilibrium(self.equation, guess)).evaluate([load])
                return equilibrium
        equilibrium = Equilibrium(self.equation, values_of(self.guide))
        # A step that Newton's method cannot take is halved.
        reached, pending, retries = _FIRMEST, list(_HOLDS), _RETRIES
        while pending:
            self.hold.assign(pending[0])
            try:
                equilibrium.evaluate([load])
                reached = pending.pop(0)
            except SolverFailure:
                if (retries := retries - 1) < 0:
                    self.hold.assign(0.0)
                    raise
                pending.insert(0, math.sqrt(reached * (pending[0] or reached / 100)))
        return equilibrium

    def responses(self, at: Equilibrium, changes: Array) -> list[Array]:
        """Roughly, the state's derivative along each change of the load."""
        twin, self.load.active = Equilibrium(self.inexact, at.state), True
        twin.inputs = at.inputs
        return [twin.tangent([change])[0] for change in changes]


def pressure_forces(mesh: Mesh, displacement: Array) -> Array:
    """Of a unit pressure in the displaced cavity, which is the gradient of the cavity's volume.

    The force on an open end goes to its rim, as that on a closed valve goes to its ring.
    """
    cells, points = mesh.cells[mesh.tags == CAVITY], mesh.points + displacement
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    volumes = np.linalg.det(edges) / np.prod(range(1, mesh.dim + 1))
    gradients = np.abs(volumes)[:, None, None] * np.linalg.inv(edges).swapaxes(1, 2)
    forces = np.zeros_like(points)
    np.add.at(forces, cells, np.concatenate([-gradients.sum(1, keepdims=True), gradients], 1))
    in_muscle, outside = (
        np.isin(range(len(points)), mesh.cells[chosen])
        for chosen in (mesh.tags == MUSCLE, ~np.isin(mesh.tags, (MUSCLE, CAVITY)))
    )
    rim = in_muscle & outside & np.isin(range(len(points)), cells)
    bearers = rim if rim.any() else in_muscle
    forces[bearers] += forces[~in_muscle].sum(axis=0) / bearers.sum()
    return forces * in_muscle[:, None]
