"""Registrations, warps and affines as maps between spaces, alone or one after another."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from os import PathLike
from pathlib import Path

import numpy as np

from femopt.imaging.image import Grid, Image, require_one_space, transform
from femopt.imaging.shifts import SliceShifts
from femopt.imaging.transforms.inversion import preimages
from femopt.imaging.transforms.warps import at_rest, followed_by, move_points
from femopt.io.images import FilePath
from femopt.io.transforms.fields import SampledWarp
from femopt.io.transforms.files import affine_for, read_transform
from femopt.io.transforms.fsl import Ends
from femopt.meshing.locating import locate_points
from femopt.registration.results import result_field, result_summary
from femopt.results.result import Result
from femopt.results.storage import load
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.progress import warn

Registration = Result | Image | FilePath
Registrations = Registration | Sequence[Registration]


class Link(ABC):
    """One map, in one direction. `grid` covers the space that it comes from, if that is known."""

    name: str
    extent = "the image"
    dim: int
    grid: Grid | None = None
    space: Grid | None = None
    """Any grid on either side, which tells how a slice lies in space."""

    @abstractmethod
    def move(self, points: Array) -> Array: ...

    def after(self, first: Image) -> Image:
        """The displacement of a warp and then this map."""
        start = first.grid.points()
        landed = start + first.array if first.array.size else start
        return first.with_array((self.move(landed) - start).astype(np.float32))

    def require_space(self, image: Image) -> None:
        if image.grid.dim != self.dim:
            raise InputError(f"{image.name} is {image.grid.dim}D but {self.name} is {self.dim}D")

    def count_outside(self, points: Array) -> int:
        """Of the points that this map is to move."""
        return 0


class _Affine(Link):
    def __init__(self, affine: Array, name: str) -> None:
        self.affine, self.name, self.dim = affine, name, len(affine) - 1

    def move(self, points: Array) -> Array:
        return transform(self.affine, points)

    def require_space(self, image: Image) -> None:
        self.affine, self.dim = affine_for(image.grid, self.affine, self.name), image.grid.dim


class _Field(Link):
    def __init__(self, warp: Image, name: str) -> None:
        self.warp, self.name, self.dim = warp, name, warp.grid.dim
        self.grid = self.space = None if isinstance(warp, SampledWarp) else warp.grid

    def move(self, points: Array) -> Array:
        return move_points(self.warp, points)

    def after(self, first: Image) -> Image:
        unmoved = not first.array.size and first.grid.matches(self.warp.grid)
        return Image(self.warp.array, first.grid) if unmoved else followed_by(first, self.warp)

    def require_space(self, image: Image) -> None:
        require_one_space(image, Image(self.warp.array, self.warp.grid, self.name))

    def count_outside(self, points: Array) -> int:
        indices, ends = self.warp.grid.to_index(points), np.array(self.warp.grid.shape) - 0.5
        return int(((indices < -0.5) | (indices > ends)).any(axis=-1).sum())


class _InvertedField(_Field):
    after = Link.after

    def __init__(self, warp: Image, name: str) -> None:
        super().__init__(warp, name)
        self.grid = None

    def move(self, points: Array) -> Array:
        return preimages(self.warp, points)

    def count_outside(self, points: Array) -> int:
        return super().count_outside(self.move(points))


class _Heartbeat(Link):
    """Between a heart's segmented frame and another. Beyond the mesh, its nearest point's move."""

    extent = "the heart's mesh"

    def __init__(self, source: Result | FilePath, frame: int | None, onward: bool) -> None:
        result = source if isinstance(source, Result) else load(source)
        series, self.name = result.series["heart"], "the tracked heart"
        if frame is None or not 0 <= frame < len(series.times):
            raise InputError(f"a tracked heart needs `--frame`, from 0 to {len(series.times) - 1}")
        moves = series.fields["displacement"][frame]
        self.cells, self.dim = series.mesh.cells, series.mesh.dim
        self.points = series.mesh.points + (0 if onward else moves)
        in_place = {"to_slice": [0] * (self.dim + 1), "shifts": [[0] * self.dim]}
        self.slices = SliceShifts(**result.summary.get("slices", in_place))
        self.moves = moves if onward else -moves
        self.grid = self.space = result.images["labels"].grid

    def move(self, points: Array) -> Array:
        flat = (points - self.slices.at(points)).reshape(-1, self.dim)
        cells, weights, _ = locate_points(self.points, self.cells, flat)
        moved = flat + np.einsum("nc,ncd->nd", weights, self.moves[self.cells[cells]])
        return (moved + self.slices.at(moved)).reshape(points.shape)

    def count_outside(self, points: Array) -> int:
        return int((locate_points(self.points, self.cells, points)[2] > 1e-3).sum())


@dataclass(frozen=True)
class Chain:
    """Maps to follow in turn. `densities` says that one of them was found for a density."""

    links: Sequence[Link]
    densities: bool

    @staticmethod
    def of(
        registrations: Registrations,
        to_fixed: bool,
        frame: int | None = None,
        ends: Ends | None = None,
    ) -> Chain:
        """Each registration's fixed space is the next one's moving space."""
        given = (
            [registrations]
            if isinstance(registrations, Result | Image | str | PathLike)
            else list(registrations)
        )
        if not given:
            raise InputError("needs at least one registration")
        links, densities = list[Link](), False
        for source in given if to_fixed else given[::-1]:
            if isinstance(source, Image):
                links.append(_from_warp(source, to_fixed))
                continue
            if not isinstance(source, Result) and Path(source).is_file():
                links += _from_file(source, to_fixed, ends if ends and len(given) == 1 else Ends())
                continue
            summary = result_summary(source, ("register", "cardiac"))
            if summary["command"] == "cardiac":
                links.append(_Heartbeat(source, frame, to_fixed))
            else:
                densities |= summary["options"].get("mass_preserving", False)
                warp = result_field(source, "inverse_warp" if to_fixed else "warp")
                links.append(_Field(warp, "the registration"))
        if frame is not None and not any(isinstance(link, _Heartbeat) for link in links):
            raise InputError("`--frame` is for a tracked heart")
        chain = Chain(links, densities)
        if grid := chain.any_grid:
            chain.require_space(Image(np.empty(0), grid, "the rest of the chain"))
        if len({link.dim for link in links}) > 1:
            raise InputError("the chain has both 2D and 3D transforms")
        return chain

    @property
    def dim(self) -> int:
        return self.links[0].dim

    @property
    def any_grid(self) -> Grid | None:
        return next((link.space for link in self.links if link.space), None)

    def require_space(self, image: Image) -> None:
        for link in self.links:
            link.require_space(image)

    def warp(self, grid: Grid) -> Image:
        """The whole chain's displacement on a grid."""
        warp = at_rest(grid)
        for link in self.links:
            warp = link.after(warp)
        return warp

    def as_one(self, grid: Grid) -> Array | Image:
        """One affine if all links are, or else the warp on a grid."""
        affines = [link.affine for link in self.links if isinstance(link, _Affine)]
        return (
            reduce(np.matmul, affines[::-1]) if len(affines) == len(self.links) else self.warp(grid)
        )

    def move(self, points: Array) -> Array:
        """A 2D chain also takes points in space, and moves them within its plane."""
        if self.dim == 2 and points.shape[-1:] == (3,):
            axes = grid.axes_in_space() if (grid := self.any_grid) else np.eye(2, 3)
            return points + (self.move(points @ axes.T) - points @ axes.T) @ axes
        if points.ndim < 1 or points.shape[-1] != self.dim:
            raise InputError(
                f"points of shape {points.shape} do not fit a {self.dim}D registration"
            )
        moved = points.reshape(-1, self.dim)
        for link in self.links:
            if outside := link.count_outside(moved):
                warn(
                    f"{outside} of {len(moved)} points lie outside {link.extent}; they move as its "
                    "nearest edge does"
                )
            moved = link.move(moved)
        return moved.reshape(points.shape)


def _from_warp(warp: Image, inverted: bool) -> Link:
    if warp.array.shape[warp.grid.dim :] != (warp.grid.dim,):
        raise InputError(f"{warp.name}: is no warp, which has {warp.grid.dim} values per voxel")
    return (_InvertedField if inverted else _Field)(warp, warp.name)


def _from_file(path: FilePath, inverted: bool, ends: Ends) -> list[Link]:
    def link(part: Array | Image) -> Link:
        if isinstance(part, Image):
            return _from_warp(replace(part, name=str(path)), inverted)
        return _Affine(np.linalg.inv(part) if inverted else part, str(path))

    return [*map(link, read_transform(path, ends))][:: -1 if inverted else 1]
