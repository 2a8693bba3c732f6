"""Figures of a registration."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm

from femopt.imaging.slabs import Slab
from femopt.registration.scans import CONTENT_LEVEL
from femopt.report.figures import (
    Plane,
    Section,
    color_scale,
    convergence,
    frames,
    label,
    planes_through,
)
from femopt.results.result import Result
from femopt.runtime.arrays import Array

_GRID_SPACING = 6
_IMAGES = ("fixed", "moving", "warped")

Slices = list[tuple[Plane, dict[str, Array]]]


def sections(result: Result) -> Iterator[Section]:
    slabs = {name: result.context[name] for name in _IMAGES}
    slabs |= {name: Slab.of(result.images[name]) for name in ("warp", "jacobian")}
    fixed = slabs["fixed"]
    slices = [
        (plane, {name: slab.at(plane.points) for name, slab in slabs.items()})
        for plane in planes_through(fixed.whole, fixed.box_above(CONTENT_LEVEL, margin=3))
    ]
    yield "Images", "Residuals are against the fixed image, on one scale.", partial(_images, slices)
    caption = (
        "Where the fixed grid's lines land in the moving image, and how the map scales volume."
    )
    yield "The map", caption, partial(_map, slices)
    if "convergence" in result.summary:
        yield convergence(result.summary)


def _images(slices: Slices) -> Any:
    figure, grid = frames(len(slices), 5, height=2.0)
    for row, (plane, values) in zip(grid, slices, strict=True):
        for panel, name in zip(row, _IMAGES, strict=False):
            plane.show(panel, values[name], cmap="gray", vmin=0, vmax=1)
        for panel, name in zip(row[3:], _IMAGES[1:], strict=True):
            plane.show(panel, values[name] - values["fixed"], cmap="RdBu_r", vmin=-0.7, vmax=0.7)
        label(row[0], beside=plane.title)
    for panel, title in zip(grid[0], (*_IMAGES, "residual before", "residual after"), strict=True):
        label(panel, title)
    return figure


def _map(slices: Slices) -> Any:
    figure, grid = frames(2, len(slices))
    for (lines, scaling), (plane, values) in zip(grid.T, slices, strict=True):
        landed = (plane.points + values["warp"])[..., plane.axes]
        curves = [*landed[::_GRID_SPACING], *landed.swapaxes(0, 1)[::_GRID_SPACING]]
        lines.add_collection(LineCollection(curves, color="#24466b", linewidth=0.5))
        lines.set_aspect(1)
        lines.autoscale()
        label(lines, plane.title)
        scales = np.maximum(values["jacobian"], 1e-3)
        shown = plane.show(scaling, scales, cmap="PuOr_r", norm=LogNorm(0.2, 5))
    color_scale(figure, shown, label="det ∇y", ticks=[0.2, 0.5, 1, 2, 5], format="%g")
    return figure
