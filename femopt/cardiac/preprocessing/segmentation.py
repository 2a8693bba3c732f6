"""A heart's labels, in the forms in which they come, on the cine's grid."""

from __future__ import annotations

import itertools

import numpy as np
from scipy import ndimage

from femopt.cardiac.options import CardiacOptions
from femopt.imaging.image import Grid, Image
from femopt.imaging.interpolation.resampling import resample
from femopt.imaging.labels import read_labels, require_any
from femopt.io.images import ImageSource, read_real
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError

# Of the cavity's outline, at least this fraction must touch muscle.
_LEAST_WALLED = 0.5
# In mm: a slice that lies farther from the line of the others was taken in another breath hold.
_LEAST_SHIFT = 2.5
TOO_FEW_SLICES = "a 3D series needs two labeled slices or more; give one slice as a 2D series"


def read_segmentation(
    source: ImageSource, series: Image, options: CardiacOptions, frame: int | None
) -> Image:
    """The labels of a frame. They may be cropped, or stored for all frames."""
    stored = read_real(source)
    if stored.array.ndim == stored.grid.dim:
        labels = read_labels(source)
    elif stored.array.shape[stored.grid.dim :] == series.array.shape[-1:]:
        if frame is None:
            raise InputError(f"{stored.name}: has all frames; give a `--frame` for it too")
        labels = read_labels(stored.with_array(stored.array[..., frame]))
        if not labels.array.any():
            labeled = np.flatnonzero(stored.array.any(axis=tuple(range(stored.grid.dim))))
            raise InputError(
                f"{stored.name}: frame {frame} has no labels; frames {labeled.tolist()} do"
            )
    else:
        raise InputError(
            f"{stored.name}: has {stored.array.shape[-1]} frames, but {series.name} has "
            f"{series.array.shape[-1]}"
        )
    for wanted in filter(None, (options.myocardium, options.cavity, options.right_ventricle)):
        require_any(labels, wanted)
    labels = _in_dimension_of(series, labels)
    left = np.isin(labels.array, options.myocardium + options.cavity)
    indices = series.grid.to_index(labels.grid.to_world(np.argwhere(left)))
    if ((indices < -0.51) | (indices > np.array(series.grid.shape) - 0.49)).any(
        axis=1
    ).mean() > 0.3:
        raise InputError(
            f"{labels.name}: does not fit {series.name}; the heart's labels lie outside the series"
        )
    return labels


def _in_dimension_of(series: Image, labels: Image) -> Image:
    """Labels cropped to a single slice belong to the stack, where they are too few."""
    if labels.grid.dim == series.grid.dim:
        return labels
    if labels.grid.dim == 2:
        raise InputError(f"{labels.name}: {TOO_FEW_SLICES}")
    plane = resample(labels, series.grid.in_3d(), order=0)
    return Image(plane.array.reshape(series.grid.shape), series.grid, labels.name)


def require_ventricle(muscle: Image, cavity: Image) -> None:
    """The masks have slices along their last axis."""
    blood, wall = np.atleast_3d(cavity.array), np.atleast_3d(muscle.array)
    in_plane = ndimage.generate_binary_structure(2, 1)[..., None]
    if not (blood.any() and wall.any()):
        raise InputError(f"{muscle.name}: no voxel of the series has both labels' classes")
    if ndimage.binary_fill_holes(blood, in_plane)[wall].mean() > 0.5:
        raise InputError(f"{muscle.name}: `--cavity` surrounds `--myocardium`; are they swapped?")
    rim = ndimage.binary_dilation(blood, in_plane) & ~blood
    walled = ndimage.binary_dilation(wall, in_plane)[rim].mean() if rim.any() else 0.0
    if walled < _LEAST_WALLED:
        raise InputError(
            f"{muscle.name}: the labels do not form a ventricle: `--myocardium` lines only "
            f"{walled:.0%} of `--cavity`"
        )


def separation(frame: Array, muscle: Array, cavity: Array) -> float:
    """The correlation of the intensities with the two classes, as if those were equally large."""
    if not (muscle.any() and cavity.any()):
        return 0.0
    half = (frame[cavity].mean() - frame[muscle].mean()) / 2
    return float(half / np.sqrt(half**2 + (frame[cavity].var() + frame[muscle].var()) / 2 + 1e-12))


def labeled_slices(mask: Array) -> Array:
    """The numbers of the slices that hold any of a mask. A 2D one is slice 0."""
    return np.flatnonzero(np.atleast_3d(mask).any(axis=(0, 1)))


def slice_shifts(heart: Array, grid: Grid) -> Array:
    """In whole pixels, how far each slice lies off the smooth line through the others' centers."""
    shifts = np.zeros((np.atleast_3d(heart).shape[2], 2), int)
    used = labeled_slices(heart)
    if len(used) < 5:
        return shifts
    centers = np.array([ndimage.center_of_mass(heart[..., k]) for k in used]) * grid.spacing[:2]
    powers, weights = np.vander(used - used.mean(), 2 + (len(used) > 7)), np.ones((len(used), 1))
    # Least absolute misses, so that the shifted slices do not bend the line.
    for _ in range(30):
        misses = centers - powers @ np.linalg.lstsq(powers * weights, centers * weights)[0]
        weights = 1 / np.sqrt(np.linalg.norm(misses, axis=1, keepdims=True) + 0.1)
    shifted = np.linalg.norm(misses, axis=1) > _LEAST_SHIFT
    shifts[used[shifted]] = np.rint(misses[shifted] / grid.spacing[:2])
    return shifts


def shifted(array: Array, shifts: Array) -> Array:
    """Each slice of an array (x, y, slices, ...) moved by its pixels, filled from its edge."""
    result = array.copy()
    for k in np.flatnonzero(shifts.any(axis=1)):
        rows, columns = (
            np.clip(np.arange(n) - s, 0, n - 1)
            for n, s in zip(array.shape, shifts[k], strict=False)
        )
        result[:, :, k] = array[:, :, k][np.ix_(rows, columns)]
    return result


def with_gaps_closed(cavity: Array, muscle: Array) -> Array:
    """A slice that lacks the cavity, between two that have it, gets the shape halfway between."""
    closed, used = cavity.copy(), labeled_slices(cavity)
    for ends in itertools.pairwise(used):
        if len(gap := range(ends[0] + 1, ends[1])):
            below, above = (
                ndimage.distance_transform_edt(plane) - ndimage.distance_transform_edt(~plane)
                for plane in (cavity[..., k] for k in ends)
            )
        for k in gap:
            between = (ends[1] - k) * below + (k - ends[0]) * above
            closed[..., k] = (between > 0) & ~muscle[..., k] & muscle[..., k].any()
    return closed
