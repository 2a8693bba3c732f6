"""A picture and a short HTML view of a result, an image, a mesh or a posterior."""

from __future__ import annotations

import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from femopt.imaging.image import Image, first_frame
from femopt.meshing.mesh import Mesh, describe
from femopt.report import figures, glossary
from femopt.report.mesh.page import draw_regions
from femopt.report.page import template
from femopt.report.planes import planes_through
from femopt.results.result import Result

# The images that say most of a result, in order.
_MAIN_IMAGES = ("density", "warped", "labels")


def plot(item: Any) -> Figure:
    drawings: dict[type, Any] = {Image: _image, Mesh: _mesh, Result: _result}
    figure = next((draw for kind, draw in drawings.items() if isinstance(item, kind)), _posterior)(
        item
    )

    def png() -> bytes:
        stream = io.BytesIO()
        figure.savefig(stream, format="png")
        return stream.getvalue()

    # Without pyplot, a notebook would show only the figure's name.
    figure._repr_png_ = png
    return figure


def html(item: Any) -> str:
    lines, facts, rows = [repr(item).strip("<>")], [], []
    if isinstance(item, Result):
        lines += item.summary.get("doubts", [])
        facts = glossary.main_facts(item.summary) if "quality" in item.summary else []
        rows = item.tables.get("estimates", [])
    elif isinstance(item, Mesh):
        lines.append(describe(item.statistics()))
    elif not isinstance(item, Image):
        rows = [{"parameter": name, **one._asdict()} for name, one in item.intervals().items()]
    return template("notebook.html").render(lines=lines, facts=facts, rows=rows, figure=plot(item))


def _image(image: Image) -> Figure:
    """Of vectors their length, of a series its first frame, and of complex values the modulus."""
    grid, values = image.grid, first_frame(image)
    if image.array.shape[grid.dim :] == (grid.dim,):
        values = np.linalg.norm(image.array, axis=-1)
    scalar = Image(
        (np.abs(values) if values.dtype.kind == "c" else values).astype(np.float32), grid
    )
    planes = planes_through(grid, [slice(0, n) for n in grid.shape])
    low, high = np.nanmin(scalar.array), np.nanmax(scalar.array)
    figure, panels = figures.frames(1, len(planes), 3.6)
    for panel, plane in zip(panels[0], planes, strict=True):
        shown = plane.show(panel, plane.values(scalar), cmap="gray", vmin=low, vmax=high)
        figures.label(panel, plane.title)
    figures.color_scale(figure, shown)
    return figure


def _mesh(mesh: Mesh) -> Figure:
    return draw_regions(mesh, None)


def _result(result: Result) -> Figure:
    """Its main image or its first field, or else how the optimizer converged."""
    for name in filter(result.images.__contains__, (*_MAIN_IMAGES, *result.images)):
        return _image(result.images[name])
    for control in result.controls:
        if (image := _as_image(control)) is not None:
            return _image(image)
    history = result.summary.get("convergence", {}).get("history")
    return figures.convergence(result.summary)[2]() if history else Figure((1, 0.1))


def _as_image(control: Any) -> Image | None:
    if isinstance(control, float):
        return None
    from femopt.fem.transfer import overview

    return overview(control)


def _posterior(posterior: Any) -> Figure:
    """The numbers' densities, or without numbers the eigenvalues."""
    intervals = dict(list(posterior.intervals().items())[:6])
    figure, panels = figures.panels(1, max(len(intervals), 1))
    for panel, (name, one) in zip(panels[0], intervals.items(), strict=False):
        steps = np.linspace(-4, 4, 200)
        panel.plot(one.value + one.deviation * steps, np.exp(-(steps**2) / 2))
        panel.axvspan(one.lower, min(one.upper, one.value + 4 * one.deviation), alpha=0.15)
        panel.set(xlabel=name.replace("$", r"\$"), yticks=[])
    if not intervals:
        panels[0, 0].semilogy(posterior.eigenvalues.clip(1e-3), ".")
        panels[0, 0].axhline(1, color="gray")
        panels[0, 0].set(xlabel="direction", ylabel="information of the data over the prior's")
    return figure
