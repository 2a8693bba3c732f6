"""The regions to mesh, from a label map or from tissue maps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import ndimage

from femopt.imaging.image import Image, bounding_box
from femopt.imaging.labels import labels_in, require_any
from femopt.imaging.tissue import BRAIN_LEVEL, GRAY, WHITE, Tissue
from femopt.meshing.domains.geometry import Geometry
from femopt.meshing.domains.levelset import LevelSet
from femopt.meshing.domains.partition import Partition
from femopt.meshing.domains.selection import Selection
from femopt.meshing.options import MeshOptions
from femopt.meshing.stuffing.gaps import are_large
from femopt.runtime.arrays import Array, point_tree
from femopt.runtime.errors import InputError
from femopt.runtime.progress import warn

# The error in volume that is allowed to a region that was asked for, and to any other.
_CLOSE, _FAR = 0.02, 0.05
_MARGIN = 4


@dataclass(frozen=True, eq=False)
class Anatomy:
    """Regions, numbered from 1. Each array has an entry for each, and entry 0 is the outside's.

    `voxels` has the number of each voxel's region. `geometry` makes the smooth shapes, which
    takes some seconds, from the `sources`. `beyond` gives the labels outside, near some points,
    that decide the `boundaries`. The `present` regions have a voxel, if only in a speck, and the
    `spared` ones keep their parts that lie apart.
    """

    voxels: Image
    tags: Array
    volumes: Array
    tolerances: Array
    geometry: Callable[[], Geometry]
    sources: list[Image]
    names: dict[str, int] = field(default_factory=dict)
    boundaries: dict[str, tuple[int, ...]] = field(default_factory=dict)
    beyond: Callable[[Array], Array] | None = None
    present: Sequence[int] = ()
    spared: Sequence[int] = ()
    may_refine: bool = True

    def title(self, region: int) -> str:
        """How a message refers to a region."""
        names = {tag: name for name, tag in self.names.items()}
        if names:
            return f"the region {names[self.tags[region]]}"
        return "the whole" if len(self.tags) == 2 else f"label {self.tags[region]}"


def from_tissue(tissue: Tissue) -> Anatomy:
    excess, brain = tissue.white.array - tissue.gray.array, tissue.brain
    box = bounding_box(brain, _MARGIN)
    voxels = tissue.white.with_array(brain * (1 + (excess > 0).astype(np.int32))).crop(box)
    volumes = _volumes(voxels, 2)

    def geometry() -> Geometry:
        partition = Partition(filled(voxels), np.abs(excess[box]))
        return Geometry(LevelSet(tissue.probability, BRAIN_LEVEL), partition)

    names, tolerances = {GRAY: 1, WHITE: 2}, np.full(3, _CLOSE)
    sources = [tissue.white, tissue.gray]
    anatomy = Anatomy(
        voxels, np.arange(3, dtype=np.int32), volumes, tolerances, geometry, sources, names
    )
    return replace(anatomy, present=np.flatnonzero(volumes).tolist(), may_refine=False)


def from_labels(labels: Image, selection: Selection, options: MeshOptions) -> Anatomy:
    """Without named regions, each label is a region, and is its own tag."""
    found = labels_in(labels)
    selection = _present(selection, found, labels.name)
    groups = list(selection.regions.values()) or _single_labels(labels, found, selection, options)
    number_of = {label: number for number, group in enumerate(groups, 1) for label in group}
    box = bounding_box(np.isin(labels.array, [n for n in found if n in number_of]), _MARGIN)
    cropped = labels.crop(box)
    numbers = np.array([number_of.get(label, 0) for label in found], np.int32)
    regions = cropped.with_array(numbers[np.searchsorted(found, cropped.array)])
    asked_for = bool(selection.regions or options.keep)
    voxels = _without_specks(regions, options.smallest_part, asked_for)
    volumes = _volumes(voxels, len(groups))
    tolerances = np.full(len(volumes), _CLOSE if asked_for or len(groups) == 1 else _FAR)
    if not asked_for and len(groups) > 1:
        tolerances[volumes < options.size**labels.grid.dim] = np.inf

    def geometry() -> Geometry:
        domain = LevelSet.from_mask(regions.with_array(regions.array > 0))
        return Geometry(domain, Partition.smoothed(filled(regions)) if len(groups) > 1 else None)

    names = {name: tag for tag, name in enumerate(selection.regions, 1)}
    tags = np.array([0, *(names.values() or (label for (label,) in groups))])
    if tags.max() > np.iinfo(np.int32).max:
        raise InputError(f"{labels.name}: label {tags.max()} is too large for a tag; name regions")
    tags = tags.astype(np.int32)
    anatomy = Anatomy(voxels, tags, volumes, tolerances, geometry, [regions], names)
    every = range(1, len(volumes))
    return replace(
        anatomy,
        boundaries=selection.boundaries,
        beyond=partial(_nearest_outside, cropped, regions.array > 0),
        present=every,
        spared=every if asked_for else (),
    )


def _nearest_outside(labels: Image, inside: Array, points: Array) -> Array:
    """The label of the voxel nearest to each point that is not inside; 0 beyond the image."""
    inside = np.pad(inside, 1)
    rim = np.argwhere(ndimage.maximum_filter(inside, 3) & ~inside)
    nearest = point_tree(labels.grid.to_world(rim - 1)).query(points)[1]
    return np.pad(labels.array, 1)[tuple(rim[nearest].T)]


def filled(regions: Image) -> Image:
    """With the nearest region in each voxel that has none."""
    nearest = ndimage.distance_transform_edt(
        regions.array == 0, regions.grid.spacing, return_distances=False, return_indices=True
    )
    return regions.with_array(regions.array[tuple(nearest)])


def _volumes(voxels: Image, count: int) -> Array:
    counts = np.bincount(voxels.array[voxels.array > 0], minlength=count + 1)
    return counts * voxels.grid.voxel_volume


def _present(selection: Selection, found: list[int], name: str) -> Selection:
    """Refuse a name that has no voxel, or leave it out if it is a boundary of a preset."""
    # Beyond the image's edge the label is 0.
    present, boundaries = set(found), {}
    for region, labels in selection.regions.items():
        if present.isdisjoint(labels):
            raise InputError(f"{name}: the region {region} is empty: none of its labels occurs")
    for boundary, labels in selection.boundaries.items():
        if 0 in labels or not present.isdisjoint(labels):
            boundaries[boundary] = labels
        elif boundary in selection.optional:
            warn(f"{name}: none of the labels of the boundary {boundary} occurs")
        else:
            raise InputError(
                f"{name}: the boundary {boundary} has no facet: none of its labels occurs"
            )
    known = [*selection.regions.values(), *selection.boundaries.values()]
    if selection.optional and (unknown := sorted(present.difference(*known))):
        warn(f"{name}: the preset leaves out the labels {unknown}; a region can take them in")
    return replace(selection, boundaries=boundaries)


def _single_labels(
    labels: Image, found: list[int], selection: Selection, options: MeshOptions
) -> list[tuple[int, ...]]:
    beyond = {label: name for name, group in selection.boundaries.items() for label in group}
    if options.keep:
        require_any(labels, options.keep)
    for label in filter(beyond.__contains__, options.keep):
        raise InputError(f"label {label} is in `--keep` and in the boundary {beyond[label]}")
    kept = [n for n in found if (n in options.keep if options.keep else n and n not in beyond)]
    if not kept:
        raise InputError(f"{labels.name}: every label is 0{' or a boundary' * bool(beyond)}")
    return [(label,) for label in kept]


def _without_specks(regions: Image, smallest_part: float, spare_each: bool) -> Image:
    inside = regions.array > 0
    parts, count = ndimage.label(inside, np.ones((3,) * inside.ndim))
    own_parts, own_regions = parts[inside], regions.array[inside]
    kept = are_large(np.bincount(own_parts), smallest_part)
    for region in range(1, own_regions.max() + 1) if spare_each else ():
        sizes = np.bincount(own_parts[own_regions == region], minlength=count + 1)
        kept |= are_large(sizes, smallest_part)
    return regions.with_array(regions.array * kept[parts])
