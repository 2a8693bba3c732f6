"""Figures of the tumor commands."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from femopt.imaging.image import Image, bounding_box
from femopt.imaging.transforms.warps import pull_back
from femopt.meshing.mesh import Mesh
from femopt.report.densities import Outline, maps, outline_of, planes_of, wiped
from femopt.report.figures import Section, convergence, frames, label, panels
from femopt.report.glossary import Term, terms_for, written_unit
from femopt.report.mesh.cuts import draw_cut
from femopt.report.planes import Plane, planes_through
from femopt.report.text import scores_in_words
from femopt.report.treatment import plan_sections, rate_sections
from femopt.results.result import Result
from femopt.tumor.preprocessing.observation import SegmentationScan

_TISSUE_COLORS = ("#f3d9a4", "#b9c0cb", "#ffffff")
_VISIBLE = 0.2


def sections(result: Result) -> Iterator[Section]:
    if "scores" in result.tables:
        yield from _scores(result)
        return
    images, tissue = result.images, result.context["tissue"]
    anatomy = result.context.get("t1") or tissue.white.with_array(
        tissue.white.array + 0.55 * tissue.gray.array
    )
    if "plans" in result.tables:
        yield from plan_sections(result, anatomy)
        return
    if "scan" in result.context:
        yield from _inversion(result, anatomy)
    else:
        caption = f"On the last day, over the tissue. The white contour is at {_VISIBLE}."
        outline = [(images["density"], _VISIBLE, "white")]
        yield "Density", caption, partial(maps, anatomy, {"density": images["density"]}, outline)
        yield from _further(result, anatomy)
        yield "Growth", "The integral of the density.", partial(_course, result)
    if "series" in result.series:
        planes, mesh = planes_of(anatomy, images["density"]), result.series["series"].mesh
        caption = "Cut through the tumor, in red. Cells should be small wherever its front passes."
        yield "Mesh", caption, partial(_mesh, planes, mesh, images["density"])
    if "convergence" in result.summary:
        yield convergence(result.summary)


def _scores(result: Result) -> Iterator[Section]:
    shown = result.context
    outlines = [outline_of(shown["earlier"], "cyan"), outline_of(shown["later"], "lime")]
    caption = "The forecast density, with the fitted scan's tumor in cyan and the later in green."
    brain = shown["brain"].with_array(shown["brain"].array.astype(np.float32))
    yield "Forecast", caption, partial(maps, brain, {"forecast": shown["forecast"]}, outlines)
    caption = (
        "Overlap is with the whole later tumor, and 1 is perfect. A forecast is of use if it beats "
        "the even margin below it."
    )
    yield "Scores", caption, scores_in_words(result)


def _further(result: Result, anatomy: Image) -> Iterator[Section]:
    images, scan = result.images, result.context.get("scan")
    if "necrotic" in images:
        drawn = [outline_of(scan.necrosis.tumor, "cyan")] if scan else []
        rows = {name: images[name] for name in ("necrotic", "living")}
        caption = "Dead and living cells." + " The segmented necrosis is in cyan." * bool(scan)
        yield "Necrosis", caption, partial(maps, anatomy, rows, drawn)
    if "warp" in images:
        caption = "Planes through the largest displacement. The tumor's outline is in cyan."
        yield "Mass effect", caption, partial(_mass_effect, result, anatomy)


def _mass_effect(result: Result, anatomy: Image) -> Any:
    warp, density = result.images["warp"], result.images["density"]
    healthy = result.images.get("healthy_t1", anatomy)
    rows = {"healthy": healthy, "pushed": pull_back(healthy, warp)}
    if patient := result.context.get("t1"):
        rows["patient"] = patient
    lengths = np.einsum("...i,...i->...", warp.array, warp.array)
    center = warp.grid.centers(lengths.argmax())
    planes = planes_through(anatomy.grid, bounding_box(anatomy.array != 0, 3), center)
    figure, grid = frames(len(rows), len(planes))
    level = result.summary["options"].get("edema_threshold", _VISIBLE)
    for row, (name, image) in zip(grid, rows.items(), strict=True):
        label(row[0], beside=name)
        for panel, plane in zip(row, planes, strict=True):
            values = plane.values(image)
            plane.show(panel, values, cmap="gray", vmin=0, vmax=1.1 * np.percentile(values, 99))
            plane.outline(panel, plane.values(density), level, "cyan")
            label(panel, plane.title)
    return figure


def _inversion(result: Result, anatomy: Image) -> Iterator[Section]:
    images, scan = result.images, result.context["scan"]
    levels = scan.levels.values() if isinstance(scan, SegmentationScan) else ()
    drawn = [outline_of(scan.density.with_array(scan.density.array > c), "cyan") for c in levels]
    if drawn:
        fitted = [(images["density"], level, "white") for level in levels]
        caption = (
            "The segmentation's outlines in cyan, and the fit's at the same thresholds in white. "
            "They should lie together."
        )
        yield "Fit", caption, partial(maps, anatomy, {"fit": images["density"]}, drawn + fitted)
    else:
        level = max(scan.threshold, _VISIBLE)
        caption = f"The last scan and the model on its day, with the model's contour at {level:g}."
        rows = {"observed": scan.density, "fit": images["density"]}
        yield "Fit", caption, partial(maps, anatomy, rows, [(images["density"], level, "white")])
    yield from _further(result, anatomy)
    yield from rate_sections(result, anatomy)
    yield from _over_time(result, anatomy, drawn[:1])
    if "outline" in images:
        outlines = [outline_of(images["margin"], "orange"), outline_of(images["outline"], "lime")]
        caption = (
            "The 15 mm margin around the core in orange; in green, the same volume where the "
            "model is densest."
        )
        rows = {"density": images.get("scan_density", images["density"])}
        yield "Treatment outline", caption, partial(maps, anatomy, rows, outlines)
    if "intervals" in result.tables:
        caption = "90% intervals. They take the model as right, so the true error is likely larger."
        yield "Uncertainty", caption, [*map(_interval, result.tables["intervals"])]
    if "lcurve" in result.tables:
        yield "L-curve", "The chosen β is circled.", partial(_lcurve, result)


def _over_time(result: Result, anatomy: Image, outlines: list[Outline]) -> Iterator[Section]:
    images, options = result.images, result.summary["options"]
    truth = result.context.get("truth", {})

    def with_truth(name: str, row: str) -> dict[str, Image]:
        return ({"truth": truth[name]} if name in truth else {}) | {row: images[name]}

    days = [name.removeprefix("forecast_day") for name in images if name.startswith("forecast_day")]
    scanned = {"last scan": images.get("scan_density", images["density"])}
    states = {"first day": images["initial"]} | scanned
    if days:
        states = scanned | {f"day {days[-1]}": images[f"forecast_day{days[-1]}"]}
    caption = "Drag the slider to see the tumor grow."
    yield "Before and after", caption, partial(wiped, anatomy, states, outlines)
    heading, rows = (
        "Start" if options["initial"] == "scan" else "Origin",
        with_truth("initial", "estimate"),
    )
    yield heading, "The density that the model starts from.", partial(maps, anatomy, rows, outlines)
    for day in days:
        rows, caption = with_truth(f"forecast_day{day}", "forecast"), "The predicted density"
        if probability := images.get(f"probability_day{day}"):
            rows["probability"] = probability
            caption += f", and the chance that it exceeds {options['edema_threshold']:g}"
        yield f"Forecast for day {day}", f"{caption}.", partial(maps, anatomy, rows, outlines)


def _interval(row: dict[str, Any]) -> dict[str, str]:
    term = terms_for({"white"}).get(row["quantity"])
    if term is None:
        term = Term(row["quantity"].replace("focus", "Focus ").replace("_", ", "), "mm")
    # Enough digits to tell the ends apart.
    places = max(1 - math.floor(math.log10(max(row["high_95"] - row["low_5"], 1e-9))), 0)
    estimate, low, high = (f"{row[key]:.{places}f}" for key in ("estimate", "low_5", "high_95"))
    return {
        "Quantity": term.name,
        "Estimate": estimate,
        "90% interval": f"{low} to {high}",
        "Unit": term.unit,
    }


def _mesh(planes: list[Plane], mesh: Mesh, density: Image) -> Any:
    figure, (row,) = frames(1, len(planes), 4.8 if len(planes) == 1 else 3.6)
    for panel, plane in zip(row, planes, strict=True):
        draw_cut(panel, plane, mesh, _TISSUE_COLORS)
        plane.outline(panel, plane.values(density), _VISIBLE, "red")
        label(panel, plane.title)
    return figure


def _course(result: Result) -> Any:
    figure, ((panel,),) = panels(1, 1)
    course = result.tables["course"]
    panel.plot([row["day"] for row in course], [row["total"] for row in course], "o-")
    unit = written_unit(result.summary["quality"]["unit"])
    panel.set(xlabel="day", ylabel=f"tumor burden, {unit}")
    return figure


def _lcurve(result: Result) -> Any:
    figure, ((panel,),) = panels(1, 1)
    curve = result.tables["lcurve"]
    panel.loglog([row["misfit"] for row in curve], [row["penalty"] for row in curve], "o-")
    for row in curve:
        panel.annotate(f" {row['beta']:g}", (row["misfit"], row["penalty"]), fontsize=8)
        if row["beta"] == result.summary["parameters"]["beta"]:
            panel.plot(row["misfit"], row["penalty"], "o", markersize=12, fillstyle="none")
    panel.set(xlabel="misfit", ylabel="|p|²/2")
    return figure
