"""Grow a tumor from a seed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from femopt.imaging.image import Image
from femopt.io.arguments import checked
from femopt.io.images import ImageSource
from femopt.meshing.files import MeshSource
from femopt.meshing.mesh import volume_unit
from femopt.results.result import Result
from femopt.results.run import Run
from femopt.runtime import parallel
from femopt.runtime.errors import FemoptError, InputError
from femopt.runtime.progress import begin, show
from femopt.tumor.initialization.mass_effect import MassEffect
from femopt.tumor.initialization.necrosis import species_images, with_necrosis
from femopt.tumor.options import Simulation, TumorModel
from femopt.tumor.postprocessing.stored import keep_treatment
from femopt.tumor.preprocessing.anatomy import read_atlas
from femopt.tumor.preprocessing.brain import Brain
from femopt.tumor.preprocessing.head import Head
from femopt.tumor.preprocessing.resolution import Demand, narrow_front, reach_of_seed
from femopt.tumor.treatment.schedule import Treatment, treated
from femopt.tumor.treatment.table import TreatmentSource, described, read_treatment

_VISIBLE_DENSITY = 0.2
_NOTICEABLE = 0.02


@checked
def simulate_tumor(
    simulation: Simulation,
    model: TumorModel | None = None,
    *,
    wm: ImageSource | None = None,
    gm: ImageSource | None = None,
    mesh: MeshSource | None = None,
    dti: ImageSource | None = None,
    atlas_t1: ImageSource | None = None,
    treatment: TreatmentSource | None = None,
) -> Result:
    """Grow a tumor from a Gaussian seed.

    Parameters
    ----------
    simulation : Simulation
        The seed and the number of days.
    model : TumorModel, optional
        The rates and the resolution.
    wm, gm : Image or path, optional
        Probabilities of white and gray matter; by default those of the ICBM152 atlas.
    mesh : Mesh or path, optional
        A mesh to use in place of the automatic one. Its regions `gray` and `white` can stand for
        the maps.
    dti : Image or path, optional
        Diffusion tensors, for faster spread along fibers.
    atlas_t1 : Image or path, optional
        The T1 image that goes with `wm` and `gm`.
    treatment : path or list of dict, optional
        A table with the columns "day", "kind", "dose" and, if needed, "map"; or its rows.

    Returns
    -------
    Result
        With the last day's image "density" and the table "course".

    Examples
    --------
    >>> result = femopt.simulate_tumor(femopt.Simulation(seed=(-28, -14, 30), days=200))
    """
    model = model or TumorModel()
    inputs = {"wm": wm, "gm": gm, "mesh": mesh, "dti": dti, "atlas_t1": atlas_t1}
    inputs["treatment"], doses = described(treatment), read_treatment(treatment).with_cavities()
    if doses:
        doses.require_offered(model)
        doses.require_from(0, "the seed")
    if atlas_t1 is not None and not model.has_mass_effect:
        raise InputError("`--atlas-t1` needs `--mass-effect`")
    with Run("tumor simulate", inputs, simulation, model) as run:
        show("Reading the images")
        brain = Brain.read(wm, gm, mesh, dti, model)
        brain.check_mesh(run)
        doses.require_in(brain.tissue)
        t1 = read_atlas(atlas_t1, wm, brain.tissue) if model.has_mass_effect else None
        result = _simulate(brain, t1, simulation, model, doses, run)
        keep_treatment(result, doses)
        return result


def _simulate(
    brain: Brain,
    t1: Image | None,
    simulation: Simulation,
    model: TumorModel,
    treatment: Treatment,
    run: Run,
) -> Result:
    grid, width = brain.tissue.grid, simulation.seed_width
    if brain.is_from_mesh and len(simulation.seed) > grid.dim:
        raise InputError("a flat mesh does not say where it lies; give `--seed` in its two axes")
    seed = grid.position(simulation.seed, "`--seed`")
    if not brain.contains(seed):
        where = "brain" if brain.mesh is None else "mesh"
        raise InputError(
            f"`--seed {' '.join(f'{x:g}' for x in simulation.seed)}` is outside the {where}"
        )
    sensitivities = treatment.sensitivities(model)
    treatment.warn_of_late(simulation.days)
    along_fibers = replace(
        model, diffusion=model.diffusion * (1 + model.anisotropy * (brain.fibers is not None))
    )
    region = reach_of_seed(brain.tissue, along_fibers, seed, width, simulation.days)
    demand = Demand(
        region, width, simulation.days, is_smooth=not treatment and brain.fibers is None
    )
    growth, resolution = brain.discretize(model, demand, run.clock)

    voxels, further, mass_effect = brain.voxels(grid), model.further_rates(), None
    if treatment or model.capacity:
        further = {"capacity": model.capacity or 1.0, **sensitivities}
        growth = treated(growth, model, [*further], treatment)
    if model.model == "necrosis":
        growth = with_necrosis(growth, model)
    if model.has_mass_effect:
        with run.clock.stage("mechanics"):
            mass_effect = MassEffect(Head(brain.tissue, t1, np.eye(grid.dim + 1)), model)
            growth, voxels = mass_effect.coupled(growth, brain), mass_effect.voxels(voxels)

    begin(f"Growing for {simulation.days:g} days")
    days = np.linspace(0, simulation.days, simulation.frames + 1).tolist()
    with run.clock.stage("solve"):
        initial = np.exp(-((growth.points - seed) ** 2).sum(axis=1) / (2 * width**2))
        states = growth.simulate(initial, np.append(brain.rates(model), [*further.values()]), days)
    densities = np.stack([state.density for state in states] if mass_effect else states)
    # Dead cells may pile up beyond 1 in the model itself, so the living ones are checked.
    lowest, highest = parallel.extremes(densities[..., 0] if densities.ndim == 3 else densities)
    if not np.isfinite([lowest, highest]).all():
        raise FemoptError("the solve diverged: try a smaller `--time-step`")
    doubts = [*narrow_front(model.diffusion, model.growth, resolution["size"] / model.degree)]
    ceiling = max(model.capacity or 1.0, 1.0)
    if lowest < -_NOTICEABLE or highest > ceiling + _NOTICEABLE:
        doubts.append(
            f"the density ranged from {lowest:.3g} to {highest:.3g} and was clipped; "
            "lower `--time-step` or `--size`"
        )
    run.judge(doubts)
    with run.clock.stage("sampling"):
        begin("Sampling the density at the voxels")
        sampler = growth.sampler(voxels)
        # Without the solver's rounding or P2's overshoot; the summary keeps the raw range.
        density, series = sampler.image(states[-1]), growth.series(days, states)
        density = treatment.emptied(density.with_array(density.array.clip(0, ceiling)), days[-1])
        more = Result({}, species_images(sampler, states[-1]) if model.model == "necrosis" else {})
        if mass_effect:
            by_day = dict(zip(days, states, strict=True))
            more = mass_effect.results(growth, by_day, days[-1], further["strength"])

    unit, scale = volume_unit(grid.dim)
    masses = [growth.mass(state) * scale for state in states]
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
        run.summary(quality | more.summary | brain.figures, resolution=resolution, pde_solves=1),
        images={"density": density} | more.images,
        tables={"course": course},
        series=({"series": series} if series else {}) | more.series,
        context={"tissue": brain.tissue},
    )
