"""Estimate a heart's motion through a cine series."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, replace
from importlib import import_module

import numpy as np

from femopt.cardiac.initialization.search import Search
from femopt.cardiac.options import CardiacOptions
from femopt.cardiac.postprocessing.intervals import (
    strain_by_images,
    strain_intervals,
    warn_of_weak_evidence,
)
from femopt.cardiac.postprocessing.labeling import (
    cavity_sizes,
    classes_over_time,
    with_base_read,
    with_blood_enclosed,
)
from femopt.cardiac.postprocessing.measures import measure
from femopt.cardiac.postprocessing.motion import Motion, Solved
from femopt.cardiac.postprocessing.timing import Rows
from femopt.cardiac.preprocessing.cine import Cine
from femopt.cardiac.preprocessing.outlines import outlines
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
from femopt.results.checkpoint import chosen_once
from femopt.results.result import Result
from femopt.results.run import Run
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.progress import Stopwatch, begin, show


@checked
def track_heart(
    cine: ImageSource,
    segmentation: ImageSource | Sequence[ImageSource],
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
    segmentation : Image, path, or a list of those
        The labels of one frame, or of several. The mesh is made from the first.
    options : CardiacOptions
        Those frames, the labels' meanings, and the model.
    solver : SolverOptions, optional
        The optimizer's method and limits.
    fibers : Image or path, optional
        Fiber directions in world axes, in place of the rule-based ones.
    long_axis : Image, path, or a list of those, optional
        Further cines of the same cycle, each in one plane.

    Returns
    -------
    Result
        With the image "labels", the tables "volumes", "strain", "segments", "contractility" and
        "forces", and the series "heart".

    Examples
    --------
    >>> options = femopt.CardiacOptions(frame=0, myocardium=1, cavity=2)
    >>> result = femopt.track_heart("cine.nii.gz", "labels.nii.gz", options)
    """
    solver, (options, mend) = solver or SolverOptions(), version1.heart(options)
    inputs = {"cine": cine, "segmentation": segmentation, "fibers": fibers, "long_axis": long_axis}
    with Run("cardiac", inputs, options, solver) as run:
        # Earlier releases fitted all frames of the neo-Hookean law at once, from rest.
        is_tracked = options.is_active or (
            options.law == "neo-hookean" and chosen_once("is tracked", lambda: True, earlier=False)
        )
        show("Reading the cine")
        series = Cine.read(cine, segmentation, options, mend)
        if (long_axis or series.drawn) and not is_tracked:
            lacking = "`--long-axis`" if long_axis else "labels in further frames"
            raise InputError(f"`--law {options.law}` does not offer {lacking}")
        if len(options.pressure) not in (0, 1, len(series.frames)):
            raise InputError(
                f"`--pressure` needs one value, or one for each of the {len(series.frames)} "
                f"frames, not {len(options.pressure)}"
            )
        options.warn_of_all_unused(has_fibers=fibers is not None)
        views = [View.of_stack(series), *long_axis_views(series, long_axis)] if is_tracked else []
        return _track(series, fibers, views, options, solver, run)


def _track(
    series: Cine,
    fibers: ImageSource | None,
    views: list[View],
    options: CardiacOptions,
    solver: SolverOptions,
    run: Run,
) -> Result:
    with run.clock.stage("meshing"):
        show("Meshing")
        ventricle = mesh_ventricle(series, options, is_tracked=bool(views))
    directions = (
        ventricle.fibers(options.helix)
        if fibers is None
        else _given_fibers(fibers, ventricle, series, options.space)
    )
    mesh, derivatives = ventricle.mesh, solver.choose_derivatives("on a heart")
    solved, search = _solved(ventricle, directions, series, views, options, solver, run.clock)
    with run.clock.stage("tracking"):
        begin("Measuring volumes and strains")
        motion = Motion(ventricle, solved.displacements).untangled()
        classes = classes_over_time(mesh, motion.displacements, series)
        if solved.tensions is None:
            solved = replace(solved, tensions=motion.tensions(directions, options.patch))
        read = with_base_read(classes, series)
        labels = with_blood_enclosed(read, series)
        gains = cavity_sizes(labels) - cavity_sizes(read)
        tables, quality = measure(motion, np.asarray(solved.tensions), series, gains)
        quality |= strain_intervals(ventricle, series, search, quality) if search else {}
        evidence = gather(series, classes, read)
        result = _result(motion, solved, labels, tables, series, options)
    parameters = {
        "derivatives": derivatives,
        "long_axis_views": len(views[1:]),
        "realigned_slices": int(series.shifts.any(axis=1).sum()),
        "segmented_frames": [series.reference, *series.drawn],
    }
    if solved.by_images is not None and mesh.dim == 3:
        quality |= strain_by_images(ventricle, solved.by_images, quality)
    warn_of_weak_evidence(quality)
    convergence = run.convergence(solved.solutions, solved.finals)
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


def _solved(
    ventricle: Ventricle,
    fibers: Array,
    cine: Cine,
    views: list[View],
    options: CardiacOptions,
    solver: SolverOptions,
    clock: Stopwatch,
) -> tuple[Solved, Search | None]:
    """The motion, and the search for the natural shapes if there was one."""
    import_module("femopt.fem")
    if not views:
        from femopt.cardiac.model.active_stress import find_loads

        return find_loads(ventricle.mesh, fibers, cine, options, solver, clock), None
    from femopt.cardiac.model.active_strain import ActiveStrain, follow, follow_labels
    from femopt.cardiac.model.tension import find_tensions

    beta = options.beta if options.is_active else CardiacOptions.beta
    model = ActiveStrain(ventricle.mesh, cine, beta, clock)
    solved = follow(model, views, solver)
    each = [[*views, *outlines(cine, frame)] for frame in range(len(cine.frames))]
    if cine.drawn:
        solved = follow_labels(model, solved, each, solver)
    if not options.is_active:
        solved = find_tensions(ventricle, fibers, solved, each, options, solver, clock)
    return solved, model.search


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
    for row in (*loads, *tables["segments"], *tables["contractility"]) if options.pressure else ():
        stresses = [name for name in row if name.endswith(("tension", "pressure"))]
        row |= {f"{name}_kpa": row[name] * options.shear_modulus for name in stresses}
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
