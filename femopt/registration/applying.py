"""Moving images, labels, points and meshes with registrations, warps and affines."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from femopt.imaging.image import Grid, Image, require_one_space
from femopt.imaging.intensities import background_label, stated_background
from femopt.imaging.labels import looks_like_labels, read_labels
from femopt.imaging.tensors import Storage, as_components, as_matrices
from femopt.imaging.transforms.reorientation import (
    holds_directions,
    pull_back_directions,
    reoriented,
)
from femopt.imaging.transforms.warps import determinant, lands_in, pull_back
from femopt.io.arguments import checked
from femopt.io.coordinates import announce, vector_signs
from femopt.io.images import (
    FilePath,
    ImageSource,
    as_stored,
    image_format,
    nifti,
    read_real,
    stated_intent,
    store_image,
)
from femopt.io.points.point_lists import POINT_SUFFIXES, read_points
from femopt.io.transforms.fsl import Ends
from femopt.meshing.files import (
    MeshSource,
    is_flat,
    is_mesh_file,
    move_mesh_file,
    publish_mesh,
    read_mesh,
)
from femopt.meshing.mesh import Mesh
from femopt.meshing.morphing import morphed
from femopt.registration.chains import Chain, Registrations
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.files import write_whole
from femopt.runtime.memory import require_memory
from femopt.runtime.progress import warn
from femopt.runtime.wording import marked

REORIENTATIONS = ("vectors", "tensors")


@checked
def warp_image(
    registration: Registrations,
    image: ImageSource,
    *,
    labels: bool = False,
    inverse: bool = False,
    reference: ImageSource | None = None,
    reorient: str | None = None,
    dti_order: str | None = None,
    frame: int | None = None,
    dti_frame: str | None = None,
    space: str | None = None,
    turn: str | None = None,
) -> Image:
    """Move an image from the moving image's space to the fixed image's.

    Parameters
    ----------
    registration : Result, Image, path, or a list of those
        A result or its folder, a warp, or the file of a warp or an affine. A list is passed through
        in order.
    image : Image or path
        What to move.
    labels : bool
        Take the nearest label, so that no new one appears.
    inverse : bool
        Go from the fixed space to the moving one.
    frame : int, optional
        For a tracked heart, the frame to go to from the segmented one.
    reference : Image or path, optional
        The grid of the result; by default that of the last warp.
    reorient : {"vectors", "tensors"}, optional
        Reorient the image's values with the tissue.
    dti_order, dti_frame : str, optional
        How tensors are stored, as in `TumorModel`.
    space : {"ras", "lps"}, optional
        The axes of vectors whose file does not state them.
    turn : str, optional
        Another name for `reorient`.

    Returns
    -------
    Image
        The moved image.

    Examples
    --------
    >>> labels = femopt.warp_image(result, "atlas-labels.nii.gz", labels=True)
    """
    if reorient and turn and reorient != turn:
        raise InputError("turn is another name for reorient; give only one of them")
    reorient = reorient or turn
    if reorient not in (None, *REORIENTATIONS):
        raise InputError(
            f"`--reorient` must be one of {', '.join(REORIENTATIONS)}, not {reorient!r}"
        )
    if reorient and labels:
        raise InputError("`--labels` are not vectors or tensors; leave out `--reorient`")
    if (dti_order or dti_frame) and reorient != "tensors":
        raise InputError(
            f"{marked('dti_order' if dti_order else 'dti_frame')} needs `--reorient tensors`"
        )
    if space and reorient != "vectors":
        raise InputError("`--space` is for points, meshes and `--reorient vectors`")
    # Images are pulled from where they go, against the way that points travel.
    source, image = image, read_labels(image, frames=True) if labels else read_real(image)
    reference = None if reference is None else read_real(reference)
    other = reference.grid if reference else None
    ends = Ends(image.grid, other) if inverse else Ends(other, image.grid)
    chain = Chain.of(registration, inverse, frame, ends)
    chain.require_space(image)
    grid = _destination(
        chain, image, reference, lambda: Chain.of(registration, not inverse, frame, ends)
    )
    values = math.prod(grid.shape + image.array.shape[image.grid.dim :])
    require_memory(
        f"moving {image.name}",
        "move its frames one by one",
        each_rank=3 * image.array.nbytes
        + 24 * math.prod(grid.shape)
        + (12 if labels else 8) * values,
    )
    warp = chain.warp(grid)
    if not lands_in(image.grid, warp).any():
        space = "fixed" if inverse else "moving"
        raise InputError(f"{image.name}: lies outside the {space} image's space; check its header")
    if labels:
        return pull_back(image, warp, nearest=True, fill=background_label(image))
    if reorient == "vectors":
        return _with_vectors_reoriented(source, image, warp, space)
    if reorient == "tensors":
        storage = Storage.of(source, image, dti_order, dti_frame)
        moved = pull_back(image.with_array(as_matrices(image, storage)), warp)
        return moved.with_array(as_components(reoriented(moved.array, warp), grid, storage))
    is_color = stated_intent(source) == "color"
    if image.array.shape[image.grid.dim :] in ((3,), (6,)) and not is_color:
        warn(f"{image.name}: if it holds vectors or tensors, add `--reorient`")
    if not is_color and looks_like_labels(image):
        warn(f"{image.name}: if it holds labels, add `--labels`, or values between them appear")
    array = _interpolated(image, warp)
    array = (array.T * determinant(warp).array.T).T if chain.densities else array
    return replace(image, array=array, grid=warp.grid)


@checked
def warp_points(
    registration: Registrations, points: Array, *, inverse: bool = False, frame: int | None = None
) -> Array:
    """Move points from the moving image's space to the fixed image's.

    Parameters
    ----------
    registration : Result, Image, path, or a list of those
        A result or its folder, a warp, or the file of a warp or an affine. A list is passed through
        in order.
    points : numpy.ndarray
        A row of world (RAS) millimeters for each point.
    inverse : bool
        Go from the fixed space to the moving one.
    frame : int, optional
        For a tracked heart, the frame to go to from the segmented one.

    Returns
    -------
    numpy.ndarray
        The moved points.

    Examples
    --------
    >>> moved = femopt.warp_points(result, [[10.0, -20.0, 30.0]])
    """
    return Chain.of(registration, not inverse, frame).move(np.asarray(points, float))


@checked
def warp_mesh(
    registration: Registrations,
    mesh: MeshSource,
    *,
    inverse: bool = False,
    frame: int | None = None,
    repair: bool = True,
) -> Mesh:
    """Move the vertices of a mesh as `warp_points` does, and repair the cells that this spoils.

    Parameters
    ----------
    registration : Result, Image, path, or a list of those
        A result or its folder, a warp, or the file of a warp or an affine. A list is passed through
        in order.
    mesh : Mesh or path
        What to move.
    inverse : bool
        Go from the fixed space to the moving one.
    frame : int, optional
        For a tracked heart, the frame to go to from the segmented one.
    repair : bool
        Shift the vertices around inverted and flat cells. Otherwise these only get a warning.

    Returns
    -------
    Mesh
        With the same cells, facets, tags and names.

    Examples
    --------
    >>> moved = femopt.warp_mesh(result, "atlas.xdmf")
    """
    mesh = mesh if isinstance(mesh, Mesh) else read_mesh(mesh)
    points = warp_points(registration, mesh.points, inverse=inverse, frame=frame)
    moved = replace(mesh, points=morphed(mesh, points, repair))

    is_mirrored = moved.volumes().sum() < 0 < mesh.volumes().sum()
    return (
        replace(moved, cells=moved.cells[:, (1, 0, *range(2, mesh.dim + 1))])
        if is_mirrored
        else moved
    )


def warp_file(
    registration: Registrations,
    source: FilePath,
    target: Path,
    *,
    inverse: bool,
    frame: int | None,
    force: bool,
    space: str | None = None,
    repair: bool = True,
    **for_images: Any,
) -> None:
    """Move whatever a file holds, going by its name."""
    is_list = Path(source).suffix.lower() in POINT_SUFFIXES
    is_mesh = not is_list and is_mesh_file(Path(source))
    if not (repair or is_mesh):
        raise InputError(f"`--no-repair` is for meshes, and {source} is not one")
    if not (is_list or is_mesh):
        image_format(target)
        image = warp_image(
            registration, source, inverse=inverse, frame=frame, space=space, **for_images
        )
        intent = stated_intent(source)
        intent = intent if for_images.get("reorient") or intent == "color" else None
        write_whole(target, lambda path: _store(image, intent, path), force)
        return
    for name in filter(for_images.get, for_images):
        raise InputError(f"{marked(name)} is for images, and {source} is not one")
    chain = Chain.of(registration, not inverse, frame)

    def move(points: Array) -> Array:
        dim = chain.dim if is_flat(points) else 3
        return np.hstack([chain.move(points[:, :dim]), points[:, dim:]])

    def write(path: Path) -> None:
        if is_list:
            table = read_points(source, chain.dim, space)
            announce(source, table.stated, space)
            table.write(chain.move(table.points), path)
        else:
            move_mesh_file(Path(source), path, move, space, repair)

    (publish_mesh if is_mesh else write_whole)(target, write, force)


def _destination(
    chain: Chain,
    image: Image,
    reference: Image | None,
    opposite: Callable[[], Chain],
) -> Grid:
    if reference is not None:
        require_one_space(image, reference)
        return reference.grid
    if grid := chain.links[0].grid:
        return grid
    # An affine or an inverted warp names no grid. The image's own serves, taken along if need be.
    center = image.grid.corners().mean(axis=0)
    forward = opposite()
    forward.require_space(image)
    steps = image.grid.to_index(forward.move(center)) - image.grid.to_index(center)
    if (np.abs(steps) < 0.1 * np.array(image.grid.shape)).all():
        return image.grid
    return image.grid.shifted(np.rint(steps))


def _interpolated(image: Image, warp: Image) -> Array:
    """Among the measured voxels. A result that is nearer to the others is 0, as they read."""
    fill = stated_background(image)
    if image.missing is None:
        return pull_back(image, warp, fill=fill).array
    weights = pull_back(
        image.with_array(1 - image.missing.astype(np.float32)), warp, fill=1.0
    ).array
    values = pull_back(image, warp, fill=fill).array
    return np.where(weights >= 0.5, values / np.maximum(weights, 0.5), np.float32(0))


def _with_vectors_reoriented(
    source: ImageSource, image: Image, warp: Image, space: str | None
) -> Image:
    dim = image.grid.dim
    if image.array.shape[dim:] != (dim,):
        raise InputError(
            f"{image.name}: `--reorient vectors` needs {dim} values per voxel, not shape "
            f"{image.array.shape}"
        )
    signs = vector_signs(source, image.name, dim, space)
    moved = (pull_back_directions if holds_directions(image) else pull_back)(image, warp)
    return moved.with_array(reoriented(moved.array * signs, warp) * signs)


def _store(image: Image, intent: str | None, path: Path) -> None:
    """A header that says how its vectors, tensors or colors are meant goes on saying so."""
    if intent not in ("vector", "symmetric matrix", "color") or ".nii" not in path.name.lower():
        if intent == "vector":
            warn(f"{path.name}: this format cannot say that its vectors are LPS, as .nii.gz can")
        store_image(image, path)
        return
    stored = as_stored(image)
    if intent == "color":
        colors = np.ascontiguousarray(np.rint(stored.dataobj).clip(0, 255), np.uint8)
        kind = [(letter, np.uint8) for letter in "RGBA"[: colors.shape[-1]]]
        stored = nifti(colors.view(kind)[..., 0], stored.affine, image.grid.space)
    else:
        stored = nibabel.Nifti1Image(stored.dataobj[:, :, :, None], None, stored.header)
        stored.header.set_intent(intent, (3,) if intent == "symmetric matrix" else ())
    nibabel.save(stored, path)
