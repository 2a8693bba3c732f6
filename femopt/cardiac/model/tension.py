"""The force-driven model at finite strain: frame by frame, the tension that explains the images."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from femopt.cardiac.model.active_strain import outward
from femopt.cardiac.model.forces import Patches
from femopt.cardiac.model.sampling import Sampling
from femopt.cardiac.model.wall import Wall
from femopt.cardiac.options import CardiacOptions
from femopt.cardiac.postprocessing.motion import Motion, Solved
from femopt.cardiac.preprocessing.ventricle import Ventricle
from femopt.cardiac.preprocessing.views import View
from femopt.core.equations.equilibrium import Equilibrium
from femopt.core.problem import InverseProblem, Model
from femopt.core.tape import record
from femopt.fem.values import values_of
from femopt.meshing.layers import MUSCLE
from femopt.optimize.objective import ControlSpace, Preconditioner
from femopt.optimize.operators import Composed, LinearMap, Quadratic, Shifted, Sum
from femopt.optimize.options import SolverOptions
from femopt.optimize.solution import Limits
from femopt.runtime import parallel
from femopt.runtime.arrays import Array
from femopt.runtime.progress import Stopwatch, begin

_WIDTH_IN_PIXELS = 0.7
_LIMITS = Limits(tolerance=2e-2, stall=5e-3, max_iterations=12, max_krylov=2, forcing=0.2)
# For each unit of β and of the muscle's volume: the weights of the tension's roughness, of its
# distance from the first guess, and of the same for the tension across the fibers.
_ROUGHNESS, _SIZE, _CROSS = 0.7, 0.1, 1.0
# Per mm². Only the search, on sharp slices, tells the motion across them without bias. So the
# guide's is taken as data.
_DESCENT = 4e-3
# Than the linear law's patches, so that several lie within one segment.
_NARROWER = 0.55
# The responses are solved for again when the mean of ln(1 + T) has changed by so much.
_STALE = 0.7


class TensionProblem(InverseProblem):
    """One frame's misfits plus a prior, in the unknowns of `model`."""

    def __init__(
        self,
        model: FiberTension,
        equilibrium: Equilibrium,
        views: Sequence[View],
        frame: int,
        expected: Array,
    ) -> None:
        """The prior is centered on `expected`."""
        wall, modes = model.wall, model.modes
        terms = model.sampling.terms(views, frame, _WIDTH_IN_PIXELS)
        loads = LinearMap(
            lambda unknowns: [np.tensordot(unknowns, modes, axes=1)],
            lambda duals: parallel.total(np.tensordot(modes, duals[0], axes=2)),
        )

        def near_hessian() -> Array:
            """Gauss-Newton, with the responses of a nearby equilibrium."""
            responses = np.reshape(model.responses, (len(modes), -1))
            total = (responses * model.descent.ravel()) @ responses.T
            for sampler, view in terms:
                roots = np.sqrt(view.misfit.weight * view.misfit.losses.curvature)
                gradients = roots[:, None] * view.image_gradients()
                rows = np.stack([(sampler.evaluate(r) * gradients).sum(1) for r in model.responses])
                total += rows @ rows.T
            return parallel.total(total) + model.penalty

        def solve(load: object) -> object:
            return record(equilibrium, [load], [wall.equation.space])[0]

        away = Shifted(-values_of(wall.guide))
        descent = Composed(Quadratic(partial(np.multiply, model.descent)), away)
        prior = Quadratic(model.penalty.dot, distributed=False)
        super().__init__(
            [loads, Model(solve, [wall.load.space])],
            Sum([*(Composed(misfit, sampler) for sampler, misfit in terms), descent]),
            Composed(prior, Shifted(-expected)),
            ControlSpace(distributed=False),
            preconditioner=Preconditioner(update=near_hessian),
        )


class FiberTension:
    """A frame's unknowns are ln(1 + T) in each patch, and the wall's one number across fibers."""

    def __init__(self, wall: Wall, patch: float, beta: float) -> None:
        mesh = wall.mesh
        self.wall, self.patches = wall, Patches.on(mesh, _NARROWER * patch)
        count = len(self.patches.centers)
        self.modes = np.zeros((count + 1, len(wall.vertices), 2))
        self.modes[:count, :, 0] = self.patches.weights[:, wall.vertices]
        self.modes[count, :, 1] = 1
        rough = (_SIZE * np.eye(count) + _ROUGHNESS * self.patches.laplacian) / count
        self.penalty = beta * mesh.volumes()[mesh.tags == MUSCLE].sum() * block_diag(rough, _CROSS)
        in_muscle = np.isin(wall.vertices, mesh.cells[mesh.tags == MUSCLE])
        self.descent = np.outer(
            in_muscle * wall.masses[wall.vertices], (0, 0, _DESCENT)[: mesh.dim]
        )
        self.sampling = Sampling(wall.scalars, wall.vertices)
        self.responses: list[Array] = []
        self.level = np.inf

    def settled(self, unknowns: Array, guess: Array | None) -> Equilibrium:
        equilibrium = self.wall.settled(np.tensordot(unknowns, self.modes, axes=1), guess)
        if abs(unknowns[:-1].mean() - self.level) > _STALE:
            self.level = unknowns[:-1].mean()
            self.responses = self.wall.responses(equilibrium, self.modes)
        return equilibrium


def find_tensions(
    ventricle: Ventricle,
    fibers: Array,
    guide: Solved,
    views: Sequence[Sequence[View]],
    options: CardiacOptions,
    solver: SolverOptions,
    clock: Stopwatch,
) -> Solved:
    """From the default model's motion, `guide`. Each frame has its own `views`."""
    mesh, reference, guides = ventricle.mesh, options.frame, guide.displacements
    with clock.stage("assembly"):
        wall = Wall(mesh, ventricle.sheets(fibers), options.wall_poisson)
        model = FiberTension(wall, options.patch, options.beta)
    motion, own = Motion(ventricle, guides), wall.vertices
    pressures = _pressures(motion, options)
    levels = _levels(motion, fibers, pressures, options.patch)
    unknowns = np.zeros((len(guides), len(model.modes)))
    displacements, solutions = np.zeros_like(guides), []
    with clock.stage("solve"):
        for done, (frame, neighbor) in enumerate(outward(len(guides), reference)):
            begin(f"Estimating the tension in frame {frame}", done, len(guides) - 1)
            wall.pose(guides[frame], pressures[frame])
            start = _continued(unknowns[neighbor], levels[neighbor], levels[frame])
            guess = guides[frame] + displacements[neighbor] - guides[neighbor]
            is_close = abs(levels[frame] - levels[neighbor]) < _STALE
            equilibrium = model.settled(start, guess[own] if is_close else None)
            # Half of the neighbor's pattern, so that no error lasts through the cycle.
            expected = (start + np.append([start[:-1].mean()] * (len(start) - 1), 0)) / 2
            problem = TensionProblem(model, equilibrium, views[frame], frame, expected)
            solutions.append(problem.minimize(start, solver, _LIMITS))
            unknowns[frame] = solutions[-1].controls
            displacements[frame] = model.sampling.at_vertices(equilibrium.state)
    return replace(
        guide,
        displacements=displacements,
        solutions=[*guide.solutions, *solutions],
        finals=solutions,
        tensions=np.expm1(unknowns[:, :-1] @ model.patches.weights),
        pressures=pressures.tolist(),
    )


def _continued(unknowns: Array, earlier: float, level: float) -> Array:
    """A neighbor's unknowns at another level of tension. Their pattern fades with that level."""
    fading = min(abs(level / earlier), 1.0) if earlier else 0.0
    return np.append(level + fading * (unknowns[:-1] - earlier), fading * unknowns[-1])


def _levels(motion: Motion, fibers: Array, pressures: Array, patch: float) -> Array:
    """For each frame, about the mean of ln(1 + T) that its motion and its pressure need."""
    mesh = motion.ventricle.mesh
    free = np.log1p(motion.tensions(fibers, patch)[:, np.unique(mesh.cells[mesh.tags == MUSCLE])])
    # A sheet that shortens both ways thickens more than a free fiber does.
    elastic = np.exp(free.mean(axis=1) * (2 if mesh.dim == 3 else 4 / 3))
    # Laplace's law, in the form of Arts et al. (1991).
    stress = pressures * [1 + 3 * row["cavity"] / row["myocardium"] for row in motion.volumes()]
    return np.log((elastic + stress).clip(0.5))


def _pressures(motion: Motion, options: CardiacOptions) -> Array:
    """In shear moduli, above that of the reference frame, which counts as free of stress."""
    cavity = np.array([row["cavity"] for row in motion.volumes()])
    given = np.array(options.pressure or [0.0], float)
    if len(given) == 1:
        given = given * (cavity.max() - cavity) / (np.ptp(cavity) or 1)
    return (given - given[options.frame]) / options.shear_modulus
