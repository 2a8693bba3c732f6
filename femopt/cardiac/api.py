"""Estimate a heart's motion through a cine series."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, replace
from importlib import import_module

import numpy as np

from femopt.cardiac.options import CardiacOptions
from femopt.cardiac.postprocessing.labeling import classes_over_time, with_base_read
from femopt.cardiac.postprocessing.measures import Rows, measure
from femopt.cardiac.postprocessing.motion import Motion, Solved
from femopt.cardiac.preprocessing.cine import Cine
from femopt.cardiac.preprocessing.ventricle import Ventricle, mesh_ventricle
from femopt.cardiac.preprocessing.views import View, long_axis_views
from femopt.cardiac.quality import doubts, gather
from femopt.imaging.image import transform
from femopt.imaging.interpolation.resampling import sample
from femopt.imaging.shifts import SliceShifts
from femopt.io.arguments import checked
from femopt.io.coordinates import vector_signs
from femopt.io.images import ImageSource, read_real
from femopt.meshing.layers import MUSCLE
from femopt.meshing.series import Series
from femopt.migration import version1
from femopt.optimize.options import SolverOptions
from femopt.results.result import Result
from femopt.results.run import Run
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.progress import begin, show


@checked
def track_heart(
    cine: ImageSource,
    segmentation: ImageSource,
    options: CardiacOptions,
    solver: SolverOptions | None = None,
    *,
    fibers: ImageSource | None = None,
    long_axis: ImageSource | Sequence[ImageSource] | None = None,
) -> Result:
    """Find how an elastic ventricle moves through the frames of a cine.

    Parameters
    ----------
    cine : Image or path
        The frames, along the fourth axis or as DICOM files.
    segmentation : Image or path
        The labels of one frame.
    options : CardiacOptions
        That frame, the labels' meanings, and the model.
    solver : SolverOptions, optional
        The optimizer's method and limits.
    fibers : Image or path, optional
        Fiber directions in world axes, in place of the rule-based ones.
    long_axis : Image, path, or a list of those, optional
        Further cines of the same cycle, each in one plane.

    Returns
    -------
    Result
        With the image "labels", the tables "volumes", "strain", "segments" and "forces", and the
        series "heart".

    Examples
    --------
    >>> options = femopt.CardiacOptions(frame=0, myocardium=1, cavity=2)
    >>> result = femopt.track_heart("cine.nii.gz", "labels.nii.gz", options)
    """
    solver, (options, mend) = solver or SolverOptions(), version1.heart(options)
    inputs = {"cine": cine, "segmentation": segmentation, "fibers": fibers, "long_axis": long_axis}
    with Run("cardiac", inputs, options, solver) as run:
        if long_axis and not options.is_active:
            raise InputError(f"`--law {options.law}` does not offer `--long-axis`")
        show("Reading the cine")
        series = Cine.read(cine, segmentation, options, mend)
        if options.is_active:
            options.warn_of_unused("poisson", "with `--law active-strain`")
        if fibers is None:
            options.warn_of_unused("space", "without `--fibers`")
        else:
            options.warn_of_unused("helix", "with `--fibers`")
        return _track(series, fibers, long_axis, options, solver, run)


def _track(
    series: Cine,
    fibers: ImageSource | None,
    long_axis: ImageSource | Sequence[ImageSource] | None,
    options: CardiacOptions,
    solver: SolverOptions,
    run: Run,
) -> Result:
    views = (
        [View.of_stack(series), *long_axis_views(series, long_axis)] if options.is_active else []
    )
    with run.clock.stage("meshing"):
        show("Meshing")
        ventricle = mesh_ventricle(series, options)
    directions = (
        ventricle.fibers(options.helix)
        if fibers is None
        else _given_fibers(fibers, ventricle, series, options.space)
    )
    mesh, derivatives = ventricle.mesh, solver.choose_derivatives("on a heart")
    import_module("femopt.fem")
    if options.is_active:
        from femopt.cardiac.model.active_strain import follow

        solved = follow(mesh, series, views, options, solver, run.clock)
    else:
        from femopt.cardiac.model.active_stress import find_loads

        solved = find_loads(mesh, directions, series, options, solver, run.clock)
    with run.clock.stage("tracking"):
        begin("Measuring volumes and strains")
        motion = Motion(ventricle, solved.displacements).untangled()
        classes = classes_over_time(mesh, motion.displacements, series)
        tables, quality = measure(motion, series)
        evidence = gather(series, classes)
        if solved.tensions is None:
            solved = replace(solved, tensions=motion.tensions(directions, options.patch))
        result = _result(motion, solved, with_base_read(classes, series), tables, series, options)
    parameters = {
        "derivatives": derivatives,
        "long_axis_views": len(views[1:]),
        "realigned_slices": int(series.shifts.any(axis=1).sum()),
    }
    convergence = run.convergence(solved.solutions)
    run.judge(list(doubts(evidence, quality, options)))
    result.summary = run.summary(
        quality,
        parameters=parameters,
        evidence=asdict(evidence),
        resolution=mesh.statistics(),
        slices=series.placement(),
        convergence=convergence,
    )
    return result


def _given_fibers(
    source: ImageSource, ventricle: Ventricle, cine: Cine, space: str | None
) -> Array:
    field, dim = read_real(source), cine.grid.dim
    if field.grid.dim != dim or field.array.shape[dim:] != (dim,):
        raise InputError(
            f"{field.name}: fibers need {dim} values per voxel of a {dim}D image, not "
            f"shape {field.array.shape}"
        )
    field = field.with_array(field.array * vector_signs(source, field.name, dim, space))
    # The nearest voxel, because a direction and its opposite would cancel in an average.
    centers = transform(cine.to_world, ventricle.mesh.centroids())
    vectors = (
        sample(field, centers + SliceShifts(**cine.placement()).at(centers), order=0)
        @ cine.to_world[:-1, :-1]
    )
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    if np.mean(lengths[ventricle.mesh.tags == MUSCLE] > 0) < 0.5:
        raise InputError(f"{field.name}: has no direction in most of the myocardium")
    return vectors / np.maximum(lengths, 1e-30)


def _result(
    motion: Motion,
    solved: Solved,
    classes: Array,
    tables: dict[str, Rows],
    cine: Cine,
    options: CardiacOptions,
) -> Result:
    """All but the summary."""
    mesh, tensions = motion.ventricle.mesh, np.asarray(solved.tensions)
    wall = np.isin(range(len(mesh.points)), mesh.cells[mesh.tags == MUSCLE])
    pressures = solved.pressures or [0.0] * len(tensions)
    loads = [
        {"frame": n, "mean_tension": float(tension[wall].mean()), "cavity_pressure": pressure}
        for n, (tension, pressure) in enumerate(zip(tensions, pressures, strict=True))
    ]
    in_world = replace(mesh, points=transform(cine.to_world, mesh.points))
    fields = {
        "displacement": motion.displacements @ cine.to_world[:-1, :-1].T,
        "tension": tensions * wall,
    }
    values = np.array([0, options.myocardium[0], options.cavity[0], *options.right_ventricle[:1]])
    return Result(
        {},
        images={"labels": cine.as_stored(values.astype(np.int16)[classes])},
        tables={**tables, "forces": loads},
        series={"heart": Series(in_world, np.arange(len(tensions), dtype=float), fields)},
        context={"cine": cine, "classes": classes},
    )
