"""Figures of a tracked heart."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from femopt.imaging.image import Grid
from femopt.imaging.resampling import resample
from femopt.report.figures import Section, convergence, frames, label, panels
from femopt.result import Result

_FRAMES_SHOWN = 6


def sections(result: Result) -> Iterator[Section]:
    yield (
        "Contours",
        "The tracked walls over the frames; in 3D, one row for each of three slices.",
        partial(_contours, result),
    )
    yield (
        "Over the cycle",
        "Stresses are in units of the muscle's shear modulus.",
        partial(_curves, result),
    )
    yield convergence(result.summary)


def _contours(result: Result) -> Any:
    cine, labels, options = (
        result.context["cine"],
        result.images["labels"],
        result.summary["options"],
    )
    count, in_world = len(cine.frames), Grid(cine.grid.shape, cine.to_world @ cine.grid.affine)
    shown = (
        options["frame"]
        + np.unique(np.linspace(0, count, _FRAMES_SHOWN, endpoint=False).astype(int))
    ) % count
    used = np.flatnonzero(np.atleast_3d(cine.cavity.array).any(axis=(0, 1)))
    slices = np.unique(np.quantile(used, [0.15, 0.5, 0.85], method="nearest"))
    figure, grid = frames(len(slices), len(shown), height=1.7)
    for column, frame in zip(grid.T, shown, strict=True):
        tracked = np.atleast_3d(
            resample(labels.with_array(labels.array[..., frame]), in_world, order=0).array
        )
        label(column[0], f"frame {frame}")
        for panel, k in zip(column, slices, strict=True):
            panel.imshow(
                np.atleast_3d(cine.frames[frame])[..., k].T,
                cmap="gray",
                vmin=-0.1,
                vmax=1.2,
                origin="lower",
            )
            for inside, color in (
                (tracked[..., k] != 0, "lime"),
                (tracked[..., k] == options["cavity"][0], "red"),
            ):
                if inside.any() and not inside.all():
                    panel.contour(inside.T, [0.5], colors=color, linewidths=0.8)
    return figure


def _curves(result: Result) -> Any:
    figure, (row,) = panels(1, 3)
    titles = {
        "volumes": f"volume, {result.summary['quality']['unit']}",
        "strain": "strain",
        "forces": "forces",
    }
    for panel, (table, title) in zip(row, titles.items(), strict=True):
        rows = result.tables[table]
        for name in list(rows[0])[1:]:
            panel.plot(
                [entry[name] for entry in rows], "o-", markersize=3, label=name.replace("_", " ")
            )
        panel.set(title=title, xlabel="frame")
        panel.legend(fontsize=8)
    return figure
