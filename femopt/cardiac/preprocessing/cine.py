"""A cine series and its segmentation, cut to the heart and turned so that slices come last."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from femopt.cardiac.options import CardiacOptions
from femopt.cardiac.preprocessing.segmentation import (
    read_segmentation,
    require_ventricle,
    separation,
    shifted,
    slice_shifts,
    with_gaps_closed,
)
from femopt.cardiac.preprocessing.sources import Source, read_source
from femopt.imaging.image import Grid, Image, bounding_box
from femopt.imaging.interpolation.resampling import resample
from femopt.io.images import ImageSource, read_real
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.progress import warn

MARGIN = 18.0
"""Of surrounding in the mesh, in mm."""


class Masks(NamedTuple):
    muscle: Array
    cavity: Array
    right: Array


@dataclass(frozen=True, eq=False)
class Cine:
    """Frames (first axis), normalized, and masks, all on `grid`, whose axes are the coordinates'.

    `to_world` takes those coordinates to the world's, in which `series` is the file's content.
    `right` is the right ventricle, and may be empty. The slices were moved back by `shifts` pixels.
    `drawn` has the labels of any further frames.
    """

    source: Source
    frames: Array
    muscle: Image
    cavity: Image
    right: Image
    to_world: Array
    reference: int
    shifts: Array
    drawn: dict[int, Masks]

    @property
    def series(self) -> Image:
        return self.source.series

    @property
    def grid(self) -> Grid:
        return self.muscle.grid

    @property
    def left(self) -> Image:
        """The left ventricle: its muscle and its cavity."""
        return self.muscle.with_array(self.muscle.array | self.cavity.array)

    @property
    def upward(self) -> int:
        """1 if the base lies at the last slices, else -1."""
        areas = np.atleast_3d(self.cavity.array).sum(axis=(0, 1))
        areas = areas[areas > 0]
        third = max(len(areas) // 3, 1)
        return 1 if areas[-third:].sum() > areas[:third].sum() else -1

    def placement(self) -> dict[str, Any]:
        """The fields of the slices' `SliceShifts` in the world."""
        affine = self.to_world @ self.grid.affine
        to_slice = np.linalg.inv(affine)[2] * (self.grid.dim == 3)
        shifts = self.shifts @ affine[:-1, :2].T
        return {"to_slice": to_slice.tolist(), "shifts": shifts.tolist()}

    def as_stored(self, array: Array) -> Image:
        """An array on `grid`, with frames last, on the series' grid and with its slices' shifts."""
        window = Grid(self.grid.shape, self.to_world @ self.grid.affine)
        frames = np.moveaxis(shifted(array, self.shifts), -1, 0)
        placed = [
            resample(Image(frame, window), self.series.grid, order=0).array for frame in frames
        ]
        return Image(np.stack(placed, axis=-1), self.series.grid)

    @staticmethod
    def read(
        cine: ImageSource,
        segmentation: ImageSource | Sequence[ImageSource],
        options: CardiacOptions,
        mend: bool = True,
    ) -> Cine:
        """With `mend`, shifted slices are moved back and gaps in the cavity closed."""
        source = read_source(cine)
        series, dim = source.series, source.series.grid.dim
        given, own = _segmentations(segmentation, series, options), series.grid.canonical()
        if dim == 3:
            labels = given[0][1]
            own = _slices_last(own, labels.with_array(np.isin(labels.array, options.cavity)))
        classes = options.myocardium, options.cavity, options.right_ventricle
        wholes = [resample(labels, own, order=0) for _, labels in given]
        for whole in wholes:
            require_ventricle(*(whole.with_array(np.isin(whole.array, c)) for c in classes[:2]))
        heart = np.logical_or.reduce([np.isin(whole.array, sum(classes, ())) for whole in wholes])
        box = bounding_box(heart, np.ceil((MARGIN + 6) / own.spacing).astype(int))
        window = own.window(box)
        grid = Grid(window.shape, np.diag([*window.spacing, 1.0]))
        shifts = slice_shifts(np.isin(wholes[0].array[box], sum(classes[:2], ())), grid) * mend
        first, *others = (_masks(shifted(w.array[box], -shifts), classes, mend) for w in wholes)
        frames = np.stack(
            [
                shifted(resample(series.with_array(frame), window, order=0).array, -shifts)
                for frame in np.moveaxis(series.array, -1, 0)
            ]
        )
        low, high = np.percentile(frames[options.frame][first.muscle | first.cavity], [1, 99])
        if high <= low:
            raise InputError(f"{series.name}: is blank where the heart is labeled")
        normalized, drawn = (frames - low) / (high - low), dict[int, Masks]()
        for (frame, labels), masks in zip(given[1:], others, strict=True):
            taken = {options.frame, *drawn}
            drawn[_best_frame(normalized, masks, taken, labels) if frame is None else frame] = masks
        muscle, cavity, right = (Image(mask, grid, wholes[0].name) for mask in first)
        to_world = window.affine @ np.linalg.inv(grid.affine)
        return Cine(
            source, normalized, muscle, cavity, right, to_world, options.frame, shifts, drawn
        )

    def smoothed(self, width: float) -> Array:
        """Within the slices; across them the voxels are thick enough already."""
        sigma = width / self.grid.spacing
        return ndimage.gaussian_filter(
            self.frames.clip(-0.5, 1.5), [0, *np.where(sigma > 0.5, sigma, 0)], mode="nearest"
        )


def _segmentations(
    given: ImageSource | Sequence[ImageSource], series: Image, options: CardiacOptions
) -> list[tuple[int | None, Image]]:
    """Each with its frame, if that is known. One file may hold the labels of several."""
    sources: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    frames: list[int | None] = [options.frame, *options.other_frames]
    if (last := max(options.frame, *options.other_frames, 0)) >= series.array.shape[-1]:
        raise InputError(
            f"`--frame {last}` is out of range: {series.name} has frames 0 to "
            f"{series.array.shape[-1] - 1}"
        )
    if len(sources) == 1 < len(frames):
        stored = read_real(sources[0])
        sources *= len(frames) if stored.array.ndim > stored.grid.dim else 1
    elif len(frames) == 1:
        frames += [None] * (len(sources) - 1)
    if len(sources) != len(frames):
        raise InputError(
            f"`--segmentation` has {len(sources)} label maps, but `--frame` names {len(frames)}"
        )
    pairs = zip(frames, sources, strict=True)
    return [(frame, read_segmentation(source, series, options, frame)) for frame, source in pairs]


def _masks(labels: Array, classes: Sequence[tuple[int, ...]], mend: bool) -> Masks:
    muscle, cavity, right = (np.isin(labels, c) for c in classes)
    return Masks(muscle, with_gaps_closed(cavity, muscle) if mend else cavity, right)


def _best_frame(frames: Array, masks: Masks, taken: set[int], labels: Image) -> int:
    if not (free := [n for n in range(len(frames)) if n not in taken]):
        raise InputError(f"{labels.name}: every frame has its labels already")
    best = max(free, key=lambda n: abs(separation(frames[n], masks.muscle, masks.cavity)))
    if len(free) > 1:
        warn(f"{labels.name}: is taken for frame {best}, which it fits best; `--frame` can say")
    return best


def _slices_last(grid: Grid, cavity: Image) -> Grid:
    """The axis across the slices is the thickest, or else the cavity's longest. Right-handed."""
    extents = [
        part.stop - part.start for part in bounding_box(resample(cavity, grid, order=0).array)
    ] * grid.spacing
    across = int(
        np.argmax(grid.spacing if grid.spacing.max() > 1.5 * grid.spacing.min() else extents)
    )
    order = np.roll(range(3), 2 - across).tolist()
    return Grid(tuple(grid.shape[axis] for axis in order), grid.affine[:, [*order, 3]])
