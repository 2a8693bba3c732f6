"""What the reports' figures share: slices in world orientation, and convergence plots."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from femopt.imaging.image import Grid, Image
from femopt.imaging.resampling import sample
from femopt.runtime.arrays import Array

_WIDTH, _SCALE_WIDTH = 9.6, 0.9

Section = tuple[str, str, Any]
"""A heading, a caption, and the rows of a table or a function that draws a figure."""


@dataclass(frozen=True, eq=False)
class Plane:
    """A slice along two world axes; `points` is (rows, columns, dim), the bottom row first."""

    title: str
    axes: tuple[int, int]
    points: Array

    @property
    def extent(self) -> Array:
        return self.points[[0, -1], [0, -1]][:, self.axes].T.ravel()

    def values(self, image: Image) -> Array:
        return sample(image, self.points)

    def show(self, panel: Any, values: Array, **style: Any) -> Any:
        return panel.imshow(values, origin="lower", extent=self.extent, **style)

    def outline(self, panel: Any, values: Array, level: float, color: str, **style: Any) -> None:
        if values.min() < level < values.max():
            panel.contour(
                values, [level], colors=color, extent=self.extent, linewidths=1.1, **style
            )


def planes_through(grid: Grid, box: Sequence[slice], center: Array | None = None) -> list[Plane]:
    """Axial, coronal and sagittal planes across a part of a grid; in 2D, the grid's own."""
    grid = grid.window(box)
    lower, upper = grid.corners().min(axis=0), grid.corners().max(axis=0)
    center = (lower + upper) / 2 if center is None else center
    step = (upper - lower).max() / 240
    views = (
        [("", (0, 1))]
        if grid.dim == 2
        else [("axial", (0, 1)), ("coronal", (0, 2)), ("sagittal", (1, 2))]
    )
    planes = []
    for name, axes in views:
        across = np.meshgrid(*(np.arange(lower[axis], upper[axis], step) for axis in axes))
        points = np.broadcast_to(center, (*across[0].shape, grid.dim)).copy()
        points[..., axes] = np.stack(across, axis=-1)
        normal = 3 - sum(axes)
        title = name and f"{name}, {'xyz'[normal]} = {center[normal]:.0f} mm"
        planes.append(Plane(title, axes, points))
    return planes


def panels(rows: int, columns: int, height: float = 3.0) -> tuple[Figure, Array]:
    """For plots, with room for their labels."""
    figure = Figure((min(_WIDTH, 4.8 * columns), height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def frames(rows: int, columns: int, height: float = 3.0) -> tuple[Figure, Array]:
    """For pictures. Without ticks and an automatic layout they are drawn faster."""
    figure = Figure((width := min(_WIDTH, 4.8 * columns), height * rows))
    top = 1 - 0.25 / (height * rows)
    edges = {"left": 0.3 / width, "right": 1 - _SCALE_WIDTH / width, "bottom": 0.01, "top": top}
    spaces = {"wspace": 0.04, "hspace": 0.12}
    grid = figure.subplots(rows, columns, squeeze=False, gridspec_kw=edges | spaces)
    for panel in grid.flat:
        panel.set_axis_off()
    return figure, grid


def label(panel: Any, above: str = "", beside: str = "") -> None:
    style = {"transform": panel.transAxes, "fontsize": 9}
    panel.text(0.5, 1.02, above, ha="center", va="bottom", **style)
    panel.text(-0.02, 0.5, beside, ha="right", va="center", rotation=90, **style)


def color_scale(figure: Figure, shown: Any, **style: Any) -> None:
    inch = 1 / figure.get_figwidth()
    place = figure.add_axes((1 - (_SCALE_WIDTH - 0.1) * inch, 0.1, 0.15 * inch, 0.7))
    figure.colorbar(shown, place, **style).minorticks_off()


def convergence(summary: dict[str, Any]) -> Section:
    draw = partial(_history, summary["convergence"]["history"])
    return "Convergence history", "One curve for each stage of the solve.", draw


def _history(history: list[dict[str, float]]) -> Figure:
    figure = Figure((_WIDTH, 3))
    edges = {"left": 0.08, "right": 0.98, "bottom": 0.16, "top": 0.9}
    left, right = figure.subplots(1, 2, gridspec_kw=edges)
    for stage in sorted({row["stage"] for row in history}):
        steps = [n for n, row in enumerate(history) if row["stage"] == stage]
        objective, gradient = np.array(
            [(history[n]["objective"], history[n]["gradient"]) for n in steps]
        ).T
        left.semilogy(steps, objective, "o-", markersize=3)
        right.semilogy(steps, gradient / (gradient[0] or 1), "o-", markersize=3)
    for panel, title in ((left, "objective"), (right, "gradient, relative to its stage's first")):
        panel.set(xlabel="step", title=title)
        panel.locator_params("x", integer=True)
        # Plain numbers spare Matplotlib its slow parser of formulas.
        panel.yaxis.set_major_formatter(LogFormatter())
        panel.yaxis.set_minor_formatter(LogFormatter())
    return figure
