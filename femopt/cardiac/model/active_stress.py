"""The active stress models: the tensions under which a ventricle follows all frames at once."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from femopt.cardiac.model.elasticity import ElasticHeart, Material
from femopt.cardiac.model.forces import Forces
from femopt.cardiac.options import CardiacOptions
from femopt.cardiac.postprocessing.motion import Solved
from femopt.cardiac.preprocessing.cine import Cine
from femopt.core.problem import InverseProblem
from femopt.fem.transfer import VoxelSampler
from femopt.imaging.masks import widened
from femopt.meshing.mesh import Mesh
from femopt.misfits.distances import SquaredDistance
from femopt.misfits.warping import WarpedAtVoxels
from femopt.optimize.objective import ControlSpace, Preconditioner
from femopt.optimize.operators import Composed, LinearMap, Quadratic, SeparableSum
from femopt.optimize.options import SolverOptions
from femopt.optimize.solution import Limits
from femopt.runtime import parallel
from femopt.runtime.arrays import Array
from femopt.runtime.memory import require_memory
from femopt.runtime.progress import Stopwatch, begin, log

_SCALES_IN_PIXELS = (3.0, 1.5, 0.75)
_INNER_MARGIN, _OUTER_MARGIN = 6.0, 1.5
_LIMITS = Limits(tolerance=1e-2, stall=3e-3, max_iterations=25, max_krylov=5, forcing=0.1)


class ActiveStress:
    """The unknowns are those of `forces`, for each frame but the reference."""

    def __init__(self, heart: ElasticHeart, forces: Forces, cine: Cine, beta: float) -> None:
        self.heart, self.cine, self.modes = heart, cine, forces.modes[:, heart.vertices]
        self.penalty = beta * forces.penalty(len(cine.frames), cine.reference)
        observed = widened(cine.muscle, _INNER_MARGIN).array
        observed &= widened(cine.left, _OUTER_MARGIN).array
        self.sampler = VoxelSampler(heart.scalars, cine.grid, observed)
        self.weight = 1 / (observed.sum() * (len(cine.frames) - 1))
        self.responses = np.stack([*map(self.sampler.evaluate, heart.responses(list(self.modes)))])

    def problem(self, smoothing: float) -> InverseProblem:
        """All frames' squared differences, at this scale in mm, plus the forces' roughness."""
        cine, modes, voxels = self.cine, self.modes, self.sampler.voxels
        frames = list(cine.smoothed(smoothing))
        fixed, weights = frames.pop(cine.reference).ravel()[voxels], np.array(self.weight)
        misfits = [
            WarpedAtVoxels(
                SquaredDistance(fixed, weights), frame, cine.grid, voxels, cine.grid.dim + 1
            )
            for frame in frames
        ]
        loads = LinearMap(
            lambda unknowns: list(np.tensordot(unknowns.reshape(-1, len(modes)), modes, axes=1)),
            lambda duals: parallel.total(np.tensordot(duals, modes, axes=([1, 2], [1, 2]))).ravel(),
        )

        def near_hessian() -> Array:
            """Gauss-Newton with the responses at rest, which for the linear law is exact."""
            jacobians = (
                np.einsum("mvc,vc->mv", self.responses, m.image_gradients()) for m in misfits
            )
            blocks = parallel.total(np.stack([self.weight * j @ j.T for j in jacobians]))
            return block_diag(*blocks) + self.penalty

        return InverseProblem(
            [loads, self.heart.forward(len(frames))],
            SeparableSum([Composed(misfit, self.sampler) for misfit in misfits]),
            Quadratic(self.penalty.dot, distributed=False),
            ControlSpace(distributed=False),
            preconditioner=Preconditioner(update=near_hessian),
        )


def find_loads(
    mesh: Mesh,
    fibers: Array,
    cine: Cine,
    options: CardiacOptions,
    solver: SolverOptions,
    clock: Stopwatch,
) -> Solved:
    forces, count = Forces.on(mesh, options.patch), len(cine.frames)
    require_memory("the preconditioner", "raise `--patch`", 50 * (count * len(forces.modes)) ** 2)
    log.info(f"{len(forces.modes)} unknowns in each of {count - 1} frames")
    with clock.stage("assembly"):
        heart = ElasticHeart(mesh, fibers, Material(options.law != "linear", options.poisson))
        model = ActiveStress(heart, forces, cine, options.beta)
    unknowns, solutions = np.zeros(len(model.penalty)), []
    with clock.stage("solve"):
        for scale in np.multiply(_SCALES_IN_PIXELS, cine.grid.spacing.min()):
            begin(f"Frames smoothed by {scale:.1f} mm")
            solutions.append(model.problem(scale).minimize(unknowns, solver, _LIMITS))
            unknowns = solutions[-1].controls
    states = parallel.joined(
        np.stack([frame.state[:, : mesh.dim] for frame in heart.frames], axis=1)
    )
    displacements = states[np.argsort(parallel.joined(heart.vertices))].swapaxes(0, 1)
    by_frame = np.insert(unknowns.reshape(count - 1, -1), options.frame, 0, axis=0)
    return Solved(
        np.insert(displacements, options.frame, 0, axis=0),
        solutions,
        solutions[-1:],
        by_frame @ forces.modes[..., 0],
        [forces.pressure(frame) for frame in by_frame],
    )
