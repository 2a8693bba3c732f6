"""A tracked heart in the terms that cardiologists report."""

from __future__ import annotations

from typing import Any

import numpy as np

from femopt.cardiac.initialization.contraction import Shapes
from femopt.cardiac.postprocessing.motion import DIRECTIONS, Motion
from femopt.cardiac.postprocessing.segments import NAMES, segment_numbers, septum
from femopt.cardiac.postprocessing.timing import FEWEST_FRAMES, Cycle, Rows, add_rates
from femopt.cardiac.preprocessing.cine import Cine
from femopt.meshing.layers import MUSCLE
from femopt.meshing.locating import locate
from femopt.meshing.mesh import volume_unit
from femopt.runtime import parallel
from femopt.runtime.arrays import Array

_MUSCLE_DENSITY = 1.05


def measure(
    motion: Motion, tensions: Array, cine: Cine, gains: Array | float = 0.0
) -> tuple[dict[str, Rows], dict[str, Any]]:
    """The tables and the quality figures. All ranks call this.

    `gains` are the voxels that each frame's cavity gains where its outline follows the blood.
    """
    mesh = motion.ventricle.mesh
    wall, (direction, source) = mesh.tags == MUSCLE, septum(cine)
    numbers = segment_numbers(cine, mesh.centroids()[wall], direction)
    weights = mesh.volumes()[wall]
    volumes, strains, segments = (
        motion.volumes(gains * cine.grid.voxel_volume),
        motion.strains(),
        [],
    )

    def engineering(stretches: Array, chosen: Array | slice) -> dict[str, float]:
        means = np.average(stretches[chosen] - 1, axis=0, weights=weights[chosen]).round(12)
        return {f"{name}_engineering": float(x) for name, x in zip(DIRECTIONS, means, strict=False)}

    in_cells, thickening = tensions[:, mesh.cells[wall]].mean(axis=2), motion.wall_thickening()
    for frame, (row, stretches) in enumerate(zip(strains, motion.stretches, strict=True)):
        row |= engineering(stretches, slice(None))
        row["wall_thickening"] = float(thickening[frame].round(12) - 1)
        segments += [
            {"frame": row["frame"], "segment": n, "name": NAMES[n - 1]}
            | engineering(stretches, numbers == n)
            | {"tension": float(np.average(in_cells[frame], weights=weights * (numbers == n)))}
            for n in np.unique(numbers).tolist()
        ]
    if mesh.dim == 3:
        for row, degrees in zip(strains, _twists(motion, cine, numbers), strict=True):
            row["twist_degrees"] = degrees
    if cine.right.array.any():
        for row, volume in zip(volumes, _right_volumes(motion, cine), strict=True):
            row["right_ventricle"] = volume
    if (times := cine.source.times) is not None:
        for row in (*volumes, *strains, *segments):
            row["time_ms"] = float(times[int(row["frame"])])
    quality = _quality(volumes, strains, mesh.dim, cine.reference)
    quality |= {"inverted_cells": motion.inverted_cells(), "septum_found_from": source}
    full, empty, cycle = quality["end_diastole"], quality["end_systole"], None
    quality["wall_thickening"] = float(thickening[empty] / thickening[full] - 1)
    around = motion.stretches[..., 1]
    quality["in_plane_radial_strain"] = float(
        np.average(around[full] / around[empty], 0, weights) - 1
    )
    if len(strains) >= FEWEST_FRAMES:
        cycle = Cycle(len(strains), times, full)
        quality |= add_rates(cycle, strains)
    tables = {"volumes": volumes, "strain": strains, "segments": segments}
    return tables | {"contractility": _contractility(segments, full, empty, cycle)}, quality


def _contractility(segments: Rows, full: int, empty: int, cycle: Cycle | None) -> Rows:
    """For each segment, the tension that it gains from end-diastole to end-systole."""
    rows = []
    for number in sorted({row["segment"] for row in segments}):
        own = [row for row in segments if row["segment"] == number]
        gained = own[empty]["tension"] - own[full]["tension"]
        rows.append({"segment": number, "name": NAMES[number - 1], "tension": gained})
        if cycle:
            rows[-1][f"time_to_peak_{cycle.suffixes[1]}"] = cycle.peak_time(own, "circumferential")
    typical = float(np.median([row["tension"] for row in rows]))
    return [row | {"relative": row["tension"] / (typical or 1)} for row in rows]


def _quality(volumes: Rows, strains: Rows, dim: int, reference: int) -> dict[str, Any]:
    cavity, muscle = (np.array([row[name] for row in volumes]) for name in ("cavity", "myocardium"))
    full, empty = int(cavity.argmax()), int(cavity.argmin())
    # A slice's area falls less than the ventricle's volume, so its figure has another name.
    ejected = "ejection_fraction" if dim == 3 else "fractional_area_change"
    quality = {
        ejected: float(1 - cavity[empty] / cavity[full]),
        "end_diastole": full,
        "end_systole": empty,
        "unit": volume_unit(dim)[0],
        "cavity_range": [float(cavity[empty]), float(cavity[full])],
        "myocardial_volume_change": float(np.abs(muscle / muscle[reference] - 1).max()),
    }
    if dim == 3:
        quality |= {
            "end_diastolic_volume": float(cavity[full]),
            "end_systolic_volume": float(cavity[empty]),
            "stroke_volume": float(cavity[full] - cavity[empty]),
            "mass_grams": float(_MUSCLE_DENSITY * muscle[reference]),
            "twist_degrees": strains[empty]["twist_degrees"] - strains[full]["twist_degrees"],
        }
    for name in DIRECTIONS[:dim]:
        start, end = (1 + strains[frame][f"{name}_engineering"] for frame in (full, empty))
        quality[f"global_{name}_strain"] = end / start - 1
    if "right_ventricle" in volumes[0]:
        least, most = (pick(row["right_ventricle"] for row in volumes) for pick in (min, max))
        quality |= {f"right_{ejected}": 1 - least / most, "right_ventricle_range": [least, most]}
        quality |= {"right_stroke_volume": most - least} if dim == 3 else {}
    if "time_ms" in volumes[0]:
        quality["end_systole_ms"] = volumes[empty]["time_ms"]
    return quality


def _right_volumes(motion: Motion, cine: Cine) -> list[float]:
    """Each of its voxels swells as the cell that holds it."""
    mesh = motion.ventricle.mesh
    found = locate(mesh.points, mesh.cells, cine.grid, cine.right.array, reach=np.inf)
    counts = parallel.total(np.bincount(found.cells, minlength=len(mesh.cells)))
    unit = cine.grid.voxel_volume * volume_unit(mesh.dim)[1]
    return (motion.cell_volumes @ (counts / mesh.volumes()) * unit).tolist()


def _twists(motion: Motion, cine: Cine, numbers: Array) -> list[float]:
    """The apical segments' rotation less the basal ones', counterclockwise from the apex."""
    mesh = motion.ventricle.mesh
    wall, rotations = np.flatnonzero(mesh.tags == MUSCLE), []
    for cells in (wall[(numbers > 12) & (numbers < 17)], wall[numbers < 7]):
        shapes, weights = Shapes.at(cine, mesh.centroids()[cells]), mesh.volumes()[cells]
        moves = motion.displacements[:, mesh.cells[cells], :2].mean(axis=2)
        before = shapes.radius[:, None] * shapes.outward
        before, after = (
            (arms - np.average(arms, -2, weights, keepdims=True)) @ (1, 1j)
            for arms in (before, before + moves)
        )
        rotations.append(np.angle((after * before.conj()) @ weights, deg=True))
    return (cine.upward * (rotations[1] - rotations[0])).round(10).tolist()
