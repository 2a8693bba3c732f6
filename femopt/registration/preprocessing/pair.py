"""Two scans brought onto one box, ready to be matched."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from femopt.imaging.box import Box
from femopt.imaging.distribution import local_range
from femopt.imaging.image import Grid, Image, bounding_box, transform
from femopt.imaging.slabs import Slab
from femopt.imaging.transforms.trajectories import Velocity
from femopt.imaging.transforms.warps import (
    at_rest,
    plus_affine,
)
from femopt.io.images import ImageSource
from femopt.optimize.objective import Penalty
from femopt.registration.initialization.start import Start, find_start
from femopt.registration.options import RegistrationOptions
from femopt.registration.preprocessing.channels import Channel, channels_on
from femopt.registration.preprocessing.inputs import Inputs, read_inputs
from femopt.registration.preprocessing.landmarks import Landmarks
from femopt.registration.preprocessing.scaling import Detail
from femopt.registration.preprocessing.scans import Scan, lattice_part
from femopt.results.checkpoint import recalled
from femopt.runtime.arrays import Array

_BACKGROUND = 0.02
_MARGIN_FRACTION, _LEAST_MARGIN = 0.03, 4


@dataclass(frozen=True, eq=False)
class Pair:
    """Channels on a box along the fixed image's axes; the moving ones after the affine stage.

    `to_world` takes box coordinates to the fixed world, and `alignment` that to the moving world.
    In box coordinates are the `landmarks`, the `partial` scans that lack data somewhere, fixed
    and moving, and `guess`, a velocity to start from. If that has found large motion,
    `guess_detail` is the width in mm that a first stage has to resolve. `penalty` is the user's.
    `held_out` is the width of the blocks that cross-validation leaves out, if any. `has_moved` says
    that the search found evident motion.
    """

    channels: Sequence[Channel]
    box: Box
    to_world: Array
    alignment: Array
    partial: tuple[Scan | None, Scan | None] = (None, None)
    landmarks: Landmarks | None = None
    guess: Image | None = None
    guess_detail: float = math.inf
    penalty: Penalty | None = None
    least_window: float = 2.0
    allows_for_thick_slices: bool = True
    held_out: float = 0.0
    has_moved: bool = False

    @staticmethod
    def prepare(start: Start, options: RegistrationOptions, cubic: bool = True) -> Pair:
        scans, guess = start.scans, None
        if options.search and not options.periodic:
            # The logarithm of a map is, to second order, half of it less half of its inverse.
            forward, backward = start.motion.forward, start.motion.backward
            guess = forward.with_array((backward.array - forward.array) / 2)
        grid = scans.grid.canonical()
        if not options.periodic:
            padded = _padded_content(start, guess, options.backend == "spectral")
            shape, affine = recalled("box", [padded.shape, padded.affine.tolist()])
            grid = Grid(tuple(shape), np.array(affine))
        box = Box.of(grid, options.periodic)
        to_world = grid.affine / [*grid.spacing, 1]

        fixed, moving = (
            None
            if scan.known is None and (options.periodic or scan.is_whole)
            else scan.seen_from(to_world)
            for scan in (scans.fixed, scans.moving)
        )
        landmarks = scans.landmarks and replace(
            scans.landmarks,
            fixed=transform(np.linalg.inv(to_world), scans.landmarks.fixed),
            moving=transform(np.linalg.inv(start.alignment @ to_world), scans.landmarks.moving),
        )
        if guess:
            along_box = guess.array @ np.linalg.inv(to_world)[:-1, :-1].T
            guess = Image(along_box, guess.grid.seen_from(to_world))
        channels = list(channels_on(start, grid.planes(local_range(grid.shape[0])), options, cubic))
        detail = 1.25 * guess.grid.spacing.mean() if guess and start.motion.is_large else math.inf
        parts = (fixed, moving), landmarks, guess, detail
        return Pair(
            channels, box, to_world, start.alignment, *parts, has_moved=start.motion.is_evident
        )

    @property
    def dtype(self) -> type:
        return self.channels[0].fixed.dtype.type

    @property
    def voxel(self) -> float:
        """A typical voxel's width. Thick slices count for little."""
        return float(np.median(self.box.spacing) if self.box.dim == 3 else self.box.spacing.min())

    @property
    def window(self) -> float:
        """The default radius of a local correlation."""
        # In a volume two voxels give enough samples, if they also reach across a structure.
        enough = max(2 * self.voxel, self.least_window) if self.box.dim == 3 else math.inf
        return min(enough, 3 * self.voxel)

    def counted(self, voxels: Box, velocity: Velocity | None) -> Array | None:
        """This rank's own voxels for which both scans have data, after the velocity's flow."""
        fixed, moving = self.partial
        if not (fixed or moving or self.held_out):
            return None
        grid = voxels.grid(local_range(voxels.shape[0]))
        counted = fixed.known_at(at_rest(grid)) if fixed else np.ones(grid.shape, bool)
        if self.held_out:
            counted &= ~self.held_out_blocks(voxels)
        if moving and velocity:
            flowed = velocity.displacement(grid, np.eye(voxels.dim), forward=False)
            return counted & moving.known_at(Image(flowed, grid))
        return counted & moving.known_at(at_rest(grid)) if moving else counted

    def held_out_blocks(self, voxels: Box) -> Array:
        """A quarter of this rank's own voxels, in blocks that share no face."""
        first, *others = (axis // self.held_out % 2 for axis in np.ix_(*voxels.own_axes()))
        if voxels.dim == 2:
            return (first == 1) & (others[0] == 1)
        return (first == others[0]) & (first == others[1])

    def warp(self, velocity: Velocity, grid: Grid) -> Image:
        """The map's displacement, from the fixed world to the moving one."""
        onward = (self.alignment @ self.to_world)[:-1, :-1]
        field = velocity.displacement(grid.seen_from(self.to_world), onward, forward=False)
        return plus_affine(Image(field, grid), self.alignment)

    def inverse_warp(self, velocity: Velocity, grid: Grid) -> Image:
        in_box = grid.seen_from(self.alignment @ self.to_world)
        field = velocity.displacement(in_box, self.to_world[:-1, :-1], forward=True)
        return plus_affine(Image(field, grid), np.linalg.inv(self.alignment))

    def velocity_at(self, velocity: Velocity, grid: Grid) -> Array:
        """In the fixed world; several intervals get an axis before the components."""
        fields = velocity.at_voxels(grid.seen_from(self.to_world), self.to_world[:-1, :-1])
        return fields[0] if len(fields) == 1 else np.stack(fields, axis=-2)


def _padded_content(start: Start, guess: Image | None, for_fft: bool) -> Grid:
    """The fixed grid around both images' content, with a margin in which the flow dies out."""
    fixed, moving, details = start.scans.fixed, start.scans.moving, start.scans.details
    grid = start.scans.grid.canonical()
    corners = [
        grid.to_index(_around(fixed, details[0], np.eye(grid.dim + 1)).corners()),
        grid.to_index(_around(moving, details[1], start.alignment).corners()),
    ]
    shape = np.array(grid.shape)
    lower = np.clip(np.round(np.min(corners, axis=(0, 1)) + 0.5), 0, shape)
    upper = np.clip(np.round(np.max(corners, axis=(0, 1)) + 0.5), 0, shape)
    margin = np.maximum(np.ceil(_MARGIN_FRACTION * (upper - lower)), _LEAST_MARGIN)
    if guess and not (fixed.is_whole and moving.is_whole):
        # Tissue passes through a face that cuts the object, and needs room beyond it.
        in_voxels = guess.array.reshape(-1, grid.dim) @ np.linalg.inv(grid.affine)[:-1, :-1].T
        margin = np.maximum(margin, np.ceil(np.percentile(np.abs(in_voxels), 98, axis=0)))
    halves = (int(n + 1) // 2 for n in upper - lower + 2 * margin)
    counts = np.array([2 * (next_fast_len(half) if for_fft else half) for half in halves])
    return lattice_part(grid.affine, (lower + upper - counts) // 2, counts)


def _around(scan: Scan, details: Sequence[Detail | None], frame: Array) -> Grid:
    """The box of what a scan shows. A coarse level's blur would widen it."""
    detail = details[0] if len(scan.channels) == 1 else None
    if detail and scan.channels[0] is detail.coarse_level:
        slab = Slab.of(detail.scaled())
        return slab.whole.window(slab.box_above(_BACKGROUND, 0)).seen_from(frame)
    return scan.grid.window(bounding_box(_shown(scan)))


def _shown(scan: Scan) -> Array:
    shown = np.logical_or.reduce([channel > _BACKGROUND for channel in scan.channels])
    return shown if scan.known is None or not (shown & scan.known).any() else shown & scan.known


def prepared(
    fixed: ImageSource, moving: ImageSource, options: RegistrationOptions, **further: Any
) -> Pair:
    """The pair that `register` would solve, for studies of its objective."""
    inputs = read_inputs(fixed, moving, options, **further)
    return replace(Pair.prepare(find_start(inputs, options), options), penalty=inputs.penalty)


class Preparation(NamedTuple):
    """The steps from the files to a pair."""

    read: Callable[..., Inputs] = read_inputs
    start: Callable[[Inputs, RegistrationOptions], Start] = find_start
    pair: Callable[[Start, RegistrationOptions], Pair] = Pair.prepare
