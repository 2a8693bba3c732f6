"""Figures of the tumor commands."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from femopt.imaging.image import Image
from femopt.report.figures import Section, convergence, panels, planes_through
from femopt.result import Result


def sections(result: Result) -> Iterator[Section]:
    images, tissue = result.images, result.context["tissue"]
    anatomy = tissue.white.with_array(tissue.white.array + 0.55 * tissue.gray.array)
    if "observed" not in result.context:
        yield (
            "Density",
            "At the last day, over the tissue.",
            _densities(anatomy, {"density": images["density"]}),
        )
        yield "Growth", "The integral of the density.", _course(result)
        return
    rows = {"observed": result.context["observed"], "fit": images["density"]}
    yield "Fit", "The last scan and the model at its day.", _densities(anatomy, rows)
    truth = result.context.get("truth", {})
    for name in ["initial", *(name for name in images if name.startswith("forecast_day"))]:
        rows = ({"truth": truth[name]} if name in truth else {}) | {"estimate": images[name]}
        heading = (
            "Initial density"
            if name == "initial"
            else f"Forecast for day {name.removeprefix('forecast_day')}"
        )
        yield heading, "Through its center of mass.", _densities(anatomy, rows)
    if "lcurve" in result.tables:
        yield "L-curve", "The chosen β is circled.", _lcurve(result)
    yield convergence(result.summary)


def _densities(anatomy: Image, rows: dict[str, Image]) -> Any:
    last = list(rows.values())[-1]
    dense = np.argwhere(last.array >= last.array.max() / 2)
    planes = planes_through(anatomy, last.grid.to_world(dense.mean(axis=0)))
    figure, grid = panels(len(rows), len(planes))
    top = min(max(float(image.array.max()) for image in rows.values()), 1.0) or 1.0
    for row, (name, image) in zip(grid, rows.items(), strict=True):
        row[0].set_ylabel(name)
        for panel, plane in zip(row, planes, strict=True):
            plane.show(panel, plane.values(anatomy), cmap="gray", vmin=0, vmax=1.3)
            values = plane.values(image)
            opacity = np.clip(values / (0.15 * top), 0, 0.9)
            shown = plane.show(panel, values, cmap="plasma", vmin=0, vmax=top, alpha=opacity)
            panel.set_title(plane.title, fontsize=9)
    figure.colorbar(shown, ax=grid, label="density", shrink=0.8)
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
