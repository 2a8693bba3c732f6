"""Figures of a template, and of changes of volume."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from femopt.imaging.image import Image
from femopt.report.figures import Section, color_scale, drawn_rows
from femopt.report.planes import planes_through
from femopt.results.result import Result

_MOST_DRAWN = 6


def template(result: Result) -> Iterator[Section]:
    images = result.images
    caption = "The mean of the registered subjects. It should be nearly as sharp as one of them."
    yield "The template", caption, partial(pictures, {"": images["template"]}, cmap="gray")
    caption = "The subjects' standard deviation, with intensities from 0 to 1."
    yield "Where they differ", caption, partial(pictures, {"": images["deviation"]}, cmap="magma")
    yield "Subjects", "Each number is that of a warp's file.", result.tables["subjects"]
    caption = "The update should fall below a voxel, and the agreement level off."
    yield "Rounds", caption, result.tables["rounds"]


def morphometry(result: Result) -> Iterator[Section]:
    names = [*result.images][:_MOST_DRAWN]
    images = {name.removeprefix("log_jacobian").strip("_"): result.images[name] for name in names}
    reach = float(max(np.percentile(np.abs(images[name].array), 99.5) for name in images)) or 1.0
    caption = (
        "Orange where the moving image is larger than its affine predicts, and purple smaller."
    )
    caption += " The first subjects are shown." * (len(result.images) > _MOST_DRAWN)
    draw = partial(pictures, images, cmap="PuOr_r", vmin=-reach, vmax=reach)
    yield "Log-Jacobian", caption, draw
    if rows := result.tables.get("regions"):
        yield "Regions", f"Volumes are in {result.summary['quality']['unit']}.", rows


def pictures(images: dict[str, Image], **style: Any) -> Any:
    """A row of planes for each of some images on one grid, with one scale."""
    first = next(iter(images.values()))
    planes = planes_through(first.grid, [slice(None)] * first.grid.dim)
    style = {"vmin": first.array.min(), "vmax": first.array.max()} | style

    def draw(image: Image, panel: Any, number: int) -> Any:
        return planes[number].show(panel, planes[number].values(image), **style)

    drawings = {name: partial(draw, image) for name, image in images.items()}
    figure, shown = drawn_rows([plane.title for plane in planes], dict(drawings), flat_height=4)
    color_scale(figure, shown)
    return figure
