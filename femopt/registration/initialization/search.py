"""The global search for large motion, which gives a multilevel solve its start.

Each block of the fixed image tries every displacement within a reach, by contrast-free
descriptors. The choices are then coupled to their neighbors' ever more strongly, as in ConvexAdam
(Siebert et al., 2021). A second search, from the moving image, tells which choices to trust.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from femopt.imaging.image import Grid, Image
from femopt.imaging.interpolation.resampling import sample
from femopt.imaging.interpolation.separable import shrinking
from femopt.registration.initialization.blocks import BLOCK, Gains
from femopt.registration.preprocessing.scans import Scan
from femopt.runtime import parallel
from femopt.runtime.arrays import Array

# The search's voxels in the box around the object, and how many of them it reaches to each side.
_VOXELS, _REACH = {2: 64**2, 3: 44**3}, {2: 14, 3: 8}
_COUPLINGS = (0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03)
_BLEND, _INFORMED = 0.5, 0.2
# Motion is large where it exceeds so many of the search's voxels, in this fraction of the blocks.
_LARGE, _LARGE_FRACTION = 2, 0.1
# In the search's voxels, and as a fraction of the blocks.
_EVIDENT_MOTION, _CONFIDENT = 0.5, 0.8


@dataclass(frozen=True, eq=False)
class Motion:
    """Displacements in mm at the blocks' centers, from the fixed image and from the moving one.

    `informed` are the blocks with structure, and `trusted` those of them for which the search back
    returns to the block. `step` is the voxel of the first pass in mm. `is_large` says that the
    search is sure of motion that a multilevel solve from rest might miss.
    """

    forward: Image
    backward: Image
    informed: Array
    trusted: Array
    step: float
    is_large: bool = False

    @property
    def trusted_fraction(self) -> float:
        return float(self.trusted.sum() / max(self.informed.sum(), 1))

    @property
    def is_evident(self) -> bool:
        """Whether the two directions agree that most of the object has moved.

        Structures leave a slice's plane, so there nearly all blocks have to agree.
        """
        lengths = np.linalg.norm(self.forward.array[self.trusted], axis=-1) / self.step
        is_sure = self.forward.grid.dim == 3 or self.trusted_fraction > _CONFIDENT
        return is_sure and lengths.size > 0 and bool(np.median(lengths) > _EVIDENT_MOTION)


def search_step(fixed: Scan) -> float:
    """The search's voxel, in mm. It is never finer than the image's."""
    return fixed.level_spacing(_VOXELS[fixed.grid.dim])


def find_motion(fixed: Scan, moving: Scan) -> Motion:
    """Search two scans that share world coordinates. All ranks call this."""
    step, dim = search_step(fixed), fixed.grid.dim
    # Descriptors come from voxels of half the width, so that they see small vessels and folds.
    fine = max(step / 2, float(fixed.grid.spacing.min()))
    fixed = fixed.pyramid_level(fine, margin=round(_REACH[dim] / 2 * step / fine))
    scans = fixed, moving.pyramid_level(fine).on(fixed.grid)
    # Each rank describes a scan, and keeps the large result for a second pass.
    descriptors: dict[int, Array] = {}

    def features(side: int, voxels: Grid) -> Array:
        if side not in descriptors:
            descriptors[side] = _descriptors(scans[side])
        return _pooled(descriptors[side], voxels.shape)

    def searched(width: float, earlier: Motion | None) -> Motion:
        counts = np.maximum(np.round(fixed.grid.spacing * fixed.grid.shape / width / BLOCK), 1)
        blocks, voxels = (fixed.grid.divided(n * counts.astype(int)) for n in (1, BLOCK))
        own, other = parallel.map_over_ranks([partial(features, side, voxels) for side in (0, 1)])
        guesses = (earlier.forward, earlier.backward) if earlier else (None, None)
        found = parallel.map_over_ranks(
            [
                partial(_choices, own, other, blocks, guesses[0]),
                partial(_choices, other, own, blocks, guesses[1]),
            ]
        )
        return _checked(found, guesses, step)

    motion = searched(step, None)
    far = np.linalg.norm(motion.forward.array[motion.trusted], axis=-1) > _LARGE * step
    if motion.trusted_fraction < 0.5 or far.mean() < _LARGE_FRACTION:
        return motion
    # Smaller blocks place the surfaces along which organs slide.
    return replace(searched(fine, motion) if fine < step / 1.3 else motion, is_large=True)


def _descriptors(scan: Scan) -> Array:
    """Their mean is zero, and they vanish where the scan is flat or unknown.

    So a block gains as little from a wrong match as from none, and a missing part repels nothing.
    """
    features = scan.descriptors(context=True)
    strength = np.sqrt(np.einsum("i...,i...->...", features, features))
    total = max(float(strength.sum()), 1e-9)
    for component in features:
        component -= float(component.sum()) / total * strength
    return features


def _pooled(descriptors: Array, shape: tuple[int, ...]) -> Array:
    """On fewer voxels, components last, and of about unit length where there is structure."""
    features = shrinking(descriptors.shape[1:], shape, blur=0.3)(descriptors)
    energy = np.einsum("i...,i...->...", features, features)
    features /= np.sqrt(np.square(energy).sum() / max(energy.sum(), 1e-9)) or 1.0
    return np.ascontiguousarray(np.moveaxis(features, 0, -1))


def _choices(own: Array, other: Array, blocks: Grid, guess: Image | None) -> tuple[Image, Array]:
    """Each block's displacement, and how much structure it has, which is about 1 at most."""
    dim, edges = blocks.dim, blocks.affine[:-1, :-1] / BLOCK
    energy = np.einsum("...i,...i->...", own, own)
    weight = energy.reshape([n for count in blocks.shape for n in (count, BLOCK)]).mean(
        axis=tuple(range(1, 2 * dim, 2))
    )
    wanted = np.zeros((*blocks.shape, dim))
    if guess is None:
        upper = wanted + np.minimum(_REACH[dim], np.array(own.shape[:dim]) // 2)
        lower = -upper
    else:
        # Whatever the first pass found nearby, and a little more.
        wanted = sample(guess, blocks.points(), outside="nearest") @ np.linalg.inv(edges).T
        lower = np.floor(ndimage.minimum_filter(wanted, 7, mode="nearest", axes=range(dim))) - 1
        upper = np.ceil(ndimage.maximum_filter(wanted, 7, mode="nearest", axes=range(dim))) + 1
    gains = Gains(own, other, lower, upper, _BLEND)
    for coupling in _COUPLINGS:
        # The second pass has voxels of half the width.
        chosen = gains.best(wanted, coupling if guess is None else coupling / 4)
        wanted = _averaged(chosen, weight, 0.7, wanted, 1e-3)
    return Image(_averaged(chosen, weight, 0.5, wanted, 1e-3) @ edges.T, blocks), weight


def _checked(
    found: list[tuple[Image, Array]], guesses: tuple[Image | None, Image | None], step: float
) -> Motion:
    """Keep the choices on which both directions agree, and continue them smoothly."""
    fields, trusted = [], []
    for (one, weight), (other, _), guess in zip(found, found[::-1], guesses, strict=True):
        points = one.grid.points()
        miss = one.array + sample(other, points + one.array, outside="nearest")
        agreed = np.linalg.norm(miss, axis=-1) < one.grid.spacing.mean() / 2
        trusted.append(agreed & (weight > _INFORMED))
        field = np.zeros_like(points) if guess is None else sample(guess, points, outside="nearest")
        for width in (4.0, 2.0, 1.0, 0.5) if guess is None else (1.0, 0.5):
            field = _averaged(one.array, trusted[-1], width, field, 0.05)
        fields.append(one.with_array(field))
    return Motion(fields[0], fields[1], found[0][1] > _INFORMED, trusted[0], step)


def _averaged(field: Array, weight: Array, width: float, prior: Array, doubt: float) -> Array:
    """A weighted Gaussian mean over `width` blocks, in which `prior` has the weight `doubt`."""
    blur = partial(ndimage.gaussian_filter, sigma=width, mode="constant", axes=range(weight.ndim))
    weight = weight[..., None].astype(np.float32)
    return (blur(field * weight) + doubt * prior) / (blur(weight) + doubt)
