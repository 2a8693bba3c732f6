"""The regions to mesh, from nested closed surfaces."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numba
import numpy as np

from femopt.imaging.image import Grid, Image
from femopt.io.images import FilePath
from femopt.meshing.domains.anatomy import Anatomy, filled, from_labels
from femopt.meshing.domains.geometry import Geometry
from femopt.meshing.domains.levelset import LevelSet
from femopt.meshing.domains.partition import Partition
from femopt.meshing.domains.selection import Selection
from femopt.meshing.files import read_surface
from femopt.meshing.formats.cortical import is_freesurfer
from femopt.meshing.options import MeshOptions
from femopt.meshing.quality import Vector, cross, dot
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError

_FEWEST_VOXELS_ACROSS, _MOST_VOXELS = 64, 1.5e7
_VOXELS_PER_CELL = 4
# In voxels: how far from a surface its distance is known.
_BAND = 2.0
# No ray then runs exactly through an edge of a surface with round coordinates.
_OFFSET = np.sqrt([2.0, 3.0, 5.0]) % 1


@dataclass(frozen=True, eq=False)
class _Surface:
    corners: Array
    is_oriented: bool

    @staticmethod
    def read(path: FilePath) -> _Surface:
        points, triangles = read_surface(path)
        points, numbers = np.unique(points, axis=0, return_inverse=True)
        triangles = numbers.ravel()[triangles]
        edges = np.stack([triangles, np.roll(triangles, 1, axis=1)], axis=2).reshape(-1, 2)
        edges = edges[edges[:, 0] != edges[:, 1]]
        _, same = np.unique(np.sort(edges, axis=1) @ (len(points), 1), return_inverse=True)
        if loose := int((np.bincount(same) % 2).sum()):
            raise InputError(f"{path}: the surface is not closed: {loose} edges border a hole")
        directions = np.bincount(same, np.sign(edges[:, 0] - edges[:, 1]))
        return _Surface(points[triangles], not directions.any())

    def inside(self, grid: Grid) -> Array:
        """By the winding number, which allows for a surface that passes through itself."""
        windings = np.cumsum(_ray_crossings(self._indices(grid), grid.shape), axis=2, dtype=np.int8)
        return windings != 0 if self.is_oriented else windings % 2 == 1

    def distances(self, grid: Grid) -> Array:
        """In voxels."""
        return _distances(self._indices(grid), grid.shape)

    def _indices(self, grid: Grid) -> Array:
        return grid.to_index(self.corners.reshape(-1, 3)).reshape(-1, 3, 3)


def from_surfaces(
    paths: Sequence[FilePath], selection: Selection, options: MeshOptions, finest: float
) -> Anatomy:
    """Label n is what lies inside surface n, and in none that encloses less."""
    if not paths:
        raise InputError("the list of surfaces is empty")
    surfaces = [_Surface.read(path) for path in paths]
    grid = _grid(np.concatenate([surface.corners for surface in surfaces]).reshape(-1, 3), finest)
    insides = [surface.inside(grid) for surface in surfaces]
    order = np.argsort([-inside.sum() for inside in insides], kind="stable")
    labels = np.zeros(grid.shape, np.int32)
    for n in order:
        labels[insides[n]] = n + 1
    for n in np.setdiff1d(order, np.flatnonzero(np.bincount(labels.ravel())) - 1):
        raise InputError(f"{paths[n]}: encloses nothing that another surface does not")
    selection = _named(selection, paths)
    anatomy = from_labels(Image(labels, grid, "the surfaces"), selection, options)

    number_of = {n: k for k, group in enumerate(selection.regions.values(), 1) for n in group}
    numbers = np.array([number_of.get(n, 0) for n in range(len(paths) + 1)], np.int32)
    field, nearest = np.full(grid.shape, -_BAND, np.float32), np.full(grid.shape, _BAND, np.float32)
    volumes, taken = np.zeros(len(anatomy.volumes)), np.zeros(grid.shape, np.float32)
    signed = {
        n: np.where(insides[n], 1, -1).astype(np.int8) * surfaces[n].distances(grid) for n in order
    }
    for n in order:
        field = np.maximum(field, signed[n]) if numbers[n + 1] else np.minimum(field, -signed[n])
        nearest = np.minimum(nearest, np.abs(signed[n]))
    # Counting voxels would be up to half a voxel off along a flat side.
    for n in order[::-1]:
        covered = np.maximum(np.clip(0.5 + signed[n], 0, 1), taken)
        volumes[numbers[n + 1]] += (covered - taken).sum(dtype=float) * grid.voxel_volume
        taken = covered
    counted = np.bincount(numbers[labels].ravel()) * grid.voxel_volume
    sources = [Image(field, grid), Image(nearest, grid), Image(numbers[labels], grid)]

    def geometry() -> Geometry:
        partition = Partition(filled(sources[2]), nearest) if len(volumes) > 2 else None
        return Geometry(LevelSet(sources[0], 0), partition)

    volumes *= anatomy.volumes / counted
    return replace(anatomy, volumes=volumes, geometry=geometry, sources=sources)


def _named(selection: Selection, paths: Sequence[FilePath]) -> Selection:
    """By default a region has its file's name, and there is one boundary."""
    for kind, groups in (("region", selection.regions), ("boundary", selection.boundaries)):
        for name, labels in groups.items():
            if max(labels) > len(paths) or min(labels) < (kind == "region"):
                raise InputError(
                    f"the {kind} {name} names a surface that is not there: they are numbered "
                    f"from 1 to {len(paths)}, and 0 is the outside"
                )
    beyond = {label for group in selection.boundaries.values() for label in group}
    files = {n: Path(path) for n, path in enumerate(paths, 1) if n not in beyond}
    # FreeSurfer's names, such as lh.pial, have no ending.
    names = [file.name if is_freesurfer(file) else file.stem for file in files.values()]
    names = names if len(set(names)) == len(names) else list(map(str, files.values()))
    regions: dict[str, tuple[int, ...]] = {name: (n,) for name, n in zip(names, files, strict=True)}
    if not (selection.regions or regions):
        raise InputError("every surface is in a boundary, so nothing is left to mesh")
    regions = selection.regions or regions
    unmeshed = tuple(sorted(set(range(len(paths) + 1)).difference(*regions.values())))
    return Selection(regions, selection.boundaries or {"outer": unmeshed})


def _grid(points: Array, finest: float) -> Grid:
    lower, extent = points.min(axis=0), np.ptp(points, axis=0)
    spacing = min(finest / _VOXELS_PER_CELL, 1.0, extent.max() / _FEWEST_VOXELS_ACROSS)
    spacing = max(spacing, (extent.prod() / _MOST_VOXELS) ** (1 / 3))
    affine = np.diag([spacing] * 3 + [1.0])
    affine[:3, 3] = lower - (_BAND + 1 + _OFFSET) * spacing
    return Grid(tuple(int(n) for n in extent / spacing + 2 * _BAND + 5), affine)


@numba.njit(cache=True)
def _ray_crossings(corners: Array, shape: tuple[int, int, int]) -> Array:
    """By how much the winding number changes just before each voxel, along the last axis."""
    changes = np.zeros(shape, np.int8)
    for n in range(len(corners)):
        x, y, z = corners[n, :, 0], corners[n, :, 1], corners[n, :, 2]
        for i in range(int(min(x[0], x[1], x[2])) + 1, int(max(x[0], x[1], x[2])) + 1):
            for j in range(int(min(y[0], y[1], y[2])) + 1, int(max(y[0], y[1], y[2])) + 1):
                a = (x[1] - i) * (y[2] - j) - (x[2] - i) * (y[1] - j)
                b = (x[2] - i) * (y[0] - j) - (x[0] - i) * (y[2] - j)
                c = (x[0] - i) * (y[1] - j) - (x[1] - i) * (y[0] - j)
                if min(a, b, c) > 0 or max(a, b, c) < 0:
                    height = (a * z[0] + b * z[1] + c * z[2]) / (a + b + c)
                    changes[i, j, int(height) + 1] += 1 if a > 0 else -1
    return changes


@numba.njit(cache=True, fastmath=True, error_model="numpy")
def _distances(corners: Array, shape: tuple[int, int, int]) -> Array:
    found = np.full(shape, _BAND, np.float32)
    for n in range(len(corners)):
        x, y, z = corners[n, :, 0], corners[n, :, 1], corners[n, :, 2]
        for i in _span(x):
            for j in _span(y):
                for k in _span(z):
                    a = x[0] - i, y[0] - j, z[0] - k
                    b = x[1] - i, y[1] - j, z[1] - k
                    c = x[2] - i, y[2] - j, z[2] - k
                    found[i, j, k] = min(found[i, j, k], _to_triangle(a, b, c, found[i, j, k]))
    return found


@numba.njit(cache=True)
def _span(values: Array) -> range:
    low, high = min(values[0], values[1], values[2]), max(values[0], values[1], values[2])
    return range(int(low - _BAND) + 1, int(high + _BAND) + 1)


@numba.njit(cache=True, fastmath=True, error_model="numpy")
def _to_triangle(a: Vector, b: Vector, c: Vector, enough: float) -> float:
    """The distance of the origin from a triangle, or any number above `enough`."""
    u, v, w = cross(b, c), cross(c, a), cross(a, b)
    normal = u[0] + v[0] + w[0], u[1] + v[1] + w[1], u[2] + v[2] + w[2]
    height = abs(dot(a, normal)) / np.sqrt(dot(normal, normal) + 1e-30)
    if height >= enough or min(dot(u, normal), dot(v, normal), dot(w, normal)) > 1e-20:
        return height
    return np.sqrt(min(_to_segment(a, b), _to_segment(b, c), _to_segment(c, a)))


@numba.njit(cache=True, fastmath=True, error_model="numpy")
def _to_segment(a: Vector, b: Vector) -> float:
    """The squared distance of the origin."""
    edge = b[0] - a[0], b[1] - a[1], b[2] - a[2]
    t = min(max(-dot(a, edge) / (dot(edge, edge) + 1e-30), 0.0), 1.0)
    nearest = a[0] + t * edge[0], a[1] + t * edge[1], a[2] + t * edge[2]
    return dot(nearest, nearest)
