"""A mesh's report: its regions, its boundaries and the cells' quality."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from femopt.imaging.image import Grid, Image
from femopt.imaging.interpolation.resampling import sample
from femopt.meshing.domains.anatomy import Anatomy
from femopt.meshing.facets import Adjacency, area_vectors
from femopt.meshing.mesh import Mesh, describe
from femopt.meshing.quality import angles
from femopt.report.figures import Section, frames, label, panels
from femopt.report.mesh.cuts import cut, cut_facets
from femopt.report.mesh.tables import facet_rows, region_rows
from femopt.report.page import filled
from femopt.report.planes import Plane, mark_sides, planes_through
from femopt.runtime.arrays import Array
from femopt.runtime.wording import flag

_REGION_COLORS = to_rgba_array(
    ["#9db4c8", "#f6e3b4", "#a9d3a4", "#e8a9a4", "#c5b0d5", "#9edae5", "#c49c94", "#f7b6d2"]
)
_FACET_COLORS = to_rgba_array(
    ["#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#8c564b"]
)
_MOST_IN_LEGEND, _MOST_SURFACES = 8, 3
# The world axes to the right and upward in each view.
_VIEWS = {"from above": ((1, 0, 0), (0, 1, 0)), "from the left": ((0, -1, 0), (0, 0, 1))}


def mesh_page(
    mesh: Mesh, anatomy: Anatomy, name: str, settings: dict[str, Any], warnings: list[str]
) -> str:
    sections: list[Section] = [
        (
            "Regions",
            "The cells in the color of their regions. Black lines are the input's borders, which "
            "the colors should follow.",
            partial(draw_regions, mesh, anatomy.voxels),
        ),
        ("Volumes", "A region's tag selects its cells, as in dx(1).", region_rows(mesh, anatomy)),
    ]
    if len(mesh.facets):
        caption = "Each tag of the facets has a color. Any untagged part of the boundary has none."
        sections.append(("Boundaries and interfaces", caption, partial(_facets, mesh)))
        caption = "A boundary's tag serves in ds and DirichletBC, and an interface's in dS."
        sections.append(("Areas", caption, facet_rows(mesh)))
    if mesh.dim == 3:
        sections.append(
            ("Surfaces", "The largest ones, each on its own.", partial(_surfaces, mesh))
        )
    caption = "Angles near 0 or 180 degrees slow down solvers, and spoil gradients."
    sections.append(("Quality", caption, partial(_quality, mesh)))
    flags = {flag(key): value for key, value in settings.items()}
    facts = describe(mesh.statistics())
    return filled("mesh.html", sections, name=name, facts=facts, warnings=warnings, flags=flags)


def draw_regions(mesh: Mesh, voxels: Image | None) -> Figure:
    """With the borders of the `voxels`' regions, if there are any."""
    planes, present = _planes(mesh), np.unique(mesh.tags)
    figure, grid = _frames(planes)
    for panel, plane in zip(grid, planes, strict=True):
        polygons, tags = cut(mesh, plane)
        colors = _colors(_REGION_COLORS, np.searchsorted(present, tags))
        cells = PolyCollection(polygons, facecolors=colors, edgecolors="#24466b80", linewidths=0.15)
        panel.add_collection(cells)
        regions = np.zeros(0) if voxels is None else sample(voxels, plane.points, order=0)
        for region in np.unique(regions[regions > 0]):
            plane.outline(panel, 1.0 * (regions == region), 0.5, "black", linewidths=0.4)
    names = {tag: name for name, tag in mesh.regions.items()}
    _legend(figure, [names.get(tag, f"tag {tag}") for tag in present.tolist()], _REGION_COLORS)
    return figure


def _planes(mesh: Mesh) -> list[Plane]:
    extent = np.ptp(mesh.points, axis=0)
    affine = np.diag([*1.06 * extent, 1.0])
    affine[:-1, -1] = mesh.points.min(axis=0) + extent / 2
    # A plane off the middle misses the gap between the hemispheres, and the lattice's vertices.
    center = mesh.points.mean(axis=0) + extent * (-0.1013, 0.0107, 0.1003)[: mesh.dim]
    return planes_through(Grid((1,) * mesh.dim, affine), [slice(0, 1)] * mesh.dim, center)


def _facets(mesh: Mesh) -> Figure:
    figure, grid = _frames(planes := _planes(mesh))
    for panel, plane in zip(grid, planes, strict=True):
        panel.add_collection(PolyCollection(cut(mesh, plane)[0], color="#ececec", linewidths=0.3))
        segments, tags = cut_facets(mesh, plane)
        panel.add_collection(
            LineCollection(segments, colors=_colors(_FACET_COLORS, tags - 1), linewidths=1)
        )
    _legend(figure, [*mesh.boundaries, *mesh.interfaces], _FACET_COLORS)
    return figure


def _surfaces(mesh: Mesh) -> Figure:
    names = {
        tag: name for group in (mesh.boundaries, mesh.interfaces) for name, tag in group.items()
    }
    largest = sorted(np.argsort(-np.bincount(mesh.facet_tags))[: min(_MOST_SURFACES, len(names))])
    shown = [
        (names[n], mesh.facets[mesh.facet_tags == n], _colors(_FACET_COLORS, n - 1))
        for n in largest
    ]
    shown = shown or [("boundary", Adjacency(mesh.cells).boundary()[0], _REGION_COLORS[0])]
    figure, grid = frames(len(_VIEWS), len(shown), 3.2)
    for row, (view, axes) in zip(grid, _VIEWS.items(), strict=True):
        for panel, (name, facets, color) in zip(row, shown, strict=True):
            _draw_surface(panel, mesh.points, facets, np.array(axes), color)
            label(panel, f"{_literal(name)}, {view}")
    return figure


def _draw_surface(panel: Any, points: Array, facets: Array, axes: Array, color: Array) -> None:
    """The far facets are drawn first, and each is shaded by its slope."""
    toward, flat = np.cross(*axes), points @ axes.T
    facets = facets[np.argsort((points @ toward)[facets].sum(axis=1))]
    normals = area_vectors(points, facets)
    light = np.abs(normals @ toward) / np.linalg.norm(normals, axis=1)
    shades = (0.3 + 0.7 * light[:, None]) * (0.45 + 0.55 * color[:3])
    panel.add_collection(
        PolyCollection(flat[facets], facecolors=shades, linewidths=0, antialiased=False),
        autolim=False,
    )
    lower, upper = flat.min(axis=0), flat.max(axis=0)
    panel.set(xlim=(lower[0], upper[0]), ylim=(lower[1], upper[1]), aspect=1)
    mark_sides(panel, axes)


def _quality(mesh: Mesh) -> Figure:
    figure, grid = panels(1, 2)
    kind = "dihedral angle" if mesh.dim == 3 else "angle"
    for panel, which, values in zip(
        grid[0], ("smallest", "largest"), angles(mesh.points, mesh.cells), strict=True
    ):
        panel.hist(
            values,
            np.arange(0, 181, 2) / (2 if which == "smallest" else 1),
            log=True,
            color="#24466b",
        )
        panel.set(xlabel=f"{which} {kind} of a cell, degrees", ylabel="cells")
    return figure


def _frames(planes: list[Plane]) -> tuple[Figure, Array]:
    """The first plane is large, and any others stand beside it."""
    figure = Figure((9.6, 7.0))
    places = [(0.01, 0.06, 0.56, 0.9), (0.58, 0.53, 0.41, 0.43), (0.58, 0.06, 0.41, 0.43)]
    grid = [figure.add_axes(place) for place in (places if planes[1:] else [(0, 0.06, 1, 0.9)])]
    for panel, plane in zip(grid, planes, strict=True):
        panel.set_axis_off()
        plane.frame(panel)
        label(panel, plane.title)
    return figure, np.array(grid)


def _colors(palette: Array, numbers: Array) -> Array:
    return palette[numbers % len(palette)]


def _legend(figure: Figure, names: list[str], palette: Array) -> None:
    if len(names) <= _MOST_IN_LEGEND:
        patches = [Patch(color=color) for color in palette[: len(names)]]
        figure.legend(
            patches, list(map(_literal, names)), loc="lower center", ncols=len(names), frameon=False
        )


def _literal(name: str) -> str:
    """Matplotlib takes what stands between dollar signs for a formula."""
    return name.replace("$", r"\$")
