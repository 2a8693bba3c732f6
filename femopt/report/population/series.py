"""Figures of a series that was corrected for motion."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

from femopt.imaging.image import Image
from femopt.report.figures import Section, panels
from femopt.report.population.groups import pictures
from femopt.results.result import Result


def motion(result: Result) -> Iterator[Section]:
    rows = result.tables["motion"]
    yield "Motion", "Of each frame against the reference.", partial(_curves, rows)
    caption = "The standard deviation over time. Bright edges are motion, and should fade."
    series = {"before": result.context["series"], "after": result.images["corrected"]}
    yield "Before and after", caption, partial(_variation, series)
    if doubtful := [row for row in rows if row["verdict"] != "good"]:
        listed = [{key: row[key] for key in ("frame", "reason")} for row in doubtful]
        yield "Doubtful frames", "motion.csv has all frames.", listed


def _curves(rows: list[dict[str, Any]]) -> Any:
    figure, (plots,) = panels(1, 3)
    groups = {
        "translation, mm": [f"{axis}_mm" for axis in "xyz"],
        "rotation, degrees": [f"{axis}_degrees" for axis in "xyz"],
        "mean in the object, mm": ["displacement_mm", "framewise_mm"],
    }
    for panel, (title, columns) in zip(plots, groups.items(), strict=True):
        for column in columns:
            panel.plot([row[column] for row in rows], label=column.split("_")[0])
        panel.set(xlabel="frame", title=title)
        panel.locator_params("x", integer=True)
        panel.legend()
    return figure


def _variation(series: dict[str, Image]) -> Any:
    deviations = {name: Image(one.array.std(axis=-1), one.grid) for name, one in series.items()}
    return pictures(deviations, cmap="magma")
