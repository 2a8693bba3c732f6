"""Moving images, labels, points and meshes with a registration's result."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from femopt.arrays import Array
from femopt.errors import InputError
from femopt.files import write_whole
from femopt.imaging.files import FilePath, ImageSource, image_format, read_image, store_image
from femopt.imaging.image import Image, require_one_space
from femopt.imaging.labels import read_labels
from femopt.imaging.points import read_points
from femopt.imaging.warps import determinant, lands_in, move_points, pull_back
from femopt.memory import require_memory
from femopt.meshing.files import (
    MeshSource,
    is_flat,
    is_mesh_file,
    read_mesh,
    read_stored_mesh,
    write_stored_mesh,
)
from femopt.meshing.mesh import Mesh
from femopt.progress import warn
from femopt.result import Result
from femopt.storage import load_image, read_summary

Registration = Result | FilePath


def warp_image(
    registration: Registration, image: ImageSource, *, labels: bool = False, inverse: bool = False
) -> Image:
    """An image of the moving space on the fixed grid; with `inverse`, the other way.

    With `labels`, each voxel takes the nearest label, so no new one appears.
    """
    warp = _field(registration, "inverse_warp" if inverse else "warp")
    image = read_labels(image) if labels else read_image(image)
    require_one_space(image, Image(warp.array, warp.grid, "the registration"))
    values = math.prod(warp.grid.shape + image.array.shape[image.grid.dim :])
    require_memory(
        f"moving {image.name}",
        "move its frames one by one",
        each_rank=3 * image.array.nbytes + 2 * warp.array.nbytes + (12 if labels else 8) * values,
    )
    moved = pull_back(image, warp, nearest=labels)
    if not moved.array.any() and not lands_in(image.grid, warp).any():
        space = "fixed" if inverse else "moving"
        raise InputError(f"{image.name}: lies outside the {space} image's space; check its header")
    if image.array.shape[image.grid.dim :] in ((3,), (6,)):
        warn(f"{image.name}: if it holds vectors or tensors, they are moved but not turned")
    if _summary(registration)["options"]["mass_preserving"] and not labels:
        return moved.with_array((moved.array.T * determinant(warp).array.T).T)
    return moved


def warp_points(registration: Registration, points: Array, *, inverse: bool = False) -> Array:
    """World points of the moving space in the fixed one; with `inverse`, the other way."""
    # Points travel against the map that pulls images back.
    return _moved(
        _field(registration, "warp" if inverse else "inverse_warp"), np.asarray(points, float)
    )


def warp_mesh(registration: Registration, mesh: MeshSource, *, inverse: bool = False) -> Mesh:
    """A mesh moved as `warp_points` moves its vertices."""
    mesh = mesh if isinstance(mesh, Mesh) else read_mesh(mesh)
    return replace(mesh, points=warp_points(registration, mesh.points, inverse=inverse))


def warp_file(
    registration: Registration, source: Path, target: Path, labels: bool, inverse: bool, force: bool
) -> None:
    """Move whatever a file holds, going by its name."""
    is_list = source.suffix.lower() in (".csv", ".tsv", ".txt")
    if not is_list and not is_mesh_file(source):
        image_format(target)
        image = warp_image(registration, source, labels=labels, inverse=inverse)
    elif labels:
        raise InputError(f"--labels is for images, and {source} is not one")
    else:
        warp = _field(registration, "warp" if inverse else "inverse_warp")

    def write(path: Path) -> None:
        if is_list:
            table = read_points(source, warp.grid.dim)
            table.write(_moved(warp, table.points), path)
        elif is_mesh_file(source):
            mesh = read_stored_mesh(source)
            dim = warp.grid.dim if is_flat(mesh.points) else 3
            mesh.points = np.hstack([_moved(warp, mesh.points[:, :dim]), mesh.points[:, dim:]])
            write_stored_mesh(mesh, path)
        else:
            store_image(image, path)

    write_whole(target, write, force)


def _summary(registration: Registration) -> dict[str, Any]:
    return registration.summary if isinstance(registration, Result) else read_summary(registration)


def _field(registration: Registration, name: str) -> Image:
    summary = _summary(registration)
    if summary["command"] != "register":
        raise InputError(f"needs the result of femopt register, not of femopt {summary['command']}")
    return (
        registration.images[name]
        if isinstance(registration, Result)
        else load_image(registration, name)
    )


def _moved(warp: Image, points: Array) -> Array:
    if warp.grid.dim == 2 and points.shape[-1:] == (3,):
        axes = warp.grid.axes_in_space()
        return points + (_moved(warp, points @ axes.T) - points @ axes.T) @ axes
    if points.ndim < 1 or points.shape[-1] != warp.grid.dim:
        raise InputError(
            f"points of shape {points.shape} do not fit a {warp.grid.dim}D registration"
        )
    indices = warp.grid.to_index(points).reshape(-1, warp.grid.dim)
    if outside := int(
        ((indices < -0.5) | (indices > np.array(warp.grid.shape) - 0.5)).any(axis=1).sum()
    ):
        warn(
            f"{outside} of {len(indices)} points lie outside the image; they move as its "
            "nearest edge does"
        )
    return move_points(warp, points.reshape(indices.shape)).reshape(points.shape)
