"""A smooth ventricle from a segmentation with thick slices: its mesh and its local directions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.interpolate import PchipInterpolator

from femopt.cardiac.options import CardiacOptions
from femopt.cardiac.preprocessing.cine import MARGIN, Cine
from femopt.cardiac.preprocessing.segmentation import TOO_FEW_SLICES, labeled_slices
from femopt.imaging.image import Grid, Image
from femopt.imaging.interpolation.resampling import sample, smooth
from femopt.meshing.domains.levelset import LevelSet
from femopt.meshing.layers import CAVITY, MUSCLE, SURROUNDING, layered_mesh
from femopt.meshing.mesh import Mesh
from femopt.runtime import parallel
from femopt.runtime.arrays import Array, point_tree
from femopt.runtime.errors import InputError
from femopt.runtime.memory import require_memory
from femopt.runtime.progress import log
from femopt.stack.probe import require_backend


@dataclass(frozen=True, eq=False)
class Ventricle:
    """The mesh and, for each cell, its depth in the wall (0 inside, 1 outside) and its directions.

    `directions` has the radial, the circumferential and, in 3D, the longitudinal one as rows.
    """

    mesh: Mesh
    depth: Array
    directions: Array

    @staticmethod
    def from_masks(
        muscle: Image,
        cavity: Image,
        size: float,
        right: Image | None = None,
        reach: float | None = None,
        is_right_fine: bool = False,
    ) -> Ventricle:
        """The masks are on a grid along the axes; in 3D the last axis runs across the slices.

        The mesh covers `right` too, with larger cells unless it `is_right_fine`. With `reach`,
        it keeps only the cells within so many mm of the heart.
        """
        whole = muscle.with_array(muscle.array | cavity.array)
        open_slices, all_slices = labeled_slices(cavity.array), labeled_slices(whole.array)
        if cavity.grid.dim == 3 and len(open_slices) < 2:
            raise InputError(f"{cavity.name}: {TOO_FEW_SLICES}")
        outer = signed_distance(whole, capped=True)
        # Where the stack ends with the cavity still open, the inner wall runs on as a tube.
        closed = cavity.grid.dim == 3 and (open_slices[[0, -1]] != all_slices[[0, -1]]).any()
        inner = signed_distance(cavity, capped=closed)
        sides = signed_distance(whole, capped=False)
        points = outer.grid.points()
        wall = points[(outer.array > -1) & (inner.array < 1)]
        beside = right.grid.to_world(np.argwhere(right.array)) if right else wall[:0]
        fine = np.vstack([wall, beside]) if is_right_fine else wall
        mesh = layered_mesh([LevelSet(outer, 0), LevelSet(inner, 0)], fine, size, MARGIN, beside)
        if reach:
            gaps = point_tree(np.vstack([wall, beside])).query(
                mesh.centroids(), distance_upper_bound=reach
            )
            mesh = mesh.select(np.isfinite(gaps[0]) | (mesh.tags != SURROUNDING))
        if not {MUSCLE, CAVITY} <= set(np.unique(mesh.tags)):
            raise InputError(
                f"{muscle.name}: the ventricle is too small for cells of {size:g} mm; "
                "lower `--size`"
            )

        centers = mesh.centroids()
        inside, outside = (
            np.abs(sample(field, centers, outside="nearest")) for field in (inner, sides)
        )
        across = smooth(inner.with_array(inner.array + sides.array), 3.0).array
        gradients = np.moveaxis(np.gradient(across, *inner.grid.spacing), 0, -1)
        radial = _unit(1e-9 - sample(inner.with_array(gradients), centers, outside="nearest"))
        if mesh.dim == 2:
            directions = [radial, radial[:, ::-1] * (-1, 1)]
        else:
            areas = cavity.array.sum(axis=(0, 1))[open_slices]
            toward_base = (0, 0, 1 if areas[-1] > areas[0] else -1)
            around = _unit(np.cross(toward_base, radial))
            directions = [radial, around, np.cross(radial, around)]
        return Ventricle(mesh, inside / (inside + outside + 1e-12), np.stack(directions, axis=1))

    def fibers(self, helix: float) -> Array:
        """Through the wall from `helix` degrees to its negative; in 2D, circumferential."""
        if self.mesh.dim == 2:
            return self.directions[:, 1]
        angle = np.radians(helix) * (1 - 2 * self.depth[:, None])
        return np.cos(angle) * self.directions[:, 1] + np.sin(angle) * self.directions[:, 2]

    def sheets(self, fibers: Array) -> Array:
        """For each cell the fiber and, in 3D, the direction across it within the wall."""
        if self.mesh.dim == 2:
            return fibers[:, None]
        return np.stack([fibers, _unit(np.cross(self.directions[:, 0], fibers))], axis=1)


def _unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def signed_distance(mask: Image, capped: bool) -> Image:
    """Positive inside. Distances within each slice are interpolated across the slices.

    If `capped`, the shape ends flat, half a slice beyond its last one.
    """
    spacing = mask.grid.spacing

    def within(plane: Array) -> Array:
        padded = np.pad(plane, 1)
        inward, outward = (
            ndimage.distance_transform_edt(side, spacing[:2]) - spacing[:2].min() / 2
            for side in (padded, ~padded)
        )
        return ndimage.gaussian_filter(
            np.where(padded, inward, -outward)[1:-1, 1:-1], 1.0, mode="nearest"
        )

    if mask.grid.dim == 2:
        return mask.with_array(within(mask.array))
    used = labeled_slices(mask.array)
    step = min(spacing[:2].mean() / spacing[2], 1)
    beyond = MARGIN / spacing[2] + 1
    heights = np.arange(-beyond, mask.grid.shape[2] - 1 + beyond, step)
    planes = np.stack([within(mask.array[..., k]) for k in used], axis=-1)
    if len(used) == 1:
        distance = planes.repeat(len(heights), axis=2)
    else:
        distance = PchipInterpolator(used, planes, axis=2)(heights.clip(used[0], used[-1]))
    if capped:
        distance = np.minimum(
            distance, (np.minimum(heights - used[0], used[-1] - heights) + 0.5) * spacing[2]
        )
    finer = np.diag([1, 1, step, 1.0])
    finer[2, 3] = heights[0]
    return Image(distance, Grid(distance.shape, mask.affine @ finer))


def mesh_ventricle(cine: Cine, options: CardiacOptions, is_tracked: bool = True) -> Ventricle:
    """One that `is_tracked` is for the default model, and for the law that starts from it."""
    dim, is_drawn = cine.grid.dim, bool(cine.drawn)
    size = options.size or (2.5 if dim == 2 else 7.0 if is_tracked else 5.0)
    nodes = np.prod(cine.grid.spacing * cine.grid.shape) / size**dim
    each_rank, divided = 2.5e3 * nodes, (3e3 if options.is_active else 2e4) * nodes
    if not is_tracked:
        factors = len(cine.frames) if options.law == "neo-hookean" else 1
        each_rank, divided = 2.5e4 * nodes, 4e4 * (dim - 1.9) * nodes * factors
    require_memory(
        f"a mesh of {size:g} mm", "raise `--size`", each_rank + 20 * cine.series.array.size, divided
    )
    require_backend("fem")
    # In mm: the default model needs no more surrounding than its misfit looks at.
    reach = 8.0 if is_tracked else None
    ventricle = parallel.on_root(
        lambda: Ventricle.from_masks(cine.muscle, cine.cavity, size, cine.right, reach, is_drawn)
    )
    log.info(f"Mesh: {len(ventricle.mesh.points)} vertices")
    return ventricle
