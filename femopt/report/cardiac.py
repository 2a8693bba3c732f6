"""Figures of a tracked heart."""

from __future__ import annotations

import io
import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import PIL.Image
import PIL.ImageDraw
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.patches import Wedge
from scipy import ndimage

from femopt.cardiac.postprocessing.labeling import RIGHT_VENTRICLE
from femopt.cardiac.postprocessing.motion import DIRECTIONS
from femopt.cardiac.preprocessing.segmentation import labeled_slices
from femopt.imaging.image import transform
from femopt.meshing.layers import CAVITY, MUSCLE
from femopt.report.figures import Section, Wipe, convergence, frames, label, panels, wipe
from femopt.report.glossary import written_unit
from femopt.report.mesh.cuts import draw_cut
from femopt.report.planes import mark_sides, planes_through, side_marks
from femopt.results.result import Result
from femopt.runtime.arrays import Array

_FRAMES_SHOWN, _ZOOM = 6, 3
_OUTLINES = {
    (RIGHT_VENTRICLE,): (0, 200, 255),
    (MUSCLE, CAVITY): (0, 255, 0),
    (CAVITY,): (255, 40, 40),
}
_TAG_COLORS = ("#ffffff", "#e58a80", "#a9cdf0")
_PHASES = {"end-diastole": "end_diastole", "end-systole": "end_systole"}
_STRAIN_RANGES = {"radial": 0.8, "circumferential": 0.3, "longitudinal": 0.3}


def sections(result: Result) -> Iterator[Section]:
    caption = (
        "The tracked walls over the cine, which they should follow: the inner in red, the outer in "
        "green, and any right ventricle in blue. In 3D, three slices from base to apex."
    )
    yield "Contours", caption, partial(_movie, result)
    yield "Before and after", "Drag the slider to see the heart contract.", partial(_wiped, result)
    yield "Frames", "The same, held still.", partial(_stills, result)
    caption = "Engineering strains, against the segmented frame."
    yield "Over the cycle", caption, partial(_curves, result)
    caption = (
        "Engineering strain in percent at end-systole, seen from the apex: the anterior wall at "
        "the top, the septum on the left."
    )
    yield "Segments", caption, partial(_bulls_eyes, result)
    caption = "The tension that each segment gains in systole, in percent of the median. " + (
        "It is estimated under the wall's equilibrium, so muscle that is dragged along reads low."
        if result.summary["options"]["law"] != "active-strain"
        else "It only restates the shortening; the neo-Hookean law estimates it."
    )
    yield "Contractility", caption, partial(_contractility, result)
    caption = "The muscle in red and the cavity in blue, in their soft surrounding."
    yield "Mesh", caption, partial(_mesh, result)
    yield convergence(result.summary)


def _drawn(result: Result, frame: int) -> list[Array]:
    """Some slices as color pictures with their outlines."""
    cine, classes = result.context["cine"], np.atleast_3d(result.context["classes"][..., frame])
    used = labeled_slices(cine.cavity.array)
    pictures = []
    for k in np.unique(np.quantile(used, [0.2, 0.5, 0.8], method="nearest"))[:: -cine.upward]:
        gray = ndimage.zoom(np.atleast_3d(cine.frames[frame])[..., k], _ZOOM, order=1)
        picture = np.repeat((200 * gray[..., None] + 20).clip(0, 255).astype(np.uint8), 3, axis=-1)
        for tags, color in _OUTLINES.items():
            inside = ndimage.zoom(np.isin(classes[..., k], tags) * 1.0, _ZOOM, order=1) > 0.5
            picture[inside & ~ndimage.binary_erosion(inside)] = color
        pictures.append(picture.swapaxes(0, 1)[::-1])
    return pictures


def _directions(result: Result) -> Array:
    """Those of the cine's axes in the patient, one a row."""
    cine = result.context["cine"]
    return cine.to_world[:-1, :-1].T @ cine.series.grid.axes_in_space()


def _lettered(picture: Array, directions: Array) -> Array:
    canvas = PIL.Image.fromarray(picture)
    style = {"fill": "white", "anchor": "mm", "font_size": 14, "stroke_width": 2, "stroke_fill": 0}
    for letter, x, y in side_marks(directions):
        place = x * canvas.width, (1 - y) * canvas.height
        PIL.ImageDraw.Draw(canvas).text(place, letter, **style)
    return np.asarray(canvas)


def _show(result: Result, panel: Any, picture: Array) -> None:
    width, height = result.context["cine"].grid.spacing[:2]
    panel.imshow(picture, aspect=height / width)
    mark_sides(panel, _directions(result)[:2])


def _wiped(result: Result) -> Wipe:
    phases = {name: _drawn(result, result.summary["quality"][key]) for name, key in _PHASES.items()}

    def draw(name: str, panel: Any, number: int) -> None:
        _show(result, panel, phases[name][number])

    return wipe(len(phases["end-systole"]), {name: partial(draw, name) for name in phases})


def _mesh(result: Result) -> Any:
    cine, heart = result.context["cine"], result.series["heart"]
    center = cine.grid.to_world(np.argwhere(cine.cavity.array).mean(axis=0))
    planes = planes_through(cine.grid, [slice(None)] * cine.grid.dim, center)[:2]
    figure, (row,) = frames(1, 2 * len(planes), 4.2 / len(planes))
    views = itertools.product(zip(planes, ("short axis", "long axis"), strict=False), _PHASES)
    for panel, ((plane, view), phase) in zip(row, views, strict=True):
        moves = heart.fields["displacement"][result.summary["quality"][_PHASES[phase]]]
        points = transform(np.linalg.inv(cine.to_world), heart.mesh.points + moves)
        plane = replace(plane, directions=_directions(result)[list(plane.axes)])
        draw_cut(panel, plane, replace(heart.mesh, points=points), _TAG_COLORS)
        label(panel, f"{view}, {phase}")
    return figure


def _movie(result: Result) -> bytes:
    count, stream = len(result.context["cine"].frames), io.BytesIO()
    palette = PIL.Image.new("P", (1, 1))
    palette.putpalette(np.append(np.repeat(range(0, 256, 4), 3), list(_OUTLINES.values())).tolist())
    rows = (
        np.hstack([_lettered(picture, _directions(result)[:2]) for picture in _drawn(result, n)])
        for n in range(count)
    )
    first, *others = (PIL.Image.fromarray(row).quantize(palette=palette, dither=0) for row in rows)
    first.save(stream, "GIF", save_all=True, append_images=others, duration=1500 // count, loop=0)
    return stream.getvalue()


def _stills(result: Result) -> Any:
    count, start = len(result.context["cine"].frames), result.summary["options"]["frame"]
    shown = (start + np.unique(np.arange(_FRAMES_SHOWN) * count // _FRAMES_SHOWN)) % count
    columns = [_drawn(result, frame) for frame in shown]
    figure, grid = frames(len(columns[0]), len(shown), height=1.7)
    for panels_down, frame, pictures in zip(grid.T, shown, columns, strict=True):
        label(panels_down[0], f"frame {frame}")
        for panel, picture in zip(panels_down, pictures, strict=True):
            _show(result, panel, picture)
    return figure


def _curves(result: Result) -> Any:
    volumes, strains = result.tables["volumes"], result.tables["strain"]
    clock = "time_ms" if "time_ms" in volumes[0] else "frame"
    plots = [
        (
            f"volume, {written_unit(result.summary['quality']['unit'])}",
            volumes,
            ("cavity", "myocardium", "right_ventricle"),
        ),
        ("strain, %", strains, tuple(f"{name}_engineering" for name in DIRECTIONS)),
        ("twist, degrees", strains, ("twist_degrees",)),
    ][: 2 + ("twist_degrees" in strains[0])]
    figure, (row,) = panels(1, len(plots))
    for panel, (title, rows, names) in zip(row, plots, strict=True):
        for name in filter(rows[0].__contains__, names):
            curve = [[entry[key] for entry in rows] for key in (clock, name)]
            legend = name.removesuffix("_engineering").replace("_", " ")
            panel.plot(*curve, "o-", markersize=3, label=legend)
        panel.set(title=title, xlabel="ms" if clock == "time_ms" else "frame")
        panel.legend(fontsize=8)
    for panel in row[2:]:
        # Noise would look like a twist on a scale of its own.
        panel.set_ylim(min(panel.get_ylim()[0], -5), max(panel.get_ylim()[1], 5))
    row[1].yaxis.set_major_formatter(lambda fraction, _: f"{100 * fraction:g}")
    return figure


def _bulls_eyes(result: Result) -> Any:
    rows = [
        r
        for r in result.tables["segments"]
        if r["frame"] == result.summary["quality"]["end_systole"]
    ]
    names = [name for name in DIRECTIONS if f"{name}_engineering" in rows[0]]
    figure, (row,) = frames(1, len(names), height=3.0)
    for panel, name in zip(row, names, strict=True):
        reach = 100 * _STRAIN_RANGES[name]
        colors = ScalarMappable(Normalize(-reach, reach), colormaps["coolwarm"])
        _bulls_eye(panel, {r["segment"]: 100 * r[f"{name}_engineering"] for r in rows}, colors)
        label(panel, name)
    return figure


def _contractility(result: Result) -> Any:
    figure, ((panel,),) = frames(1, 1, height=3.6)
    values = {row["segment"]: 100 * row["relative"] for row in result.tables["contractility"]}
    _bulls_eye(panel, values, ScalarMappable(Normalize(0, 200), colormaps["coolwarm"]))
    return figure


def _bulls_eye(panel: Any, values: dict[int, float], colors: ScalarMappable) -> None:
    for number, value in values.items():
        ring = 3 if number == 17 else (number - 1) // 6
        span = (60, 60, 90, 360)[ring]
        middle, radius = 90 + span * (number - 1 - 6 * ring) * (ring < 3), 4 - ring
        wedge = Wedge((0, 0), radius, middle - span / 2, middle + span / 2, width=1)
        panel.add_patch(wedge).set(facecolor=colors.to_rgba(value), edgecolor="white")
        place = (radius - 0.5) * (ring < 3) * np.exp(1j * np.radians(middle))
        panel.text(place.real, place.imag, f"{value:.0f}", ha="center", va="center", size=8)
    panel.set(xlim=(-4.1, 4.1), ylim=(-4.1, 4.1), aspect=1)
