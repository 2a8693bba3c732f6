"""From probability maps, a mask or labels to a mesh."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from femopt.imaging.files import ImageSource, read_scalar
from femopt.imaging.image import Grid, Image, bounding_box, require_one_space
from femopt.imaging.labels import read_labels, require_any
from femopt.imaging.resampling import sample
from femopt.imaging.tissue import BRAIN_LEVEL, Tissue, read_tissue
from femopt.meshing.cache import cached
from femopt.meshing.lattice import graded_lattice
from femopt.meshing.levelset import LevelSet
from femopt.meshing.mesh import Mesh
from femopt.meshing.options import MeshOptions
from femopt.meshing.relaxation import relax
from femopt.meshing.stuffing import stuff
from femopt.meshing.walls import separate_sides, without_small_parts
from femopt.runtime import parallel
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.progress import warn

GRAY_TAG, WHITE_TAG = 1, 2
_MOST_LATTICE_CELLS = 4e6
_MOST_OCTREE_CELLS = 1e9


def make_mesh(
    *,
    wm: ImageSource | None = None,
    gm: ImageSource | None = None,
    mask: ImageSource | None = None,
    labels: ImageSource | None = None,
    refine_mask: ImageSource | None = None,
    options: MeshOptions | None = None,
) -> Mesh:
    """Mesh probability maps, a mask or a label map; with none of them, the ICBM152 brain.

    Cells are tagged 1 (gray) and 2 (white), 1 for a mask, or with the label at their center.
    They are finer in `refine_mask` and in the ball that the options name.
    """
    options = options or MeshOptions()
    if sum((wm is not None or gm is not None, mask is not None, labels is not None)) > 1:
        raise InputError("give only one of `--wm` with `--gm`, `--mask` and `--labels`")
    if options.keep and labels is None:
        raise InputError("`--keep` needs `--labels`")
    region = None if refine_mask is None else _read_mask(refine_mask)
    if mask is not None:
        return _mesh_labels(_read_mask(mask), options, region)
    if labels is not None:
        return _mesh_labels(read_labels(labels), options, region)
    return mesh_tissue(read_tissue(wm, gm), options, region)


def mesh_tissue(tissue: Tissue, options: MeshOptions, region: Image | None = None) -> Mesh:
    def build() -> Mesh:
        mesh = _mesh_domain(LevelSet(tissue.probability, BRAIN_LEVEL), tissue.grid, options, region)
        mesh = without_small_parts(mesh, options.smallest_part)
        excess = tissue.white.with_array(tissue.white.array - tissue.gray.array)
        tags = np.where(sample(excess, mesh.centroids()) > 0, WHITE_TAG, GRAY_TAG)
        return replace(mesh, tags=tags.astype(np.int32))

    return parallel.on_root(lambda: cached(build, [tissue.white, tissue.gray, region], options))


def _read_mask(source: ImageSource) -> Image:
    """A mask is where the image reaches half of its lowest whole value, so soft masks work too."""
    image = read_scalar(source)
    mask = image.array >= 0.5
    if not mask.any():
        raise InputError(f"{image.name}: the mask is empty")
    return image.with_array(mask.astype(np.int32))


def _mesh_labels(labels: Image, options: MeshOptions, region: Image | None) -> Mesh:
    if options.keep:
        require_any(labels, options.keep)
    inside = np.isin(labels.array, options.keep) if options.keep else labels.array != 0
    if not inside.any():
        raise InputError(f"{labels.name}: every label is 0")

    def build() -> Mesh:
        mesh = _mesh_domain(
            LevelSet.from_mask(labels.with_array(inside)), labels.grid, options, region
        )
        box = bounding_box(inside, margin=1)
        nearest = ndimage.distance_transform_edt(
            ~inside[box], labels.grid.spacing, return_distances=False, return_indices=True
        )
        filled = Image(labels.array[box][tuple(nearest)], labels.grid.window(box))
        mesh = replace(mesh, tags=sample(filled, mesh.centroids(), order=0, outside="nearest"))
        return without_small_parts(mesh, options.smallest_part, options.keep)

    mesh = parallel.on_root(lambda: cached(build, [labels, region], options))
    if lost := np.setdiff1d(labels.array[inside], mesh.tags).tolist():
        warn(
            f"{labels.name}: no cell has the labels {lost}; lower `--size` for thin ones, and "
            "name those that lie apart in `--keep`"
        )
    return mesh


def _mesh_domain(domain: LevelSet, grid: Grid, options: MeshOptions, region: Image | None) -> Mesh:
    size, levels, fine_points = _grading(domain, grid, options, region)
    corners = domain.grid.corners()
    lattice = graded_lattice(corners.min(axis=0), corners.max(axis=0), size, levels, fine_points)
    points, cells, on_boundary = stuff(*lattice, domain)
    if not len(cells):
        raise InputError(
            f"the domain, {np.ptp(corners, axis=0).max():.3g} mm across, is too thin for cells of "
            f"{size:g} mm: lower `--size`, or check the file's units"
        )
    points, cells = separate_sides(points, cells, on_boundary)
    mesh = Mesh(points, cells, np.ones(len(cells), np.int32)).tidied()
    return relax(mesh, domain)


def _grading(
    domain: LevelSet, grid: Grid, options: MeshOptions, region: Image | None
) -> tuple[float, int, Array]:
    """The coarsest size, how often it is halved, and points that fill the region to refine."""
    graded = region is not None or bool(options.refine_at)
    if options.fine_size is not None and not graded:
        raise InputError("`--fine-size` needs a region: `--refine-at` or `--refine-mask`")
    fine = (options.fine_size or options.size / 2) if graded else options.size
    if fine > options.size:
        raise InputError(f"`--fine-size` {fine:g} is larger than `--size` {options.size:g}")
    levels = math.floor(math.log2(options.size / fine) + 1e-9)
    corners = domain.grid.corners()
    lower, extent = corners.min(axis=0), np.ptp(corners, axis=0)
    too_fine = InputError(f"cells of {fine:g} mm would not fit in memory: choose a larger size")
    coarse_cells = np.prod(extent / (fine * 2**levels))
    if coarse_cells > _MOST_LATTICE_CELLS or np.prod(extent / fine) > _MOST_OCTREE_CELLS:
        raise too_fine
    if not levels:
        return fine, 0, np.empty((0, grid.dim))

    # One candidate in the middle of every cell of the second finest level.
    axes = [
        2 * fine * (np.arange(np.floor(low / (2 * fine)), (low + width) / (2 * fine)) + 0.5)
        for low, width in zip(lower, extent, strict=True)
    ]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, grid.dim)
    wanted = np.zeros(len(points), bool)
    if options.refine_at:
        distances = np.linalg.norm(
            points - grid.position(options.refine_at, "`--refine-at`"), axis=1
        )
        wanted |= distances <= options.refine_radius + fine
    if region is not None:
        require_one_space(region, Image(np.empty(0), grid, "the domain"))
        window = 2 * np.round(fine / 2 / region.grid.spacing).astype(int) + 1
        wanted |= (
            sample(region.with_array(ndimage.maximum_filter(region.array, window)), points, 0) > 0
        )
    if not wanted.any():
        raise InputError("the region to refine lies outside the domain")
    if wanted.sum() * 2**grid.dim > _MOST_LATTICE_CELLS:
        raise too_fine
    return fine * 2**levels, levels, points[wanted]
