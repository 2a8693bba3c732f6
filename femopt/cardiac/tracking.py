"""Estimate a heart's motion through a cine series."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from femopt import parallel
from femopt.arrays import Array
from femopt.cardiac.cine import Cine
from femopt.cardiac.forces import Forces
from femopt.cardiac.motion import Motion
from femopt.cardiac.options import CardiacOptions
from femopt.cardiac.ventricle import Ventricle
from femopt.errors import InputError
from femopt.imaging.files import ImageSource, read_image
from femopt.imaging.image import transform
from femopt.imaging.resampling import sample
from femopt.memory import require_memory
from femopt.meshing.layers import MUSCLE
from femopt.meshing.mesh import volume_unit
from femopt.meshing.series import Series
from femopt.optimize.options import SolverOptions
from femopt.optimize.solution import Limits, summarize
from femopt.progress import log, warn
from femopt.result import Result, Run
from femopt.stack.probe import require_backend

_SCALES_IN_PIXELS = (3.0, 1.5, 0.75)
_LINEAR_VOLUME_ERROR = 0.05


def track_heart(
    cine: ImageSource,
    segmentation: ImageSource,
    options: CardiacOptions,
    solver: SolverOptions | None = None,
    *,
    fibers: ImageSource | None = None,
) -> Result:
    """Find the forces under which an elastic ventricle follows the frames.

    `fibers` is an image of directions in world (RAS) axes, to replace the rule-based ones.
    """
    solver = solver or SolverOptions()
    run = Run(
        "cardiac", {"cine": cine, "segmentation": segmentation, "fibers": fibers}, options, solver
    )
    series = Cine.read(cine, segmentation, options)
    dim, count = series.grid.dim, len(series.frames)
    size = options.size or (5.0 if dim == 3 else 2.5)
    nodes = np.prod(series.box.lengths) / size**dim
    factors = 1 if options.law == "linear" else count
    require_memory(
        f"a mesh of {size:g} mm",
        "raise --size",
        each_rank=2.5e4 * nodes,
        divided=4e4 * (dim - 1.9) * nodes * factors,
    )
    require_backend("fem")
    with run.clock.stage("meshing"):
        ventricle = parallel.on_root(
            lambda: Ventricle.from_masks(series.muscle, series.cavity, size)
        )
    directions = (
        ventricle.fibers(options.helix)
        if fibers is None
        else _given_fibers(fibers, ventricle, series)
    )
    mesh, forces = ventricle.mesh, Forces.on(ventricle.mesh, options.patch)
    require_memory("the preconditioner", "raise --patch", 50 * (count * len(forces.modes)) ** 2)
    log.info(
        f"Mesh: {len(mesh.points)} vertices; {len(forces.modes)} unknowns in each of "
        f"{count - 1} frames"
    )

    from femopt.cardiac.objective import CardiacObjective
    from femopt.fem.elasticity import ElasticHeart, Material
    from femopt.optimize.tao import minimize

    with run.clock.stage("assembly"):
        heart = ElasticHeart(mesh, directions, Material(options.law != "linear", options.poisson))
        objective = CardiacObjective(heart, forces, series, options)
    unknowns, solutions = np.zeros(len(objective.penalty)), []
    with run.clock.stage("solve"):
        for scale in np.multiply(_SCALES_IN_PIXELS, series.grid.spacing.min()):
            log.info(f"Frames smoothed by {scale:.1f} mm")
            objective.look(scale)
            solutions.append(minimize(objective, unknowns, solver, Limits(1e-2, 3e-3, 25, 5)))
            unknowns = solutions[-1].controls

    states = parallel.joined(np.stack([frame.state[:, :dim] for frame in heart.frames], axis=1))
    displacements = np.insert(
        states[np.argsort(parallel.joined(heart.vertices))].swapaxes(0, 1), options.frame, 0, axis=0
    )
    unknowns = np.insert(unknowns.reshape(count - 1, -1), options.frame, 0, axis=0)
    with run.clock.stage("tracking"):
        motion = Motion(ventricle, displacements).untangled()
        quality, result = (
            _quality(motion, options),
            _result(motion, forces, unknowns, series, options),
        )
    if quality["inverted_cells"]:
        warn(f"{quality['inverted_cells']} cells are inverted in some frame; raise --beta")
    if options.law == "linear" and quality["myocardial_volume_change"] > _LINEAR_VOLUME_ERROR:
        warn(
            "the strains are too large for linear elasticity to keep the muscle's "
            "volume; use --law neo-hookean"
        )
    result.summary = run.summary(
        quality, resolution=mesh.statistics(), convergence=summarize(solutions)
    )
    return result


def _given_fibers(source: ImageSource, ventricle: Ventricle, cine: Cine) -> Array:
    field, dim = read_image(source), cine.grid.dim
    if field.grid.dim != dim or field.array.shape[dim:] != (dim,):
        raise InputError(
            f"{field.name}: fibers need {dim} values per voxel of a {dim}D image, not "
            f"shape {field.array.shape}"
        )
    # The nearest voxel, because a direction and its opposite would cancel in an average.
    vectors = (
        sample(field, transform(cine.to_world, ventricle.mesh.centroids()), order=0)
        @ cine.to_world[:-1, :-1]
    )
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    if np.mean(lengths[ventricle.mesh.tags == MUSCLE] > 0) < 0.5:
        raise InputError(f"{field.name}: has no direction in most of the myocardium")
    return vectors / np.maximum(lengths, 1e-30)


def _quality(motion: Motion, options: CardiacOptions) -> dict[str, Any]:
    volumes = motion.volumes()
    cavity, muscle = (np.array([row[name] for row in volumes]) for name in ("cavity", "myocardium"))
    # A slice's area falls less than the ventricle's volume, so its figure has another name.
    ejected = "ejection_fraction" if motion.ventricle.mesh.dim == 3 else "fractional_area_change"
    return {
        ejected: float(1 - cavity.min() / cavity.max()),
        "end_diastole": int(cavity.argmax()),
        "end_systole": int(cavity.argmin()),
        "unit": volume_unit(motion.ventricle.mesh.dim)[0],
        "cavity_range": [float(cavity.min()), float(cavity.max())],
        "myocardial_volume_change": float(np.abs(muscle / muscle[options.frame] - 1).max()),
        "inverted_cells": motion.inverted_cells(),
    }


def _result(
    motion: Motion, forces: Forces, unknowns: Array, cine: Cine, options: CardiacOptions
) -> Result:
    """All but the summary."""
    mesh, tension = motion.ventricle.mesh, unknowns @ forces.modes[..., 0]
    wall = np.unique(mesh.cells[mesh.tags == MUSCLE])
    loads = [
        {
            "frame": n,
            "mean_tension": float(tension[n, wall].mean()),
            "cavity_pressure": forces.pressure(frame),
        }
        for n, frame in enumerate(unknowns)
    ]
    in_world = replace(mesh, points=transform(cine.to_world, mesh.points))
    fields = {
        "displacement": motion.displacements @ cine.to_world[:-1, :-1].T,
        "tension": tension * np.isin(range(len(mesh.points)), wall),
    }
    moving = Series(in_world, np.arange(len(unknowns), dtype=float), fields)
    values = np.array([0, options.myocardium[0], options.cavity[0]])
    return Result(
        {},
        images={"labels": moving.tags_on(cine.series.grid, values)},
        tables={"volumes": motion.volumes(), "strain": motion.strains(), "forces": loads},
        series={"heart": moving},
        context={"cine": cine, "motion": motion},
    )
