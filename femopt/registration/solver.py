"""Register two images."""

from __future__ import annotations

import numpy as np

from femopt.imaging.files import ImageSource, read_scalar
from femopt.imaging.slabs import Slab
from femopt.memory import release_memory, require_memory
from femopt.optimize.options import SolverOptions
from femopt.optimize.solution import summarize
from femopt.progress import warn
from femopt.registration.maps import Maps, quality
from femopt.registration.options import RegistrationOptions
from femopt.registration.pair import Pair
from femopt.registration.search import Search
from femopt.registration.stages import plan
from femopt.result import Result, Run
from femopt.stack.probe import require_backend

# For each voxel of the two images: on every rank while they are read or when the results are
# joined, and over all ranks while the maps are made.
_WHOLE_BYTES, _SLAB_BYTES = 24, 36


def register(
    fixed: ImageSource,
    moving: ImageSource,
    options: RegistrationOptions | None = None,
    solver: SolverOptions | None = None,
    *,
    exclude: ImageSource | None = None,
) -> Result:
    """Find a smooth, invertible map y for which moving(y(x)) resembles fixed(x).

    `exclude` is a mask in the fixed image's space, such as a lesion, that must not drive the map.
    """
    result = register_in_slabs(fixed, moving, options, solver, exclude=exclude)
    for name, slab in result.images.items():
        result.images[name] = Slab.of(slab).joined()
    return result


def register_in_slabs(
    fixed: ImageSource,
    moving: ImageSource,
    options: RegistrationOptions | None = None,
    solver: SolverOptions | None = None,
    *,
    exclude: ImageSource | None = None,
) -> Result:
    """The same, with only a slab of each image on a rank, which is all that `save` needs."""
    options, solver = options or RegistrationOptions(), solver or SolverOptions()
    run = Run("register", {"fixed": fixed, "moving": moving, "exclude": exclude}, options, solver)
    fixed, moving = read_scalar(fixed), read_scalar(moving)
    excluded = None if exclude is None else read_scalar(exclude)
    excluded = excluded and excluded.with_array(excluded.array != 0)
    require_backend(options.backend)
    voxels = fixed.array.size + moving.array.size
    require_memory(
        "registering these images",
        "crop or subsample them",
        each_rank=_WHOLE_BYTES * voxels,
        divided=_SLAB_BYTES * voxels,
    )
    with run.clock.stage("alignment"):
        pair = Pair.prepare(fixed, moving, excluded, options)
    stages, maps = plan(pair, options), Maps(pair, fixed, moving, options)
    require_memory(
        "this registration",
        "raise --size",
        each_rank=fixed.array.nbytes + moving.array.nbytes,
        divided=stages[-1].memory(options),
    )
    with run.clock.stage("solve"):
        search = Search(pair, options, solver)
        search.descend(stages)
        if options.jacobian_bounds and not search.smallest_beta(maps.jacobian_range):
            warn("no β that was tried keeps det ∇y within --jacobian-bounds")
        objective, solutions = search.objective, search.solutions
        transported = np.array(objective.flow.determinant_range()) * np.linalg.det(pair.alignment)
        velocity, beta = objective.sampled_velocity(), objective.beta
    # The maps need the memory that the solver holds.
    del search, objective
    release_memory()
    with run.clock.stage("maps"):
        images, folds = maps.images(velocity)
        comparable = maps.comparable(images["warped"])
        figures = quality(images, comparable, moving.grid) | {
            "folded_before_repair": folds,
            "transported_jacobian_range": transported.tolist(),
        }
    if figures["folded_voxels"]:
        warn(
            f"THE MAP FOLDS in {figures['folded_voxels']} voxels and cannot be inverted "
            "there; raise --beta"
        )
    if figures["relative_residual"] > 1 or figures["inverse_error_voxels"] > 1:
        warn(
            "the images match worse than before, or the inverse misses by more than a voxel; "
            "check the report and the images' voxel sizes"
        )

    parameters = {"beta": beta, "affine": pair.alignment.tolist()}
    summary = run.summary(figures, parameters=parameters, convergence=summarize(solutions))
    return Result(summary, dict(images), context=comparable)
