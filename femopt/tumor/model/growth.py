"""Fisher-KPP growth, ∂m/∂t = ∇·(k ∇m) + ρ m (1 - m), with no flux through the boundary."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from ufl import Form

from femopt.core.equations.affine import AffineMatrices
from femopt.core.equations.parameters import Coefficient
from femopt.core.problem import Model
from femopt.core.stepping.evolution import Evolution, Step, intervals_until
from femopt.core.stepping.midpoint import AffineEquation, MidpointStep
from femopt.core.stepping.nodal import NodalStep
from femopt.core.tape import record
from femopt.fem.energies import Energy
from femopt.fem.meshes import distributed, gather, node_points
from femopt.fem.transfer import VoxelSampler, cell_function, cell_means
from femopt.fem.values import Domain, Function, Space, degree_of, filled, values_of
from femopt.forms.growth import diffusion, logistic_step
from femopt.forms.symbols import Field
from femopt.forms.time import time_derivative
from femopt.imaging.image import Image
from femopt.meshing.mesh import Mesh
from femopt.meshing.series import Series
from femopt.optimize.objective import Penalty
from femopt.optimize.operators import Functional
from femopt.runtime import parallel
from femopt.runtime.arrays import Array

# The last states predict the next (Fischer, 1998). From there incomplete factors need few
# iterations: about twice as many for ten times the cells.
_FORWARD_ONLY = {
    "ksp_guess_type": "fischer",
    "ksp_guess_fischer_model": "3,8",
    "ksp_norm_type": "natural",
    "pc_type": "bjacobi",
}


def diffusion_residual(
    middle: Function, old: Function, duration: float, conductivity: Field
) -> Form:
    """Crank-Nicolson for ∂m/∂t = ∇·(k ∇m). P1 lumps the mass, to keep densities in [0, 1]."""
    space = middle.function_space()
    test = fd.TestFunction(space)
    mass = fd.dx(scheme="KMV", degree=1) if degree_of(space) == 1 else fd.dx
    return time_derivative(middle, old, test, duration, mass) + diffusion(
        middle, test, conductivity
    )


def split_intervals(
    days: Sequence[float], time_step: float, steps: Callable[[float], tuple[Step, Step, Step]]
) -> list[list[Step]]:
    """Strang splitting up to each of the days, with adjacent half steps of reaction joined.

    `steps(duration)` gives half a step of reaction, a whole one, and one of diffusion.
    """
    steps = functools.cache(steps)

    def interval(count: int, duration: float) -> list[Step]:
        half, whole, spread = steps(duration)
        return [half, *[spread, whole] * (count - 1), spread, half]

    return intervals_until(days, time_step, interval)


class Growth:
    """The model on a mesh. Rates are k₁ ... kₙ and ρ, where k = Σ kᵢ `tissues`[i].

    A tissue is a UFL scalar or tensor. With scalars, P1 keeps densities in [0, 1]. A model that
    is `forward_only` may use a solver whose result depends on its earlier solves.
    """

    def __init__(
        self,
        domain: Domain,
        tissues: Sequence[Field],
        time_step: float,
        degree: int = 1,
        tolerance: float = 1e-9,
        forward_only: bool = False,
    ) -> None:
        self.space = fd.FunctionSpace(domain, "CG", degree)
        self.points = node_points(self.space)
        self.time_step = time_step
        numbers = fd.FunctionSpace(domain, "R", 0)
        self.rates = [Coefficient(numbers) for _ in range(len(tissues) + 1)]
        # Mending a tensor's matrix would add so much diffusion across the fibers as to hide them.
        mended = [degree == 1 and not tissue.ufl_shape for tissue in tissues]
        if any(tissue.ufl_shape for tissue in tissues):
            identity = fd.Identity(self.points.shape[1])
            tissues = [tissue if tissue.ufl_shape else tissue * identity for tissue in tissues]
        conductivity = sum(
            k.function * tissue for k, tissue in zip(self.rates, tissues, strict=False)
        )
        self.solver: dict[str, Any] = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": tolerance}
        # Incomplete factors are sure to exist only for an M-matrix.
        predicts = forward_only and all(mended)
        self.solver |= _FORWARD_ONLY if predicts else {}
        self.operators = AffineMatrices(
            functools.partial(diffusion_residual, conductivity=conductivity),
            self.space,
            self.rates[:-1],
            self.solver,
            mended,
            conserve=predicts,
        )
        self.volumes = self.operators.apply_mass(np.full(len(self.points), 0.5))

    def evolution(self, days: Sequence[float], tolerance: float = 0.0) -> Evolution:
        """Tangents and adjoints are solved no further than to the `tolerance`."""

        def reaction(length: float) -> Step:
            return NodalStep(lambda m, rate: [logistic_step(m, rate, length)], 1, self.rates[-1:])

        def steps(duration: float) -> tuple[Step, Step, Step]:
            spread = MidpointStep(AffineEquation(self.operators, duration, tolerance))
            return reaction(duration / 2), reaction(duration), spread

        return Evolution(split_intervals(days, self.time_step, steps), self.rates)

    def forward(self, days: Sequence[float], tolerance: float = 0.0) -> Model:
        """From the initial density and the rates to the density on each of the days."""
        return self.model(self.evolution(days, tolerance), self.space)

    def model(self, evolution: Evolution, states: Space) -> Model:
        spaces = [
            self.space,
            *(getattr(p, "space", self.rates[0].space) for p in evolution.parameters),
        ]
        return Model(
            lambda *inputs: record(evolution, inputs, [states] * len(evolution.intervals)), spaces
        )

    def simulate(self, initial: Array, rates: Array, days: Sequence[float]) -> list[Array]:
        return self.evolution(days).evaluate([initial, *rates], remember=False)

    def mass(self, density: Array) -> float:
        return parallel.total(float(self.volumes @ density))


class BrainGrowth(Growth):
    """The model on a brain mesh, with tissue and observations as images.

    Voxels of the brain up to `reach` mm outside the mesh read the nearest point on it.
    """

    def __init__(
        self,
        mesh: Mesh,
        tissues: Sequence[Image],
        time_step: float,
        degree: int,
        reach: float,
        tolerance: float = 1e-9,
        forward_only: bool = False,
    ) -> None:
        self.domain, self.reach = distributed(mesh, overlap=False), reach
        self.tags = np.unique(mesh.tags)
        fields = [cell_function(self.domain, cell_means(tissue, self.domain)) for tissue in tissues]
        super().__init__(self.domain, fields, time_step, degree, tolerance, forward_only)

    def sampler(self, region: Image) -> VoxelSampler:
        return VoxelSampler(self.space, region.grid, region.array, self.reach)

    def penalty(self, given: Penalty) -> Functional:
        """A user's term, as a functional of the state."""
        return Energy.of_user(given, self.space, facets=False)

    def restarted(self, state: Array, density: Callable[[Array], Array]) -> Array:
        return density(self.points)

    def series(self, days: Sequence[float], densities: Sequence[Array]) -> Series:
        """The densities at the vertices, for ParaView."""
        if degree_of(self.space) > 1:
            linear = fd.Function(fd.FunctionSpace(self.domain, "CG", 1))
            functions = (filled(fd.Function(self.space), density) for density in densities)
            densities = [values_of(linear.interpolate(function)) for function in functions]
        mesh, values = gather(self.domain, self.tags, densities)
        return Series(mesh, np.asarray(days), {"density": values})
