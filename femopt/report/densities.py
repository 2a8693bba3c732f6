"""Densities drawn over the anatomy."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from femopt.imaging.image import Image, bounding_box
from femopt.report.figures import Drawing, Wipe, color_scale, drawn_rows, wipe
from femopt.report.planes import Plane, planes_through

Outline = tuple[Image, float, str]
"""An image, the level of its contour, and a color."""


def outline_of(mask: Image, color: str) -> Outline:
    return mask.with_array(mask.array * np.float32(1)), 0.5, color


def planes_of(anatomy: Image, density: Image) -> list[Plane]:
    """Through the middle of its dense part."""
    dense = np.argwhere(density.array >= density.array.max() * 0.6)
    center = density.grid.to_world(
        dense[np.linalg.norm(dense - dense.mean(axis=0), axis=1).argmin()]
    )
    return planes_through(anatomy.grid, bounding_box(anatomy.array != 0, 3), center)


def _painter(
    anatomy: Image,
    rows: dict[str, Image],
    outlines: Sequence[Outline],
    through: Image | None = None,
) -> tuple[list[Plane], dict[str, Drawing]]:
    """Planes through the last density or another, and a drawing of each over the anatomy."""
    planes = planes_of(anatomy, through or [*rows.values()][-1])
    top = min(max(float(image.array.max()) for image in rows.values()), 1.0) or 1.0
    backgrounds = [plane.values(anatomy) for plane in planes]
    contours = [
        [(plane.values(field), level, color) for field, level, color in outlines]
        for plane in planes
    ]

    def draw(image: Image, panel: Any, number: int) -> Any:
        plane, background = planes[number], backgrounds[number]
        plane.show(panel, background, cmap="gray", vmin=0, vmax=1.3 * np.percentile(background, 99))
        values = plane.values(image)
        alpha = np.clip(values / (0.15 * top), 0, 0.8)
        shown = plane.overlay(panel, values, cmap="plasma", vmin=0, vmax=top, alpha=alpha)
        for contour in contours[number]:
            plane.outline(panel, *contour)
        return shown

    return planes, {name: partial(draw, image) for name, image in rows.items()}


def maps(
    anatomy: Image,
    rows: dict[str, Image],
    outlines: Sequence[Outline] = (),
    through: Image | None = None,
) -> Any:
    planes, drawings = _painter(anatomy, rows, outlines, through)
    figure, shown = drawn_rows([plane.title for plane in planes], drawings, flat_height=4.2)
    color_scale(figure, shown, label="density" + ", or probability" * ("probability" in rows))
    return figure


def wiped(anatomy: Image, states: dict[str, Image], outlines: Sequence[Outline]) -> Wipe:
    planes, drawings = _painter(anatomy, states, outlines)
    return wipe(len(planes), drawings)
