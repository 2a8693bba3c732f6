"""What a registration is given, read and checked."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from femopt.imaging.image import Image, require_one_space
from femopt.imaging.labels import read_labels
from femopt.imaging.large import coarse_level, read_in_slabs, thinned
from femopt.imaging.masks import fraction_on, marked, mask_on, widened
from femopt.imaging.slabs import Slab, whole_grid
from femopt.io.images import FilePath, ImageSource, read_image, require_scalar
from femopt.io.transforms.fields import SampledWarp
from femopt.io.transforms.files import affine_for, read_transform
from femopt.io.transforms.fsl import Ends
from femopt.optimize.objective import Penalty, require_penalty
from femopt.registration.chains import Chain
from femopt.registration.options import RegistrationOptions
from femopt.registration.preprocessing.landmarks import Landmarks, PointSource, read_landmarks
from femopt.registration.results import result_field, result_summary
from femopt.results.result import Result
from femopt.runtime import parallel
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError

ImagePair = tuple[ImageSource, ImageSource]
InitialSource = Result | FilePath | Array

_LEAST_VOXELS, _MOST_CHANNELS = 4, 16


@dataclass(frozen=True, eq=False)
class Side:
    """The fixed or the moving image as it was read, with all else that lies in its space.

    A large volume is this rank's `Slab`. `known` is on the grid of the image's coarse level, and
    false where a mask leaves voxels out.
    """

    image: Image
    channels: Sequence[Image]
    known: Array | None = None
    labels: Image | None = None


@dataclass(frozen=True, eq=False)
class Inputs:
    """`initial` is an affine or a warp, from the fixed world to the moving one."""

    fixed: Side
    moving: Side
    landmarks: Landmarks | None = None
    initial: Array | Image | None = None
    penalty: Penalty | None = None


def read_inputs(
    fixed: ImageSource,
    moving: ImageSource,
    options: RegistrationOptions,
    in_slabs: bool = True,
    *,
    exclude: ImageSource | None = None,
    fixed_mask: ImageSource | None = None,
    moving_mask: ImageSource | None = None,
    initial: InitialSource | None = None,
    channels: Sequence[ImagePair] | None = None,
    labels: ImagePair | None = None,
    landmarks: tuple[PointSource, PointSource] | None = None,
    penalty: Penalty | None = None,
) -> Inputs:
    if penalty is not None:
        require_penalty(penalty, options.backend)
        if options.affine_only:
            raise InputError("penalty is on the velocity, which `--affine-only` does not have")
    images = read_in_slabs(fixed), read_in_slabs(moving)
    start = None if initial is None else _initial(initial, images[0], images[1], options)
    read = read_in_slabs
    if isinstance(start, Image) or not in_slabs:
        # These go on from resampled images, for which every rank needs all.
        images, read = (_joined(images[0]), _joined(images[1])), read_image
    pairs = _components(*images)
    for pair in channels or ():
        pairs += _components(*map(read, _two(pair, "each of channels")))
    if len(pairs) > _MOST_CHANNELS:
        raise InputError(
            f"{images[0].name}: {len(pairs)} channels are more than {_MOST_CHANNELS}; register "
            "one frame, and apply the result to the others"
        )
    label_maps = (
        [None, None] if labels is None else [read_labels(x, read) for x in _two(labels, "labels")]
    )
    everything = [image for pair in (*pairs, label_maps) for image in pair if image]
    require_one_space(*everything)
    for image in everything:
        if min(whole_grid(image).shape) < _LEAST_VOXELS:
            raise InputError(
                f"{image.name}: needs {_LEAST_VOXELS} voxels along each axis, has "
                f"{whole_grid(image).shape}"
            )
    if options.mass_preserving and (labels is not None or landmarks is not None):
        raise InputError(
            "`--mass-preserving` carries densities, so it takes no labels or landmarks"
        )
    known = _known(images[0], fixed_mask, exclude, read), _known(images[1], moving_mask, None, read)
    sides = map(Side, images, zip(*pairs, strict=True), known, label_maps)
    return Inputs(
        next(sides),
        next(sides),
        None
        if landmarks is None
        else read_landmarks(
            _two(landmarks, "landmarks"),
            (thinned(images[0]), thinned(images[1])),
            options.landmark_weight,
            options.space,
        ),
        start,
        penalty,
    )


def _two(pair: Any, name: str) -> tuple[Any, Any]:
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise InputError(f"{name} must be a pair, the fixed one and the moving one")
    return pair[0], pair[1]


def _components(fixed: Image, moving: Image) -> list[tuple[Image, Image]]:
    """Scalar pairs. A further axis holds channels, if both images have it."""
    one, other = (image.array.reshape(*image.grid.shape, -1) for image in (fixed, moving))
    if one.shape[-1] != other.shape[-1]:
        more, fewer = (fixed, moving) if one.shape[-1] > other.shape[-1] else (moving, fixed)
        raise InputError(
            f"{more.name}: expected as many values per voxel as in {fewer.name}, found "
            f"{_shape(more)} against {_shape(fewer)}"
        )
    return [
        (replace(fixed, array=one[..., n]), replace(moving, array=other[..., n]))
        for n in range(one.shape[-1])
    ]


def _joined(image: Image) -> Image:
    return image.joined() if isinstance(image, Slab) else image


def _shape(image: Image) -> tuple[int, ...]:
    return whole_grid(image).shape + image.array.shape[image.grid.dim :]


def _region(mask: Image, is_excluded: bool) -> Image:
    """Of a large mask, its coarse level, in which even a thin one has to show."""
    if not isinstance(require_scalar(mask), Slab):
        return mask
    largest = parallel.extremes(mask.array)[1]
    inside = mask.array != 0 if is_excluded else marked(mask.array, largest)
    fractions = coarse_level(replace(mask, array=inside.astype(np.float32)))
    return fractions.with_array(fractions.array > (0 if is_excluded else fractions.array.max() / 2))


def _known(
    image: Image,
    mask: ImageSource | None,
    exclude: ImageSource | None,
    read: Callable[[ImageSource], Image],
) -> Array | None:
    if mask is None and exclude is None:
        return None
    is_large, image, known = isinstance(image, Slab), thinned(image), None
    if mask is not None:
        region = _region(read(mask), is_excluded=False)
        known = mask_on(region, image)
    if exclude is not None:
        region = _region(read(exclude), is_excluded=True)
        excluded = region.with_array(region.array != 0)
        if is_large and excluded.array.any() and not excluded.grid.matches(image.grid):
            # A needle could pass between the coarse level's voxels.
            excluded = widened(excluded, float(np.linalg.norm(image.grid.spacing)) / 2)
        kept = fraction_on(excluded, image) < 0.25
        known = kept if known is None else known & kept
    if known is not None and (not known.any() or np.ptp(image.array[known].astype(float)) == 0):
        raise InputError(f"{region.name}: the mask excludes the whole image")
    return known


def _initial(
    source: InitialSource, fixed: Image, moving: Image, options: RegistrationOptions
) -> Array | Image:
    name = str(source) if isinstance(source, str | PathLike) else "the initial transform"
    found: Array | Image
    if isinstance(source, Result) or (isinstance(source, str | PathLike) and Path(source).is_dir()):
        summary = result_summary(source)
        found = (
            np.array(summary["parameters"]["affine"])
            if summary["options"].get("affine_only")
            else result_field(source, "warp")
        )
    elif isinstance(source, str | PathLike):
        ends = Ends(whole_grid(fixed), whole_grid(moving))
        found, *further = read_transform(source, ends)
        if further or isinstance(found, SampledWarp):
            chain = Chain.of(source, False, None, ends)
            chain.require_space(fixed)
            found = chain.as_one(whole_grid(fixed))
    else:
        found = source if isinstance(source, Image) else np.asarray(source, float)
    if isinstance(found, Image):
        if found.array.shape[found.grid.dim :] != (fixed.grid.dim,):
            raise InputError(
                f"{name}: is a {found.grid.dim}D warp, but the images are {fixed.grid.dim}D"
            )
        if options.affine_only:
            raise InputError(f"{name}: is a warp, which `--affine-only` cannot go on from")
        corners = found.grid.to_index(whole_grid(fixed).corners())
        if (corners.max(axis=0) < 0).any() or (corners.min(axis=0) > found.grid.shape).any():
            raise InputError(f"{name}: the warp lies outside {fixed.name}")
        return found
    if found.shape not in ((3, 3), (4, 4)) or not np.isfinite(found).all():
        raise InputError(f"{name}: must be a finite 3x3 or 4x4 matrix, not shape {found.shape}")
    affine = affine_for(fixed.grid, found, name)
    if np.linalg.det(affine) <= 0:
        raise InputError(f"{name}: mirrors or flattens the image, so the map would fold everywhere")
    return affine
