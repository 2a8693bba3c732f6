"""Figures of fused labels, and of two label maps against each other."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from femopt.imaging.image import Image, bounding_box
from femopt.imaging.interpolation.resampling import sample
from femopt.imaging.slabs import Slab
from femopt.report.figures import Section, drawn_rows
from femopt.report.planes import Plane, planes_through
from femopt.report.population.groups import pictures
from femopt.results.result import Result


def fuse(result: Result) -> Iterator[Section]:
    labels, confidence = (Slab.of(result.images[n]).joined() for n in ("labels", "confidence"))
    draw = partial(_fused, result.context["target"], labels)
    yield "The labels", "Their borders should follow the target's edges.", draw
    caption = "The winning label's fraction of the votes. Check the regions where it is low."
    yield "Confidence", caption, partial(pictures, {"": confidence}, cmap="viridis", vmin=0, vmax=1)
    caption = f"In {result.summary['quality']['unit']}. The expected volume sums the probabilities."
    yield "Volumes", caption, result.tables["volumes"]
    caption = "Dice is with the fused labels. An atlas that lies far below the others does harm."
    yield "Atlases", caption, result.tables["atlases"]


def overlap(result: Result) -> Iterator[Section]:
    draw = partial(_compared, result.context["first"], result.context["second"])
    yield "The two maps", "Gray where their labels agree, and red where they differ.", draw
    caption = f"Volumes are in {result.summary['quality']['unit']}."
    yield "Labels", caption, result.tables["overlap"]


def _planes(labels: Image) -> list[Plane]:
    labeled = labels.array != 0
    return planes_through(labels.grid, bounding_box(labeled if labeled.any() else ~labeled, 3))


def _fused(target: Image, labels: Image) -> Any:
    planes = _planes(labels)

    def draw(panel: Any, number: int) -> None:
        plane = planes[number]
        plane.show(panel, plane.values(target), cmap="gray", vmin=0, vmax=1)
        values = sample(labels, plane.points, order=0)
        colors = np.ma.masked_where(values == 0, values % 19)
        plane.overlay(panel, colors, cmap="tab20", vmin=0, vmax=19, alpha=0.5, interpolation="none")

    return drawn_rows([plane.title for plane in planes], {"": draw}, flat_height=4.4)[0]


def _compared(first: Image, second: Image) -> Any:
    planes = _planes(first.with_array((first.array != 0) | (second.array != 0)))

    def draw(panel: Any, number: int) -> None:
        one, other = (sample(image, planes[number].points, order=0) for image in (first, second))
        colors = np.array([(1, 1, 1), (0.6, 0.6, 0.6), (0.8, 0.15, 0.1)])
        planes[number].show(panel, colors[np.where(one != other, 2, one != 0)])

    return drawn_rows([plane.title for plane in planes], {"": draw}, flat_height=4.4)[0]
