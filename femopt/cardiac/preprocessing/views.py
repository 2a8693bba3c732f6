"""The views of a heart, a stack of slices or a long-axis plane, with normalized intensities."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike

import numpy as np
from scipy import ndimage

from femopt.cardiac.preprocessing.cine import Cine
from femopt.cardiac.preprocessing.sources import read_source
from femopt.imaging.image import Grid, Image, bounding_box
from femopt.imaging.interpolation.resampling import resample
from femopt.imaging.masks import widened
from femopt.io.dicom.stacks import nearest_phases
from femopt.io.images import ImageSource
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError

MARGIN = 3.0
"""How far beyond the labels the frames are compared, in mm."""

ACROSS = 0.6
"""Blur in slices, without which values between thick ones overstate the shortening."""

# Of normalized intensities, which run from 0 in the muscle to 1 in the blood.
_INTENSITY_RANGE, _PURE_BLOOD = (-0.3, 1.1), 0.85
# The tissue in the cavity spreads over so many mm. Half of it stays there, since readers count the
# rest as wall once it has merged.
_CROWDED_WIDTH, _CROWDING, _MOST_CROWDING = 5.0, 0.5, 10.0
# A long-axis plane counts for a slab of so many mm, since it alone sees the base descend. It is
# within 30 degrees of the axis, shows so many mm² of cavity, and is cut out with some mm of room.
_PLANE_DEPTH, _STEEPEST, _LEAST_CAVITY, _ROOM = 20.0, 0.5, 200.0, 30.0


@dataclass(frozen=True, eq=False)
class View:
    """`frames` (first axis) are normalized intensities on `grid`, in the heart's coordinates.

    A plane has one layer. `cavity`, `right` and `observed` are masks in the segmented frame,
    `reference`, and each voxel counts for `volume`.
    """

    frames: Array
    grid: Grid
    cavity: Array
    right: Array
    observed: Array
    volume: float
    reference: int

    @staticmethod
    def of_stack(cine: Cine) -> View:
        blood = cine.cavity.array | cine.right.array
        heart = cine.muscle.with_array(cine.muscle.array | blood)
        frames = normalized_intensities(
            cine.frames, cine.reference, cine.muscle.array, cine.cavity.array
        )
        observed = widened(heart, MARGIN).array
        if cine.grid.dim == 3:
            # Seen from below alone, the blur between slices would push the base too far down.
            above = np.array([cine.upward < 0, True, cine.upward > 0])[None, None]
            observed = ndimage.binary_dilation(observed, above)
        masks = cine.cavity.array, cine.right.array, observed
        return View(frames, cine.grid, *masks, cine.grid.voxel_volume, cine.reference)

    def smoothed(self, frame: int, width: float, across: float) -> Array:
        """By so many pixels within the slices, and at least by `across` slices across them."""
        sigma = width * self.grid.spacing[np.array(self.grid.shape) > 1].min() / self.grid.spacing
        return ndimage.gaussian_filter(
            self.frames[frame], np.maximum(sigma, across), mode="nearest"
        )

    def darkening(self, frame: int) -> Array:
        """How much darker than in the reference the cavity is expected to be in a frame.

        Papillary muscles and trabeculae keep their volume, so they crowd the blood that is left.
        """
        before, after = (
            (2 * self.frames[n][self.cavity] - 0.5).clip(0, 1) for n in (self.reference, frame)
        )
        crowding = np.clip(before.sum() / max(after.sum(), 1) - 1, 0, _MOST_CROWDING)
        return _CROWDING * crowding * self._tissue_fraction

    @cached_property
    def _tissue_fraction(self) -> Array:
        """Around each voxel of the cavity, in the reference."""
        # Within the slices, and without the wall's partial volumes.
        along = (np.array(self.grid.shape) > 1) & (
            np.arange(self.grid.dim) < 2 + (1 in self.grid.shape)
        )
        inner = ndimage.binary_erosion(self.cavity, np.ones(1 + 2 * along))
        tissue = (1 - self.frames[self.reference] / _PURE_BLOOD).clip(0, 1) * inner
        nearby, room = (
            ndimage.gaussian_filter(values, along * _CROWDED_WIDTH / self.grid.spacing)
            for values in (tissue, 1.0 * self.cavity)
        )
        return self.cavity * nearby / (room + 1e-6)


def long_axis_views(cine: Cine, given: ImageSource | Sequence[ImageSource] | None) -> list[View]:
    """Those that are given, and those in the cine's own folder that cut the ventricle."""
    sources = [given] if isinstance(given, Image | str | PathLike) else list(given or ())
    if cine.grid.dim == 2:
        if sources:
            raise InputError(
                f"`--long-axis` needs a stack of slices, and {cine.series.name} is one"
            )
        return []
    views = [view for other in cine.source.others for view in _planes(cine, other)]
    for source in map(read_source, sources):
        found = [view for one in (source.series, *source.others) for view in _planes(cine, one)]
        if not found:
            raise InputError(
                f"{source.series.name}: no plane of it runs along the ventricle; is its header "
                "in the same space as the cine's?"
            )
        views += found
    return views


def _planes(cine: Cine, series: Image) -> Iterator[View]:
    grid = series.grid.in_3d().seen_from(cine.to_world)
    across = int(np.argmin(grid.shape))
    edges = np.delete(grid.affine[:3, :3], across, axis=1).T
    area = np.cross(*edges)
    if abs(area[2]) > _STEEPEST * np.linalg.norm(area):
        return
    frames = np.moveaxis(series.array.reshape(*grid.shape, -1), -1, 0)
    frames = frames[nearest_phases(len(frames), len(cine.frames))]
    for layer in range(grid.shape[across]):
        box = [slice(layer, layer + 1) if axis == across else slice(None) for axis in range(3)]
        plane = grid.window(box)
        heart = resample(cine.muscle, plane, order=0)
        if not heart.array.any():
            continue
        near = bounding_box(heart.array, np.ceil(_ROOM / plane.spacing).astype(int))
        muscle, cavity, right = (
            resample(mask, plane.window(near), order=0)
            for mask in (cine.muscle, cine.cavity, cine.right)
        )
        if cavity.array.sum() * np.linalg.norm(area) < _LEAST_CAVITY:
            continue
        cut = frames[(slice(None), *box)][(slice(None), *near)].astype(float)
        blood = cavity.array | right.array
        yield View(
            normalized_intensities(cut, cine.reference, muscle.array, cavity.array),
            muscle.grid,
            cavity.array,
            right.array,
            widened(muscle.with_array(muscle.array | blood), 2 * MARGIN).array,
            float(_PLANE_DEPTH * np.linalg.norm(area)),
            cine.reference,
        )


def normalized_intensities(frames: Array, reference: int, muscle: Array, cavity: Array) -> Array:
    """Frames on one scale whatever their gain, cut off where flow makes the blood flicker."""
    ends = np.percentile(frames.reshape(len(frames), -1), [5, 97], axis=1).T
    span = np.ptp(ends[reference])
    gains = span / np.maximum(np.ptp(ends, axis=1), 1e-9)
    frames = ((frames.T - ends[:, 0]) * gains).T
    dark = np.median(frames[reference][muscle])
    contrast = np.percentile(frames[reference][cavity], 60) - dark
    # In a black-blood or a tagged series the two may be alike.
    if abs(contrast) > span / 5:
        return ((frames - dark) / contrast).clip(*_INTENSITY_RANGE)
    return frames / span
