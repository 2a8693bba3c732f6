"""Figures of a study."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from femopt.report.figures import Section, panels
from femopt.results.result import Result


def sections(result: Result) -> Iterator[Section]:
    rows, plots = result.tables["table"], result.context["plots"]
    yield "Figures", "The table's columns against each other.", partial(_plots, rows, plots)
    yield "Results", result.summary["method"], rows


def _plots(rows: list[dict[str, Any]], plots: Sequence[Any]) -> Any:
    figure, (grid,) = panels(1, len(plots), height=3.8)
    for panel, plot in zip(grid, plots, strict=True):
        curves: dict[str, list[tuple[float, float]]] = {}
        for row in rows:
            for column in plot.y:
                if column in row:
                    words = [
                        *(str(row[name]) for name in plot.by),
                        *[column.replace("_", " ")] * (len(plot.y) > 1),
                    ]
                    curves.setdefault(", ".join(words), []).append((row[plot.x], row[column]))
        for label, points in curves.items():
            panel.plot(
                *zip(*points, strict=True),
                "o-" if plot.logarithmic else "o",
                label=label,
                markersize=4,
            )
        if plot.logarithmic:
            panel.loglog()
        panel.set(
            xlabel=plot.x.replace("_", " "),
            ylabel=plot.y[0].replace("_", " ") if len(plot.y) == 1 else "",
        )
        if any(curves):
            panel.legend(fontsize=7)
    return figure
