"""The heart's labels in every frame."""

from __future__ import annotations

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull

from femopt.cardiac.preprocessing.cine import Cine
from femopt.cardiac.preprocessing.segmentation import labeled_slices, separation
from femopt.cardiac.preprocessing.ventricle import signed_distance
from femopt.cardiac.preprocessing.views import normalized_intensities
from femopt.imaging.interpolation.resampling import sample
from femopt.meshing.layers import CAVITY, MUSCLE, SURROUNDING
from femopt.meshing.locating import locate
from femopt.meshing.mesh import Mesh
from femopt.runtime import parallel
from femopt.runtime.arrays import Array

RIGHT_VENTRICLE = 3
"""The class that follows the mesh's tags."""

# A slice lies wholly in the mesh if it has this fraction of the next one's area.
_WHOLE = 0.75
_SECTORS, _DARK, _LEAST_WALLED, _PLAINLY = 24, 0.4, 0.6, 0.15
# A slice that the mesh has left needs more evidence than one that it still holds.
_WALLED_IF_LEFT = 0.75
# Blood is brighter than the first. The outline goes this far to its hull, and so many pixels out.
_BRIGHT, _TO_HULL, _BEYOND = 0.35, 0.35, 0.1
_LEAST_SEPARATION, _CONTRACTED = 0.6, 0.2


def classes_over_time(mesh: Mesh, displacements: Array, cine: Cine) -> Array:
    """On the cine's grid, frames last. The right ventricle is carried by the surrounding."""
    classes = np.zeros((np.prod(cine.grid.shape), len(displacements)), np.uint8)
    right = signed_distance(cine.right, capped=True) if cine.right.array.any() else None
    used = np.flatnonzero((mesh.tags != SURROUNDING) | (right is not None))
    everywhere = np.ones(cine.grid.shape, bool)
    for frame, displacement in zip(classes.T, displacements, strict=True):
        found = locate(mesh.points + displacement, mesh.cells[used], cine.grid, everywhere, 0)
        tags = mesh.tags[used[found.cells]]
        if right is not None:
            corners = mesh.points[mesh.cells[used[found.cells]]]
            origins = np.einsum("vc,vcd->vd", found.barycentric, corners)
            tags[(tags == SURROUNDING) & (sample(right, origins, outside="nearest") > 0)] = (
                RIGHT_VENTRICLE
            )
        frame[parallel.joined(found.voxels)] = parallel.joined(tags)
    return classes.reshape(*cine.grid.shape, -1)


def cavity_sizes(classes: Array) -> Array:
    """In voxels, for each frame."""
    return (classes == CAVITY).reshape(-1, classes.shape[-1]).sum(axis=0)


def with_base_read(classes: Array, cine: Cine) -> Array:
    """Settle the slices that the base is leaving or has left, as a reader would.

    The labels cannot tell where within or above its last slice the ventricle ends. Such a slice is
    the ventricle's if its blood is still mostly walled by muscle.
    """
    classes = classes.copy()
    if cine.grid.dim == 2:
        return classes
    from_base = labeled_slices(cine.cavity.array)[:: -cine.upward]
    base = cine.frames[cine.reference][..., from_base[0]]
    at_rest = _walled_fraction(base, base, *[classes[:, :, from_base[0], cine.reference]] * 2)
    for frame in set(range(len(cine.frames))) - {cine.reference, *cine.drawn}:
        tags, image = classes[..., frame], cine.frames[frame]
        left = np.isin(tags, (MUSCLE, CAVITY))
        areas = left.sum(axis=(0, 1))[from_base]
        whole = int(np.argmax(areas[:-1] > _WHOLE * areas[1:])) if len(areas) > 1 else 0
        # The mesh may also lag a slice behind a base that is plainly gone.
        if whole + 2 < len(from_base):
            k, below = from_base[whole : whole + 2]
            fraction = _walled_fraction(
                image[..., k], image[..., below], tags[..., k], tags[..., below]
            )
            whole += fraction < min(_LEAST_WALLED, at_rest - _PLAINLY)
        model, walled = from_base[whole], True
        for k in from_base[:whole][::-1]:
            fraction = _walled_fraction(image[..., k], image[..., model], *[tags[..., model]] * 2)
            walled = walled and fraction > _WALLED_IF_LEFT
            tags[..., k][left[..., k]] = SURROUNDING
            if walled:
                tags[..., k][left[..., model]] = tags[..., model][left[..., model]]
    return classes


def with_blood_enclosed(classes: Array, cine: Cine) -> Array:
    """Move each slice's inner outline part of the way to the convex hull of its bright blood.

    Readers draw it so, which counts papillary muscles as cavity also where they touch the wall.
    """
    classes, muscle, cavity = classes.copy(), cine.muscle.array, cine.cavity.array
    if separation(cine.frames[cine.reference], muscle, cavity) < _LEAST_SEPARATION:
        return classes
    frames = normalized_intensities(cine.frames, cine.reference, muscle, cavity)
    sizes = cavity_sizes(classes)
    contraction = np.abs(sizes - sizes[cine.reference]) / sizes.max()
    for frame in set(range(len(frames))) - {cine.reference, *cine.drawn}:
        tags, image = np.atleast_3d(classes[..., frame]), np.atleast_3d(frames[frame])
        # Near a segmented frame, its reader's outline is the better guide.
        nearest = min(
            abs(contraction[frame] - contraction[n]) for n in (cine.reference, *cine.drawn)
        )
        for k in labeled_slices(tags == CAVITY):
            _enclose(tags[..., k], image[..., k], min(nearest / _CONTRACTED, 1))
    return classes


def _enclose(tags: Array, image: Array, strength: float) -> None:
    cavity = tags == CAVITY
    inside = ndimage.binary_erosion(cavity | (tags == MUSCLE), iterations=2) | cavity
    pools = ndimage.label((ndimage.gaussian_filter(image, 0.6) > _BRIGHT) & inside)[0]
    blood = np.isin(pools, pools[cavity & (pools > 0)])
    hull = np.full(tags.shape, -3.0)
    if blood.any():
        # The middles of the pixels' edges, so that even one pixel has an area.
        edges = np.argwhere(blood)[:, None] + np.array([[1, 0], [-1, 0], [0, 1], [0, -1]]) / 2
        sides = ConvexHull(edges.reshape(-1, 2)).equations
        pixels = np.moveaxis(np.indices(tags.shape), 0, -1)
        hull = _signed((pixels @ sides[:, :2].T + sides[:, 2] < 1e-9).all(axis=-1))
    tracked = _signed(cavity)
    blend = ndimage.gaussian_filter(tracked + strength * _TO_HULL * (hull - tracked), strength)
    tags[cavity] = MUSCLE
    tags[(blend > -strength * _BEYOND) & inside] = CAVITY


def _signed(mask: Array) -> Array:
    return ndimage.distance_transform_edt(mask) - ndimage.distance_transform_edt(~mask)


def _walled_fraction(image: Array, model: Array, tags: Array, model_tags: Array) -> float:
    """Of the directions around the cavity, those in which `image` has muscle where `tags` do.

    The slice `model` tells how dark muscle and how bright blood is.
    """
    muscle, cavity = tags == MUSCLE, tags == CAVITY
    if not all((either == tag).any() for either in (tags, model_tags) for tag in (MUSCLE, CAVITY)):
        return 0.0
    dark, bright = (np.median(model[model_tags == tag]) for tag in (MUSCLE, CAVITY))
    intensity = (image - dark) / ((bright - dark) or 1.0)
    if np.median(intensity[cavity]) < _DARK:
        return 0.0
    offsets = np.argwhere(muscle) - np.argwhere(cavity).mean(axis=0)
    sectors = (np.arctan2(*offsets.T) / (2 * np.pi) % 1 * _SECTORS).astype(int) % _SECTORS
    return float(
        np.sum(ndimage.median(intensity[muscle], sectors, np.unique(sectors)) < _DARK) / _SECTORS
    )
