"""A function against an image, at the voxels."""

from __future__ import annotations

from numbers import Real

import numpy as np
import pyadjoint
from scipy import ndimage

from femopt.core.statistics.least_squares import LeastSquares
from femopt.core.tape import fixed_mesh, record_functional
from femopt.fem.inspection import require_function
from femopt.fem.transfer import PlaneSampler, VoxelSampler, as_field
from femopt.fem.values import Function, Space
from femopt.imaging.box import Box
from femopt.imaging.distribution import local_range
from femopt.imaging.image import Grid, Image, bounding_box, require_one_space
from femopt.imaging.interpolation.resampling import resample
from femopt.imaging.interpolation.splines import Spline
from femopt.imaging.masks import mask_on
from femopt.io.arguments import checked
from femopt.io.images import ImageSource, read_image, read_scalar
from femopt.misfits.channels import DISTANCES, Channels, distance_from, window_radii
from femopt.misfits.distances import Region, integral
from femopt.misfits.mind import Describing, neighbor_steps, self_similarity
from femopt.misfits.normalization import Squashing, Standardizing
from femopt.misfits.warping import AffineMap, ImageWarp
from femopt.optimize.operators import Composed, Functional, compose
from femopt.runtime import parallel
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError


@checked
@parallel.on_own_comm
def image_misfit(
    function: Function,
    image: ImageSource,
    *,
    distance: str = "l2",
    mask: ImageSource | None = None,
    moving: ImageSource | None = None,
    window: float | None = None,
    noise: float | ImageSource | None = None,
) -> float:
    """The distance between a function and an image, as a number on the tape.

    It is a sum over the voxels that lie in the mesh, each times its volume Δx. A voxel that holds
    NaN was not measured, and does not count.

    Parameters
    ----------
    function : firedrake.Function
        Of Lagrange elements, continuous or not.
    image : Image or path
        The data. A complex image has its real and imaginary parts in the function's first axis.
    distance : {"l2", "ncc", "lcc", "mi", "mind"}
        "l2" is ½ Σ (function - image)² Δx. The others are those of `register`, and do not depend on
        the scale of either side.
    mask : Image or path, optional
        Only the voxels inside it count.
    moving : Image or path, optional
        With it, the function is a displacement u, and moving(x + u(x)) is compared with the image.
    window : float, optional
        The radius of "lcc" in mm; by default 3 voxels.
    noise : float, Image or path, optional
        The standard deviation σ of the data, for "l2". The result is then the negative
        log-likelihood ½ Σ (function - image)² / σ², and a problem's verdict tests the residuals.

    Returns
    -------
    float
        A number that pyadjoint has recorded.

    Examples
    --------
    >>> misfit = femopt.image_misfit(density, "scan.nii.gz", mask="brain.nii.gz")
    """
    space, fixed = require_function(function, "function"), as_field(read_image(image))
    if distance not in DISTANCES:
        raise InputError(f"distance must be one of {', '.join(DISTANCES)}, not {distance!r}")
    if window is not None and (distance != "lcc" or not window > 0):
        raise InputError("window must be a radius above 0, and goes with distance='lcc'")
    _require_shapes(space, fixed, distance, displaced=moving is not None)
    is_plain = distance == "l2" and moving is None
    if noise is not None and not is_plain:
        raise InputError("noise goes with distance='l2', and without moving")
    with pyadjoint.stop_annotating():
        if is_plain:
            misfit: Functional = _least_squares(space, fixed, mask, noise)
        else:
            sampler = VoxelSampler(space, fixed.grid, np.ones(fixed.grid.shape, bool))
            voxels = _Voxels(fixed, sampler, mask, distance, window, displaced=moving is not None)
            misfit = (
                voxels.misfit() if moving is None else voxels.misfit_through(read_scalar(moving))
            )
            misfit = Composed(misfit, PlaneSampler(sampler, voxels.numbers))
    return record_functional(misfit, function, [fixed_mesh(space)])


def _least_squares(
    space: Space, image: Image, mask: ImageSource | None, noise: float | ImageSource | None
) -> LeastSquares:
    grid, shape = image.grid, image.array.shape
    weights = np.full(shape, grid.voxel_volume) if noise is None else _precisions(noise, image)
    if image.missing is not None:
        weights[image.missing] = 0
    if mask is not None:
        weights[~mask_on(mask, image)] = 0
    if not weights.any():
        raise _nothing_counts(image, mask)
    sampler = VoxelSampler(space, grid, weights.reshape(*grid.shape, -1).max(axis=-1) > 0)
    if not parallel.total(len(sampler.voxels)):
        raise _nothing_counts(image, mask)
    data, weights = (
        a.reshape(-1, *shape[grid.dim :])[sampler.voxels] for a in (image.array, weights)
    )
    return LeastSquares(sampler, data.astype(float), weights, has_noise=noise is not None)


def _precisions(noise: float | ImageSource, image: Image) -> Array:
    """1/σ² for each value of the image. Where a map has NaN or infinity, nothing is known."""
    if isinstance(noise, Real):
        if not 0 < float(noise) < np.inf:
            raise InputError(f"noise must be a standard deviation above 0, not {noise!r}")
        return np.full(image.array.shape, float(noise) ** -2.0)
    deviations = read_scalar(noise)  # type: ignore[arg-type]
    require_one_space(image, deviations)
    if (deviations.array < 0).any() or not deviations.array.any():
        raise InputError(f"{deviations.name}: a map of the noise must have deviations above 0")
    # A map has 0 outside the object that was measured, and no voxel is known exactly.
    values = resample(deviations, image.grid, order=0).array.astype(float)
    precisions = np.divide(1, values**2, out=np.zeros_like(values), where=values > 0)
    return (np.ones(image.array.shape).T * precisions.T).T


def _nothing_counts(image: Image, mask: ImageSource | None) -> InputError:
    where = "the mesh" if mask is None else "the mesh and the mask"
    kind = "voxel" if image.missing is None else "measured voxel"
    return InputError(f"{image.name}: no {kind} lies in {where}; are both in world mm?")


def _require_shapes(space: Space, fixed: Image, distance: str, displaced: bool) -> None:
    values = fixed.array.shape[fixed.grid.dim :]
    if values and (displaced or distance != "l2"):
        raise InputError(
            f"{fixed.name}: has {values} values per voxel, which only plain 'l2' takes"
        )
    if displaced and space.value_shape != (fixed.grid.dim,):
        raise InputError(
            f"with moving, the function is a displacement of {fixed.grid.dim} components"
        )
    if not displaced and space.value_shape != values:
        raise InputError(
            f"{fixed.name}: has values of shape {values} but the function {space.value_shape}; "
            "for a displacement, give moving"
        )


class _Voxels:
    """The box around the voxels that count, shared out by planes as the distances want it."""

    def __init__(
        self,
        fixed: Image,
        sampler: VoxelSampler,
        mask: ImageSource | None,
        distance: str,
        window: float | None,
        displaced: bool,
    ) -> None:
        self.distance, self.steps = distance, neighbor_steps(fixed.grid.spacing)
        counted = np.zeros(fixed.grid.shape, bool)
        counted.flat[parallel.joined(sampler.voxels)] = True
        reach = max(self.steps) + 1 if distance == "mind" else 0
        if reach and not displaced:
            # A descriptor reads its neighbors, and the function has none beyond the mesh.
            block = np.ones([2 * step + 3 for step in self.steps], bool)
            counted = ndimage.binary_erosion(counted, block, border_value=1)
        if mask is not None:
            counted &= mask_on(mask, fixed)
        if fixed.missing is not None:
            counted &= ~fixed.missing
        if not counted.any():
            raise _nothing_counts(fixed, mask)
        cut = bounding_box(counted, reach)
        self.fixed, self.counted = fixed.crop(cut), counted[cut]
        grid = self.fixed.grid
        box, own = Box.of(grid), local_range(grid.shape[0])
        self.radii = window_radii(window or 3 * float(np.median(grid.spacing)), box)
        halo = int(self.radii[0]) if distance == "lcc" else reach
        region = Region.of(box, float, self.counted[own.start : own.stop], halo)
        self.region = region.weighted(grid.voxel_volume / box.cell_volume)
        self.planes = slice(region.planes.start, region.planes.stop)
        self.numbers = np.arange(counted.size).reshape(counted.shape)[cut][self.planes]

    def misfit(self) -> Functional:
        """Of a function's own values."""
        array = self.fixed.array.astype(float)
        own = _unit_range(self.fixed.with_array(array), self.counted)[None, self.planes]
        weights = self.region.weights
        standardizing = Standardizing(weights, least_deviation=1e-12)
        if self.distance == "mi":
            squashed = Squashing().evaluate(standardizing.evaluate(own))
            return compose(self._against(squashed), Squashing(), standardizing)
        if self.distance == "mind":
            describing = Describing(own.shape[1:], self.steps)
            misfit: Functional = Composed(self._against(describing.evaluate(own)), describing)
        else:
            misfit = self._against(own)
        # The distances' thresholds for noise suit the image's mean and deviation.
        standardizing.evaluate(own)
        mean = integral(standardizing.fractions * own)
        as_image = AffineMap(np.array([[standardizing.deviation]]), mean)
        return compose(misfit, as_image, standardizing)

    def misfit_through(self, moving: Image) -> Functional:
        """Of a displacement."""
        require_one_space(self.fixed, moving)
        ours, theirs = self.fixed.array.astype(float)[None], moving.array.astype(float)[None]
        if self.distance != "l2":
            ours = _unit_range(self.fixed, self.counted)[None]
            theirs = _unit_range(moving, np.ones(moving.grid.shape, bool))[None]
        if self.distance == "mind":
            # Components pair up by their direction, so both images need the same axes.
            aligned = _along(moving.with_array(theirs[0]), self.fixed.grid)
            moving, ours = aligned, self_similarity(ours[0], self.steps)
            theirs = self_similarity(aligned.array, self.steps)
        box = Box.of(moving.grid)
        deforming = ImageWarp([Spline(channel, box) for channel in theirs])
        # A spline counts a displacement from its own voxel of the same index, along its own axes.
        grid = self.fixed.grid.planes(range(self.planes.start, self.planes.stop))
        shifts = moving.grid.to_index(grid.points()) - np.moveaxis(np.indices(grid.shape), 0, -1)
        linear = box.spacing[:, None] * np.linalg.inv(moving.affine)[:-1, :-1]
        placing = AffineMap(linear, np.ascontiguousarray(np.moveaxis(shifts * box.spacing, -1, 0)))
        return compose(self._against(ours[:, self.planes]), deforming, placing)

    def _against(self, channels: Array) -> Channels:
        own = np.ascontiguousarray(channels)
        distances = [distance_from(one, self.distance, self.region, self.radii) for one in own]
        return Channels(distances, self.region)


def _unit_range(image: Image, counted: Array) -> Array:
    """From 0 to 1, but for the few brightest voxels."""
    values = image.array[counted].astype(float)
    low, high = values.min(), np.percentile(values, 99.9)
    if values.max() == low:
        raise InputError(f"{image.name}: has one value throughout, so only 'l2' can compare it")
    return np.minimum((image.array - low) / ((high if high > low else values.max()) - low), 1.1)


def _along(image: Image, grid: Grid) -> Image:
    """The whole image on the lattice of another grid."""
    corners = grid.to_index(image.grid.corners())
    lower, upper = np.round(corners.min(axis=0) + 0.5), np.round(corners.max(axis=0) + 0.5)
    shape = tuple(np.maximum(upper - lower, 1).astype(int).tolist())
    moved = resample(image, Grid(shape, grid.shifted(lower).affine), outside="nearest")
    return moved.with_array(moved.array.astype(float))
