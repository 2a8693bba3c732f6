"""From a shape and a grading to its cells, by either of two methods."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from femopt.imaging.image import Image
from femopt.imaging.interpolation.resampling import sample
from femopt.meshing.domains.geometry import Geometry
from femopt.meshing.domains.levelset import LevelSet
from femopt.meshing.facets import Adjacency
from femopt.meshing.mesh import Mesh, compacted
from femopt.meshing.stuffing.boundary import on_boundary, without_overlaps
from femopt.meshing.stuffing.gaps import opened, separate_sides
from femopt.meshing.stuffing.grading import Grading
from femopt.meshing.stuffing.isosurface import stuff
from femopt.meshing.stuffing.lattice import graded_lattice
from femopt.meshing.stuffing.splitting import cut_along
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError

_NEIGHBOR_VOTE = 1.6


class TooThin(InputError):
    """No cell lies inside the domain."""


def cut_out(domain: LevelSet, grading: Grading) -> Mesh:
    """By isosurface stuffing, which is quick but follows only the boundary. The tags are 1."""
    points, cells, is_outer = stuff(*_lattice(domain, grading), domain)
    _require_cells(len(cells), domain, grading)
    points, cells = separate_sides(points, cells, is_outer)
    mesh = compacted(Mesh(points, cells, np.ones(len(cells), np.int32)))
    return without_overlaps(on_boundary(mesh, domain))


def cut_regions(geometry: Geometry, voxels: Image, grading: Grading) -> Mesh:
    """Cells that follow the interfaces too, with their regions as tags. Gaps may have no width."""
    domain = geometry.domain
    points, cells = _lattice(domain, grading)
    is_near = domain.contains(points) | _in_occupied_cubes(points, voxels, grading.size)
    is_active = np.zeros(len(points), bool)
    is_active[cells[is_near[cells].any(axis=1)]] = True
    # A vertex that may move needs all its cells, or it could turn an unseen one over.
    cells = cells[is_active[cells].any(axis=1)]
    is_active &= _near_surfaces(points, voxels, grading.size)
    is_active = is_active[np.bincount(cells.ravel(), minlength=len(points)) > 0]
    mesh = Mesh(points, cells, cells[:, 0]).tidied()
    points, cells = cut_along(mesh.points, mesh.cells, geometry, is_active)
    inside, inner, is_mixed = _majority(points, cells, domain.contains)
    _require_cells(inside.sum(), domain, grading)
    cells = cells[inside]
    mesh = Mesh(points, cells, np.ones(len(cells), np.int32))
    mesh = opened(mesh, inner[inside], is_mixed[inside], domain)
    _require_cells(len(mesh.cells), domain, grading)
    if geometry.partition:
        return replace(mesh, tags=_majority(mesh.points, mesh.cells, geometry.partition.at)[0])
    return mesh


def _lattice(domain: LevelSet, grading: Grading) -> tuple[Array, Array]:
    corners = domain.grid.corners()
    lower, upper = corners.min(axis=0), corners.max(axis=0)
    return graded_lattice(lower, upper, grading.size, grading.levels, grading.points)


def _require_cells(count: int, domain: LevelSet, grading: Grading) -> None:
    if not count:
        width = np.ptp(domain.grid.corners(), axis=0).max()
        raise TooThin(
            f"the domain, within a box of {width:.3g} mm, is too thin for cells of "
            f"{grading.size:g} mm: lower `--size`, or check the file's units"
        )


def _in_occupied_cubes(points: Array, voxels: Image, size: float) -> Array:
    """Which points are the centers of cubes of the lattice that hold a voxel of a region."""
    origin, cubes = points.min(axis=0), points / size
    origin = np.floor(origin / size)
    occupied = np.zeros((cubes.max(axis=0) - origin + 1).astype(int), bool)
    centers = voxels.grid.centers(np.flatnonzero(voxels.array))
    occupied[tuple((centers / size - origin).astype(int).T)] = True
    is_center = (np.abs(cubes % 1 - 0.5) < 0.4).all(axis=1)
    return is_center & occupied[tuple((cubes - origin).astype(int).T)]


def _near_surfaces(points: Array, voxels: Image, size: float) -> Array:
    """Which points may be the nearer end of an edge that crosses a surface."""
    reach = np.ceil(0.5 * size / voxels.grid.spacing).astype(int) + 1
    filters = ndimage.minimum_filter, ndimage.maximum_filter
    lowest, highest = (apply(voxels.array, 2 * reach + 1, mode="constant") for apply in filters)
    return sample(voxels.with_array(lowest != highest), points, order=0, outside="nearest")


def _majority(points: Array, cells: Array, at: Callable[[Array], Array]) -> tuple[Array, ...]:
    """For each cell: the value at most of some points in it, such a point, and if others differ.

    A cell's neighbors have a vote too, which removes the spikes that one cell would make.
    """
    centers = np.add.reduce(points[cells.T]) / cells.shape[1]
    places = [centers, *(0.55 * centers + 0.45 * points[corner] for corner in cells.T)]
    found = np.array([at(place) for place in places])
    mixed = np.flatnonzero(is_mixed := (found != found[0]).any(axis=0))
    values, found, columns = found[0].copy(), found[:, mixed], np.arange(len(mixed))
    votes = np.array([(found == one).sum(axis=0) for one in found])
    winners = votes.argmax(axis=0)
    is_corner = np.zeros(len(points), bool)
    is_corner[cells[mixed]] = True
    near = np.flatnonzero(is_corner[cells].sum(axis=1) >= points.shape[1])
    if len(near):
        neighbors = near[Adjacency(cells[near]).neighbors()[np.searchsorted(near, mixed)]]
        for _ in range(2):
            values[mixed] = found[winners, columns]
            around = np.where(neighbors == mixed[:, None], -1, values[neighbors])
            support = (around == found[..., None]).sum(axis=2)
            winners = (votes + _NEIGHBOR_VOTE * support).argmax(axis=0)
    values[mixed] = found[winners, columns]
    centers[mixed] = np.array([place[mixed] for place in places])[winners, columns]
    return values, centers, is_mixed
