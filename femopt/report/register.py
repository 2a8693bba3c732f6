"""Figures of a registration."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm

from femopt.imaging.image import Image
from femopt.imaging.warps import move_points
from femopt.report.figures import Plane, Section, convergence, panels, planes_through
from femopt.result import Result

_GRID_SPACING = 6


def sections(result: Result) -> Iterator[Section]:
    context = result.context
    planes = planes_through(context["fixed"].with_array(context["fixed"].array > 0.05))
    yield "Images", "Residuals are against the fixed image, on one scale.", _images(context, planes)
    caption = (
        "Where the fixed grid's lines land in the moving image, and how the map scales volume."
    )
    yield "The map", caption, _map(result.images["warp"], result.images["jacobian"], planes)
    yield convergence(result.summary)


def _images(context: dict[str, Image], planes: list[Plane]) -> Any:
    figure, grid = panels(len(planes), 5, height=2.2)
    for row, plane in zip(grid, planes, strict=True):
        fixed, moving, warped = (
            plane.values(context[name]) for name in ("fixed", "moving", "warped")
        )
        for panel, values in zip(row, (fixed, moving, warped), strict=False):
            plane.show(panel, values, cmap="gray", vmin=0, vmax=1)
        for panel, values in zip(row[3:], (moving, warped), strict=True):
            plane.show(panel, values - fixed, cmap="RdBu_r", vmin=-0.7, vmax=0.7)
        row[0].set_ylabel(plane.title, fontsize=9)
    for panel, title in zip(
        grid[0], ("fixed", "moving", "warped", "residual before", "residual after"), strict=True
    ):
        panel.set_title(title, fontsize=10)
    return figure


def _map(warp: Image, jacobian: Image, planes: list[Plane]) -> Any:
    figure, grid = panels(2, len(planes))
    for (lines, scaling), plane in zip(grid.T, planes, strict=True):
        landed = move_points(warp, plane.points)[..., plane.axes]
        for curves in (landed[::_GRID_SPACING].swapaxes(0, 1), landed[:, ::_GRID_SPACING]):
            lines.plot(curves[..., 0], curves[..., 1], color="#24466b", linewidth=0.5)
        lines.set(aspect=1, xticks=[], yticks=[])
        lines.set_title(plane.title, fontsize=9)
        values = np.maximum(plane.values(jacobian, outside="nearest"), 1e-3)
        shown = plane.show(scaling, values, cmap="PuOr_r", norm=LogNorm(0.2, 5))
    figure.colorbar(
        shown, ax=grid[1], label="det ∇y", ticks=[0.2, 0.5, 1, 2, 5], format="%g"
    ).minorticks_off()
    return figure
