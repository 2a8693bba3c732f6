"""The default model: frame by frame, a muscle under active strain follows the images."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from femopt.cardiac.initialization.contraction import Shapes
from femopt.cardiac.initialization.search import Search
from femopt.cardiac.model.energy import ActiveHeart
from femopt.cardiac.model.sampling import Sampling, Term
from femopt.cardiac.postprocessing.motion import Solved
from femopt.cardiac.preprocessing.cine import Cine
from femopt.cardiac.preprocessing.views import View
from femopt.core.problem import InverseProblem
from femopt.meshing.layers import CAVITY
from femopt.meshing.mesh import Mesh
from femopt.optimize.objective import ControlSpace, Preconditioner
from femopt.optimize.operators import Composed, LinearMap, Sum
from femopt.optimize.options import SolverOptions
from femopt.optimize.solution import Limits, Solution
from femopt.runtime.arrays import Array
from femopt.runtime.progress import Stopwatch, begin

_STIFFNESS_PER_BETA = 100
_WIDTHS_IN_PIXELS = (1.5, 0.7)
_STIFFENINGS, _CRUSHED = 5, 0.003
_LIMITS = Limits(tolerance=2e-2, stall=1e-2, max_iterations=20, max_krylov=1)


class FrameProblem(InverseProblem):
    """One frame's misfits plus `weight` times the stored energy, in the displacement at the nodes.

    There is no PDE to solve: the equilibrium is the condition that the gradient vanishes.
    """

    def __init__(
        self,
        heart: ActiveHeart,
        views: Sequence[Term],
        weight: float,
    ) -> None:
        dim = heart.state.ufl_shape[0]
        labels = (dim * heart.vertices[:, None] + np.arange(dim)).ravel()

        def update() -> None:
            self.solver = heart.solver(weight, views)

        super().__init__(
            None,
            Sum([Composed(misfit, sampler) for sampler, misfit in views]),
            Sum([heart], weight),
            ControlSpace(LinearMap(lambda u: u.reshape(-1, dim), np.ravel), labels=labels.copy),
            preconditioner=Preconditioner(lambda dual: self.solver.solve(dual), update),
        )


class ActiveStrain:
    """The default model on a mesh, with each frame's natural shape from the global search."""

    def __init__(self, mesh: Mesh, cine: Cine, beta: float, clock: Stopwatch) -> None:
        self.cine, self.weight, self.clock = cine, _STIFFNESS_PER_BETA * beta, clock
        self.mesh, self.shapes = mesh, Shapes.at(cine, mesh.points)
        with clock.stage("assembly"):
            begin("Assembling the equations")
            self.heart = ActiveHeart(mesh)
        self.sampling = Sampling(self.heart.scalars, self.heart.vertices)

    def look_at(self, views: Sequence[Sequence[View]], frames: Sequence[int]) -> None:
        """Search these frames for their natural shapes. Each frame has its own `views`."""
        with self.clock.stage("search"):
            begin("Searching for the contraction")
            self.search = Search(self.cine, views)
            self.search.guess_all(frames)

    def natural(self, frame: int) -> Array:
        return self.shapes.displacement(self.search.guess(frame))

    def problem(self, frame: int, width: float = _WIDTHS_IN_PIXELS[-1]) -> FrameProblem:
        """With the frames smoothed by so many pixels."""
        self.heart.contract(self.natural(frame)[self.heart.vertices])
        terms = self.sampling.terms(self.search.views[frame], frame, width)
        return FrameProblem(self.heart, terms, self.weight)

    def solved(
        self, frame: int, start: Array, widths: Sequence[float], solver: SolverOptions
    ) -> tuple[Array, list[Solution]]:
        own, solutions = start[self.heart.vertices], []
        for width in widths:
            solutions.append(self.problem(frame, width).minimize(own.ravel(), solver, _LIMITS))
            own = solutions[-1].controls
        return self.sampling.at_vertices(own.reshape(-1, start.shape[1])), solutions


def follow(model: ActiveStrain, views: Sequence[View], solver: SolverOptions) -> Solved:
    """By the images alone."""
    count, reference = len(model.cine.frames), model.cine.reference
    model.look_at([views] * count, range(count))
    naturals = np.stack([*map(model.natural, range(count))])
    displacements, solutions, finals = np.zeros_like(naturals), list[Solution](), list[Solution]()
    with model.clock.stage("solve"):
        for done, (frame, neighbor) in enumerate(outward(count, reference)):
            begin(f"Tracking frame {frame}", done, count - 1)
            start = naturals[frame] + displacements[neighbor] - naturals[neighbor]
            # From a tracked neighbor's answer, the fine scale alone will do.
            widths = _WIDTHS_IN_PIXELS[neighbor != reference :]
            displacements[frame], found = model.solved(frame, start, widths, solver)
            solutions, finals = solutions + found, [*finals, found[-1]]
    return Solved(displacements, solutions, finals)


def follow_labels(
    model: ActiveStrain, tracked: Solved, views: Sequence[Sequence[View]], solver: SolverOptions
) -> Solved:
    """Fit the frames that have labels, and pass their corrections on to the frames between."""
    cine, before = model.cine, tracked.displacements
    model.look_at(views, sorted(cine.drawn))
    corrections, solutions = {cine.reference: np.zeros_like(before[0])}, list[Solution]()
    finals = tracked.finals
    with model.clock.stage("solve"):
        for done, frame in enumerate(sorted(cine.drawn)):
            begin(f"Fitting the labels of frame {frame}", done, len(cine.drawn))
            displacement = model.natural(frame)
            # Labels pull far harder than images, and may crush a few cells.
            for _ in range(_STIFFENINGS):
                displacement, found = model.solved(
                    frame, displacement, _WIDTHS_IN_PIXELS[-1:], solver
                )
                solutions += found
                moved = replace(model.mesh, points=model.mesh.points + displacement)
                if not (crushed := moved.volumes() < _CRUSHED * model.mesh.volumes()).any():
                    break
                model.heart.stiffen(crushed)
            corrections[frame], finals = displacement - before[frame], finals + found
    after = np.stack([_corrected(model.mesh, before, corrections, n) for n in range(len(before))])
    return Solved(after, tracked.solutions + solutions, finals, by_images=before)


def _corrected(mesh: Mesh, motion: Array, corrections: dict[int, Array], frame: int) -> Array:
    """A blend of the corrections of the labeled frames before and after.

    The cavity's volume comes as far between theirs as it did by the images.
    """
    if frame in corrections:
        return motion[frame] + corrections[frame]
    cavity = replace(mesh, cells=mesh.cells[mesh.tags == CAVITY])

    def size(displacement: Array) -> float:
        return replace(cavity, points=mesh.points + displacement).volumes().sum()

    earlier = min(corrections, key=lambda n: (frame - n) % len(motion))
    later = min(corrections, key=lambda n: (n - frame) % len(motion))
    whole, part = (size(motion[n]) - size(motion[earlier]) for n in (later, frame))
    progress = np.clip(part / whole, 0, 1) if whole else 0.5
    changes = [size(motion[n] + corrections[n]) - size(motion[n]) for n in (earlier, later)]
    wanted = size(motion[frame]) + np.interp(progress, (0, 1), changes)
    # Near the progress, since labels that hardly change the volume would leave the blend open.
    weights = progress + np.linspace(-0.8, 0.8, 33) * progress * (1 - progress)
    blends = [
        motion[frame] + (1 - w) * corrections[earlier] + w * corrections[later] for w in weights
    ]
    return min(blends, key=lambda blend: abs(size(blend) - wanted))


def outward(count: int, reference: int) -> list[tuple[int, int]]:
    """Each frame after its neighbor, both ways around the cycle from the reference."""
    forward = [(step, step - 1) for step in range(1, count // 2 + 1)]
    backward = [(-step, 1 - step) for step in range(1, (count + 1) // 2)]
    return [((reference + a) % count, (reference + b) % count) for a, b in forward + backward]
