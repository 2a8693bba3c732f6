"""Figures of the tumor commands."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from femopt.imaging.image import Image, bounding_box
from femopt.imaging.warps import pull_back
from femopt.report.figures import (
    Section,
    color_scale,
    convergence,
    frames,
    label,
    panels,
    planes_through,
)
from femopt.results.result import Result
from femopt.tumor.observation import SegmentationScan

Outline = tuple[Image, float, str]


def sections(result: Result) -> Iterator[Section]:
    if "scores" in result.context:
        caption = "Dice with the whole later tumor, and the share of its core that each covers."
        yield "Scores", caption, result.tables["scores"]
        return
    images, tissue = result.images, result.context["tissue"]
    anatomy = result.context.get("t1") or tissue.white.with_array(
        tissue.white.array + 0.55 * tissue.gray.array
    )
    if "scan" in result.context:
        yield from _inversion(result, anatomy)
    else:
        yield (
            "Density",
            "At the last day, over the tissue.",
            partial(_maps, anatomy, {"density": images["density"]}),
        )
        yield from _further(result, anatomy)
        yield "Growth", "The integral of the density.", partial(_course, result)


def _further(result: Result, anatomy: Image) -> Iterator[Section]:
    images, scan = result.images, result.context.get("scan")
    if "necrotic" in images:
        drawn = [_drawn(scan.necrosis.tumor, "cyan")] if scan else []
        rows = {name: images[name] for name in ("necrotic", "living")}
        caption = "Dead and living cells." + " The segmented necrosis is in cyan." * bool(scan)
        yield "Necrosis", caption, partial(_maps, anatomy, rows, drawn)
    if "warp" in images:
        caption = "Planes through the largest displacement. The tumor's outline is in cyan."
        yield "Mass effect", caption, partial(_pushed, result, anatomy)


def _drawn(mask: Image, color: str) -> Outline:
    return mask.with_array(mask.array * np.float32(1)), 0.5, color


def _pushed(result: Result, anatomy: Image) -> Any:
    warp, density = result.images["warp"], result.images["density"]
    healthy = result.images.get("healthy_t1", anatomy)
    rows = {"healthy": healthy, "pushed": pull_back(healthy, warp)}
    if patient := result.context.get("t1"):
        rows["patient"] = patient
    lengths = np.einsum("...i,...i->...", warp.array, warp.array)
    center = warp.grid.to_world(np.array(np.unravel_index(lengths.argmax(), lengths.shape)))
    planes = planes_through(anatomy.grid, bounding_box(anatomy.array != 0, 3), center)
    figure, grid = frames(len(rows), len(planes))
    level = result.summary["options"].get("edema_threshold", 0.2)
    for row, (name, image) in zip(grid, rows.items(), strict=True):
        label(row[0], beside=name)
        for panel, plane in zip(row, planes, strict=True):
            values = plane.values(image)
            plane.show(panel, values, cmap="gray", vmin=0, vmax=1.1 * np.percentile(values, 99))
            plane.outline(panel, plane.values(density), level, "cyan")
            label(panel, plane.title)
    return figure


def _inversion(result: Result, anatomy: Image) -> Iterator[Section]:
    images, scan, truth = result.images, result.context["scan"], result.context.get("truth", {})
    drawn: list[Outline] = []
    if isinstance(scan, SegmentationScan):
        drawn = [
            _drawn(scan.density.with_array(scan.density.array > level), "cyan")
            for level in scan.levels.values()
        ]
        fitted = [(images["density"], level, "white") for level in scan.levels.values()]
        caption = (
            "The segmentation's outlines in cyan, and the fit's at the same thresholds in white."
        )
        yield "Fit", caption, partial(_maps, anatomy, {"fit": images["density"]}, drawn + fitted)
    else:
        yield (
            "Fit",
            "The last scan and the model at its day.",
            partial(_maps, anatomy, {"observed": scan.density, "fit": images["density"]}),
        )
    yield from _further(result, anatomy)
    for name in ["initial", *(name for name in images if name.startswith("forecast_day"))]:
        rows = ({"truth": truth[name]} if name in truth else {}) | {
            "estimate" if name == "initial" else "forecast": images[name]
        }
        day = name.removeprefix("forecast_day")
        heading, caption = (
            ("Origin", "The density that the model starts from.")
            if name == "initial"
            else (f"Forecast for day {day}", "The predicted density.")
        )
        if probability := images.get(f"probability_day{day}"):
            rows["probability"] = probability
            level = result.summary["options"]["edema_threshold"]
            caption += f" Below, the chance that it exceeds {level:g}."
        yield heading, caption, partial(_maps, anatomy, rows, drawn[:1])
    if "outline" in images:
        outlines = [_drawn(images["margin"], "orange"), _drawn(images["outline"], "lime")]
        caption = (
            "The 15 mm margin around the core in orange; in green, the same volume where the "
            "model is densest."
        )
        yield (
            "Treatment outline",
            caption,
            partial(
                _maps, anatomy, {"density": images.get("scan_density", images["density"])}, outlines
            ),
        )
    if "intervals" in result.tables:
        yield (
            "Uncertainty",
            "90% intervals of the Laplace approximation.",
            result.tables["intervals"],
        )
    if "lcurve" in result.tables:
        yield "L-curve", "The chosen β is circled.", partial(_lcurve, result)
    yield convergence(result.summary)


def _maps(anatomy: Image, rows: dict[str, Image], outlines: Sequence[Outline] = ()) -> Any:
    """Densities over the anatomy, in three planes through the last one's dense part."""
    last = list(rows.values())[-1]
    dense = np.argwhere(last.array >= last.array.max() * 0.6)
    center = dense[np.linalg.norm(dense - dense.mean(axis=0), axis=1).argmin()]
    planes = planes_through(
        anatomy.grid, bounding_box(anatomy.array != 0, 3), last.grid.to_world(center)
    )
    figure, grid = frames(len(rows), len(planes))
    top = min(max(float(image.array.max()) for image in rows.values()), 1.0) or 1.0
    for row, (name, image) in zip(grid, rows.items(), strict=True):
        label(row[0], beside=name)
        for panel, plane in zip(row, planes, strict=True):
            background = plane.values(anatomy)
            plane.show(
                panel, background, cmap="gray", vmin=0, vmax=1.3 * np.percentile(background, 99)
            )
            values = plane.values(image)
            shown = plane.show(
                panel,
                values,
                cmap="plasma",
                vmin=0,
                vmax=top,
                alpha=np.clip(values / (0.15 * top), 0, 0.8),
            )
            for field, level, color in outlines:
                plane.outline(panel, plane.values(field), level, color)
            label(panel, plane.title)
    color_scale(figure, shown)
    return figure


def _course(result: Result) -> Any:
    figure, ((panel,),) = panels(1, 1)
    course = result.tables["course"]
    panel.plot([row["day"] for row in course], [row["total"] for row in course], "o-")
    panel.set(xlabel="day", ylabel=result.summary["quality"]["unit"])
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
