"""Grow a tumor from a seed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from femopt.imaging.files import ImageSource
from femopt.imaging.image import Image
from femopt.meshing.files import MeshSource
from femopt.meshing.mesh import volume_unit
from femopt.results.result import Result
from femopt.results.run import Run
from femopt.runtime import parallel
from femopt.runtime.errors import FemoptError, InputError
from femopt.runtime.progress import log, warn
from femopt.tumor.brain import Brain
from femopt.tumor.options import Simulation, TumorModel
from femopt.tumor.resolution import Demand, check_front, reach_of_seed

_VISIBLE_DENSITY = 0.2
_NOTICEABLE = 0.02


def simulate_tumor(
    simulation: Simulation,
    model: TumorModel | None = None,
    *,
    wm: ImageSource | None = None,
    gm: ImageSource | None = None,
    mesh: MeshSource | None = None,
    dti: ImageSource | None = None,
) -> Result:
    """Grow a Gaussian seed in the given tissue, by default the ICBM152 atlas."""
    model = model or TumorModel()
    inputs = {"wm": wm, "gm": gm, "mesh": mesh, "dti": dti}
    with Run("tumor simulate", inputs, simulation, model) as run:
        brain = Brain.read(wm, gm, mesh, dti, model)
        brain.check_mesh(run)
        return _simulate(brain, simulation, model, run)


def _simulate(brain: Brain, simulation: Simulation, model: TumorModel, run: Run) -> Result:
    grid, width = brain.tissue.grid, simulation.seed_width
    seed = grid.position(simulation.seed, "`--seed`")
    if not brain.contains(seed):
        where = "brain" if brain.mesh is None else "mesh"
        raise InputError(
            f"`--seed {' '.join(f'{x:g}' for x in simulation.seed)}` is outside the {where}"
        )
    along_fibers = replace(
        model, diffusion=model.diffusion * (1 + model.anisotropy * (brain.fibers is not None))
    )
    region = reach_of_seed(brain.tissue, along_fibers, seed, width, simulation.days)
    growth, resolution = brain.discretize(model, Demand(region, width, simulation.days), run.clock)

    log.info(f"Growing for {simulation.days:g} days")
    days = np.linspace(0, simulation.days, simulation.frames + 1).tolist()
    with run.clock.stage("solve"):
        initial = np.exp(-((growth.points - seed) ** 2).sum(axis=1) / (2 * width**2))
        densities = growth.simulate(initial, brain.rates(model), days)
    lowest, highest = parallel.extremes(np.stack(densities))
    if not np.isfinite([lowest, highest]).all():
        raise FemoptError("the solve diverged: try a smaller `--time-step`")
    if lowest < -_NOTICEABLE or highest > 1 + _NOTICEABLE:
        warn(
            f"the density ranged from {lowest:.3g} to {highest:.3g} and was clipped; "
            "lower `--time-step` or `--size`"
        )
    check_front(model.diffusion, model.growth, resolution["size"] / model.degree)
    with run.clock.stage("sampling"):
        density = as_density(growth.sampler(brain.voxels(grid)).image(densities[-1]))
        series = growth.series(days, densities)

    unit, scale = volume_unit(grid.dim)
    masses = [growth.mass(values) * scale for values in densities]
    quality = {
        "unit": unit,
        "total": masses[-1],
        "volume_above_0.2": int((density.array > _VISIBLE_DENSITY).sum())
        * grid.voxel_volume
        * scale,
        "lowest_density": lowest,
        "highest_density": highest,
    }
    course = [{"day": day, "total": mass} for day, mass in zip(days, masses, strict=True)]
    return Result(
        run.summary(quality | brain.figures, resolution=resolution, pde_solves=1),
        images={"density": density},
        tables={"course": course},
        series={"series": series} if series else {},
        context={"tissue": brain.tissue},
    )


def as_density(image: Image) -> Image:
    """Without the solver's rounding or P2's overshoot; the summary keeps the raw range."""
    return image.with_array(np.clip(image.array, 0, 1))
