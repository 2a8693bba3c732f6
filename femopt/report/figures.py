"""What the reports' figures share: slices in world orientation, and convergence plots."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from femopt.arrays import Array
from femopt.imaging.image import Image, bounding_box
from femopt.imaging.resampling import sample

Section = tuple[str, str, Any]
"""A heading, a caption, and a figure or the rows of a table."""


@dataclass(frozen=True, eq=False)
class Plane:
    """A slice along two world axes; `points` is (rows, columns, dim), the bottom row first."""

    title: str
    axes: tuple[int, int]
    points: Array

    @property
    def extent(self) -> Array:
        return self.points[[0, -1], [0, -1]][:, self.axes].T.ravel()

    def values(self, image: Image, order: int = 1, outside: str = "grid-constant") -> Array:
        return sample(image, self.points, order, outside)

    def show(self, panel: Any, values: Array, **style: Any) -> Any:
        panel.set(xticks=[], yticks=[])
        return panel.imshow(values, origin="lower", extent=self.extent, **style)

    def outline(self, panel: Any, values: Array, level: float, color: str, **style: Any) -> None:
        if values.min() < level < values.max():
            panel.contour(
                values, [level], colors=color, extent=self.extent, linewidths=1.1, **style
            )


def planes_through(content: Image, center: Array | None = None) -> list[Plane]:
    """Axial, coronal and sagittal planes around an image's nonzero part; in 2D, the image's own."""
    grid = content.grid.window(bounding_box(content.array != 0, margin=3))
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


def panels(
    rows: int, columns: int, height: float = 3.0, width: float = 9.6
) -> tuple[Figure, Array]:
    figure = Figure((min(width, 4.8 * columns), height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def convergence(summary: dict[str, Any]) -> Section:
    history = summary["convergence"]["history"]
    figure, ((left, right),) = panels(1, 2)
    for stage in sorted({row["stage"] for row in history}):
        steps, rows = zip(
            *((n, row) for n, row in enumerate(history) if row["stage"] == stage), strict=True
        )
        left.semilogy(steps, [row["objective"] for row in rows], "o-", markersize=3)
        right.semilogy(
            steps,
            [row["gradient"] / (rows[0]["gradient"] or 1) for row in rows],
            "o-",
            markersize=3,
        )
    left.set(xlabel="step", title="objective")
    right.set(xlabel="step", title="gradient, relative to its stage's first")
    return "Convergence history", "One curve for each stage of the solve.", figure
