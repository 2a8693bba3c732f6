"""Recover a tumor's initial density and rates from scans."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import ndimage

from femopt.arrays import Array
from femopt.errors import InputError
from femopt.imaging.files import ImageSource
from femopt.imaging.image import Image, bounding_box
from femopt.imaging.resampling import resample, sample
from femopt.meshing.files import MeshSource
from femopt.meshing.mesh import volume_unit
from femopt.optimize.lcurve import corner
from femopt.optimize.options import SolverOptions
from femopt.progress import log
from femopt.result import Result, Run
from femopt.tumor.basis import GaussianBasis
from femopt.tumor.brain import Brain, Discretization
from femopt.tumor.objective import TumorObjective
from femopt.tumor.observation import DensityScan
from femopt.tumor.options import Inversion, TumorModel
from femopt.tumor.resolution import rates_of
from femopt.tumor.simulation import as_density
from femopt.tumor.surrogate import Sample, Surrogate
from femopt.tumor.unknowns import RATE_NAMES, RateUnknowns

if TYPE_CHECKING:
    from femopt.optimize.tao import Solution

_FINE_MARGIN, _OBSERVED_MARGIN = 5.0, 15.0
_NARROWEST_GAUSSIAN = 2.0
_SURROGATE_VOXELS = 8000
_LCURVE_BETAS = 10.0 ** np.arange(0, -7, -1)


def invert_tumor(
    inversion: Inversion | None = None,
    model: TumorModel | None = None,
    solver: SolverOptions | None = None,
    *,
    density: ImageSource | Sequence[ImageSource],
    wm: ImageSource | None = None,
    gm: ImageSource | None = None,
    mesh: MeshSource | None = None,
) -> Result:
    """Fit the growth model to one observed density for each of `inversion.days`."""
    inversion, model, solver = (
        inversion or Inversion(),
        model or TumorModel(),
        solver or SolverOptions(),
    )
    sources = list(density) if isinstance(density, list | tuple) else [density]
    run = Run(
        "tumor invert",
        {"density": sources, "wm": wm, "gm": gm, "mesh": mesh},
        inversion,
        model,
        solver,
    )
    if len(sources) != len(inversion.days):
        raise InputError(f"{len(sources)} scans need as many --days, not {len(inversion.days)}")
    rates = RateUnknowns.of(inversion.estimate, rates_of(model))
    scans = [DensityScan.read(source, inversion.threshold, inversion.noise) for source in sources]
    if "growth" in rates.names and len(scans) == 1:
        run.warn(
            "one scan cannot tell faster growth from a larger initial density; β decides between them"
        )
    brain = Brain.read(wm, gm, mesh, run)
    tumors = [_tumor_in_brain(scan, brain) for scan in scans]
    basis = _place_basis(scans[0], tumors[0], inversion)

    horizon = max(inversion.days + inversion.forecast)
    advance = np.sqrt(model.diffusion * model.growth) * (horizon - inversion.days[-1])
    region = _widened(_union(tumors), _FINE_MARGIN + advance)
    growth, resolution = brain.discretize(
        model, region, basis.width, inversion.days[-1] or horizon, run
    )
    with run.clock.stage("sampling"):
        objective = _objective(growth, brain, scans, tumors, basis, rates, inversion)
    log.info(
        f"Fitting {basis.size} Gaussians of width {basis.width:.1f} mm and {len(rates.names)} rates"
    )
    with run.clock.stage("solve"):
        solutions, lcurve = _solve(objective, inversion, solver)

    from femopt.optimize.tao import summarize

    initial, found = objective.state(solutions[-1].controls)
    grid = scans[-1].density.grid
    with run.clock.stage("sampling"):
        days = sorted({0.0, *inversion.days, *inversion.forecast})
        densities = dict(zip(days, growth.simulate(initial, found, days), strict=True))
        sampler = growth.sampler(brain.voxels(grid))
        names = {"initial": 0.0, "density": inversion.days[-1]}
        names |= {f"density_day{day:g}": day for day in inversion.days[:-1]}
        names |= {f"forecast_day{day:g}": day for day in inversion.forecast}
        images = {name: as_density(sampler.image(densities[day])) for name, day in names.items()}
        series = growth.series(days, list(densities.values()))
    unit, scale = volume_unit(grid.dim)
    quality = {
        "misfit": objective.misfit,
        "relative_residual": _relative_residual(images["density"], scans[-1]),
        "noise": [scan.noise for scan in scans],
        "unit": unit,
        "total": growth.mass(densities[inversion.days[-1]]) * scale,
    }
    parameters = {
        **dict(zip(RATE_NAMES, found.tolist(), strict=True)),
        "beta": objective.beta,
        "basis_width": basis.width,
    }
    coefficients = [
        {**dict(zip("xyz", center.tolist(), strict=False)), "coefficient": float(coefficient)}
        for center, coefficient in zip(basis.centers, solutions[-1].controls, strict=False)
    ]
    return Result(
        run.summary(
            quality, parameters=parameters, resolution=resolution, convergence=summarize(solutions)
        ),
        images=images,
        tables={"coefficients": coefficients} | ({"lcurve": lcurve} if lcurve else {}),
        series={"series": series} if series else {},
        context={"tissue": brain.tissue, "observed": scans[-1].density},
    )


def _tumor_in_brain(scan: DensityScan, brain: Brain) -> Image:
    image = scan.density
    if image.grid.dim != brain.tissue.grid.dim:
        raise InputError(
            f"{image.name} is {image.grid.dim}D but the tissue maps are {brain.tissue.grid.dim}D"
        )
    tumor = scan.tumor.array & brain.voxels(image.grid).array
    if not tumor.any():
        raise InputError(f"{image.name}: the tumor lies outside the brain")
    return image.with_array(tumor)


def _union(masks: Sequence[Image]) -> Image:
    arrays = [resample(mask, masks[-1].grid, order=0).array for mask in masks]
    return masks[-1].with_array(np.logical_or.reduce(arrays))


def _widened(mask: Image, margin: float) -> Image:
    box = bounding_box(mask.array, np.ceil(margin / mask.grid.spacing).astype(int))
    wide = np.zeros_like(mask.array)
    wide[box] = ndimage.distance_transform_edt(~mask.array[box], mask.grid.spacing) <= margin
    return mask.with_array(wide)


def _place_basis(scan: DensityScan, tumor: Image, inversion: Inversion) -> GaussianBasis:
    """Over all that is seen on day 0; a tumor seen later started where it is densest."""
    indices = np.argwhere(tumor.array)
    if inversion.days[0] > 0:
        densities = scan.density.array[tumor.array]
        indices = indices[densities >= 0.6 * np.percentile(densities, 98)]
    margin = 0.5 if inversion.days[0] == 0 else 0.0
    return GaussianBasis.covering(
        tumor.grid.to_world(indices), inversion.basis_size, _NARROWEST_GAUSSIAN, margin
    )


def _objective(
    growth: Discretization,
    brain: Brain,
    scans: Sequence[DensityScan],
    tumors: Sequence[Image],
    basis: GaussianBasis,
    rates: RateUnknowns,
    inversion: Inversion,
) -> TumorObjective:
    """The misfit is a mean over the tumor's volume, so that β does not depend on its size."""
    volume = tumors[-1].array.sum() * tumors[-1].grid.voxel_volume
    terms, samples = [], []
    for day, scan, tumor in zip(inversion.days, scans, tumors, strict=True):
        grid, weight = tumor.grid, tumor.grid.voxel_volume / volume
        observed = _widened(tumor, _OBSERVED_MARGIN).array & brain.voxels(grid).array
        sampler = growth.sampler(tumor.with_array(observed))
        terms.append((sampler, scan.misfit(sampler.voxels, weight)))
        indices = np.argwhere(_widened(tumor, 2.0).array & observed)
        stride = -(-len(indices) // _SURROGATE_VOXELS)
        indices = indices[::stride]
        values = scan.density.array[tuple(indices.T)]
        samples.append(
            Sample(day, grid.to_world(indices), values, np.full(len(values), weight * stride))
        )
    shares = [
        sample(tissue, samples[-1].points).mean()
        for tissue in (brain.tissue.white, brain.tissue.gray)
    ]
    surrogate = Surrogate(samples, np.array(shares), basis, rates)
    beta = _LCURVE_BETAS[0] if isinstance(inversion.beta, str) else inversion.beta
    return TumorObjective(
        functools.partial(growth.misfit, inversion.days, terms), growth.points, surrogate, beta
    )


def _solve(
    objective: TumorObjective, inversion: Inversion, solver: SolverOptions
) -> tuple[list[Solution], list[dict[str, Any]]]:
    """The solves made, the chosen one last, and the L-curve if there was one."""
    from femopt.optimize.tao import Limits, minimize

    limits = Limits(tolerance=1e-4, stall=1e-3, max_iterations=40, max_krylov=15)
    start = objective.surrogate.first_guess()
    if inversion.beta != "lcurve":
        return [minimize(objective, start, solver, limits)], []
    solutions, curve = [], []
    for beta in _LCURVE_BETAS.tolist():
        log.info(f"β = {beta:g}")
        objective.beta = beta
        solutions.append(
            minimize(objective, solutions[-1].controls if solutions else start, solver, limits)
        )
        curve.append({"beta": beta, "misfit": objective.misfit, "penalty": objective.penalty})
    best = corner(*(np.array([row[key] for row in curve]) for key in ("misfit", "penalty")))
    objective.beta = curve[best]["beta"]
    log.info(f"The L-curve bends at β = {objective.beta:g}")
    return [*solutions, minimize(objective, solutions[best].controls, solver, limits)], curve


def _relative_residual(fit: Image, scan: DensityScan) -> float:
    visible: Array = scan.density.array > scan.threshold
    observed = scan.density.array[visible]
    return float(np.linalg.norm(fit.array[visible] - observed) / np.linalg.norm(observed))
