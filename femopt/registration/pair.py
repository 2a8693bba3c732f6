"""Two images brought onto one box, ready to be matched."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage
from scipy.fft import next_fast_len

from femopt import parallel
from femopt.arrays import Array
from femopt.errors import InputError
from femopt.imaging.box import Box
from femopt.imaging.flows import Velocity
from femopt.imaging.image import Grid, Image, bounding_box, require_one_space, transform
from femopt.imaging.sharing import share
from femopt.imaging.warps import at_rest, pull_back
from femopt.registration.alignment import align
from femopt.registration.options import RegistrationOptions

_BACKGROUND = 0.02
_MARGIN_SHARE, _LEAST_MARGIN = 0.03, 4
_LEAST_VOXELS = 4


def normalized(image: Image, scale: tuple[float, float]) -> Image:
    """Intensities in [0, 1]. A few very bright or dark voxels are clipped and set no scale."""
    low, high = scale
    array = np.subtract(image.array, low, dtype=np.float32, casting="unsafe")
    array /= high - low
    return image.with_array(array.clip(0, 1, array))


def _intensity_scales(
    fixed: Image, moving: Image, options: RegistrationOptions
) -> list[tuple[float, float]]:
    """The intensities of each image that become 0 and 1. Densities have to keep their ratio."""
    scales = parallel.shared_out([partial(_intensity_range, image) for image in (fixed, moving)])
    return [(0.0, max(high for _, high in scales))] * 2 if options.mass_preserving else scales


def _intensity_range(image: Image) -> tuple[float, float]:
    least = image.array.min()
    content = image.array[image.array > least]
    if not content.size:
        raise InputError(f"{image.name}: the image is blank")
    background = image.array.size - content.size
    low = least if background > 1e-3 * image.array.size else np.percentile(content, 0.1)
    high = np.percentile(content, 99.9)
    return (float(low), float(high)) if high > low else (float(least), float(content.max()))


@dataclass(frozen=True, eq=False)
class Pair:
    """Images of a box along the fixed image's axes; the moving one after the affine stage.

    Each rank has its own planes of them, and `scales` has the intensities that became 0 and 1.
    `to_world` takes box coordinates to the fixed world, and `alignment` that to the moving world.
    """

    fixed: Array
    moving: Array
    counted: Array | None
    box: Box
    to_world: Array
    alignment: Array
    scales: Sequence[tuple[float, float]] = ((0, 1), (0, 1))

    @staticmethod
    def prepare(
        fixed: Image, moving: Image, excluded: Image | None, options: RegistrationOptions
    ) -> Pair:
        _check_geometry(fixed, moving, excluded)
        scales = _intensity_scales(fixed, moving, options)
        fixed, moving = map(normalized, (fixed, moving), scales)
        alignment = np.eye(fixed.grid.dim + 1)
        if options.affine and not options.periodic:
            alignment = parallel.on_root(lambda: align(fixed, moving, excluded))
        aligned = Image(moving.array, _seen_from(alignment, moving.grid))
        if options.mass_preserving:
            aligned = aligned.with_array(aligned.array * np.float32(np.linalg.det(alignment)))
        grid = (
            fixed.grid.canonical()
            if options.periodic
            else _padded_content(fixed, aligned, options.backend == "spectral")
        )
        box = Box(grid.shape, tuple((grid.spacing * grid.shape).tolist()), options.periodic)
        planes = share(box.shape[0])
        own = grid.window([slice(planes.start, planes.stop), *[slice(None)] * (grid.dim - 1)])
        target, source = (_on(image, own, extend=True) for image in (fixed, aligned))
        if options.precision == "double":
            target, source = target.astype(float), source.astype(float)
        counted = None
        if excluded is not None:
            counted = _on(excluded, own) < 0.25
            if not parallel.total(int((target[counted] > _BACKGROUND).sum())):
                raise InputError(f"{excluded.name}: the mask excludes the whole image")
        to_world = grid.affine / [*grid.spacing, 1]
        return Pair(target, source, counted, box, to_world, alignment, scales)

    @property
    def voxel(self) -> float:
        """A typical voxel's width. Thick slices count for little."""
        return float(np.median(self.box.spacing) if self.box.dim == 3 else self.box.spacing.min())

    def warp(self, velocity: Velocity, grid: Grid) -> Image:
        """The whole map's displacement, from the fixed world to the moving one."""
        onward = (self.alignment @ self.to_world)[:-1, :-1]
        field = velocity.displacement(_seen_from(self.to_world, grid), onward, forward=False)
        return _plus_affine(field, grid, self.alignment)

    def inverse_warp(self, velocity: Velocity, grid: Grid) -> Image:
        in_box = _seen_from(self.alignment @ self.to_world, grid)
        field = velocity.displacement(in_box, self.to_world[:-1, :-1], forward=True)
        return _plus_affine(field, grid, np.linalg.inv(self.alignment))

    def velocity_at(self, velocity: Velocity, grid: Grid) -> Array:
        """In the fixed world; several intervals get an axis before the components."""
        fields = velocity.at_voxels(_seen_from(self.to_world, grid), self.to_world[:-1, :-1])
        return fields[0] if len(fields) == 1 else np.stack(fields, axis=-2)


def _seen_from(frame: Array, grid: Grid) -> Grid:
    """The grid in the coordinates that the affine `frame` takes to its own."""
    return Grid(grid.shape, np.linalg.inv(frame) @ grid.affine)


def _plus_affine(field: Array, grid: Grid, affine: Array) -> Image:
    shift = ((affine - np.eye(len(affine))) @ grid.affine)[:-1].astype(np.float32)
    rest = transform(
        np.vstack([shift[:, 1:], shift[:1, 1:]]), np.moveaxis(np.indices(grid.shape[1:]), 0, -1)
    )
    for index, plane in enumerate(field):
        plane += rest + index * shift[:, 0]
    return Image(field, grid)


def _check_geometry(fixed: Image, moving: Image, excluded: Image | None) -> None:
    images = [fixed, moving, *filter(None, [excluded])]
    require_one_space(*images)
    for image in images:
        if min(image.grid.shape) < _LEAST_VOXELS:
            raise InputError(
                f"{image.name}: needs {_LEAST_VOXELS} voxels along each axis, has "
                f"{image.grid.shape}"
            )
    for one, other in ((fixed, moving), (moving, fixed)):
        corners = one.grid.to_index(other.grid.corners())
        if (corners.max(axis=0) <= -0.5).any() or (
            corners.min(axis=0) >= np.array(one.grid.shape) - 0.5
        ).any():
            raise InputError(
                f"{fixed.name} and {moving.name} do not overlap in world space; check their headers"
            )


def _padded_content(fixed: Image, moving: Image, for_fft: bool) -> Grid:
    """The fixed grid around both images' content, with a margin in which the flow dies out."""
    grid = fixed.grid.canonical()
    corners = [
        grid.to_index(image.grid.window(bounding_box(image.array > _BACKGROUND)).corners())
        for image in (fixed, moving)
    ]
    shape = np.array(grid.shape)
    lower = np.clip(np.round(np.min(corners, axis=(0, 1)) + 0.5), 0, shape)
    upper = np.clip(np.round(np.max(corners, axis=(0, 1)) + 0.5), 0, shape)
    margin = np.maximum(np.ceil(_MARGIN_SHARE * (upper - lower)), _LEAST_MARGIN)
    halves = (int(n + 1) // 2 for n in upper - lower + 2 * margin)
    counts = np.array([2 * (next_fast_len(half) if for_fft else half) for half in halves])
    shift = np.eye(len(shape) + 1)
    shift[:-1, -1] = (lower + upper - counts) // 2
    return Grid(tuple(counts.tolist()), grid.affine @ shift)


def _on(image: Image, grid: Grid, extend: bool = False) -> Array:
    """An image on the box's grid. With `extend` it continues with its edge values, not zero."""
    array = image.array.astype(np.float32, copy=False)
    ratio = grid.spacing.min() / image.grid.spacing
    if ratio.max() > 1.5:
        array = ndimage.gaussian_filter(
            array, 0.4 * np.sqrt(np.maximum(ratio**2 - 1, 0)), mode="nearest"
        )
    return pull_back(image.with_array(array), at_rest(grid), extend=extend).array
