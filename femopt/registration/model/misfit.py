"""The misfit of one stage: a sum of distances, each on a channel that the flow carries."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from femopt.imaging.box import Box
from femopt.imaging.distribution import local_range
from femopt.misfits.channels import Channels, distance_from, window_radii
from femopt.misfits.distances import (
    Distance,
    Region,
    SquaredDistance,
)
from femopt.misfits.mind import neighbor_steps, self_similarity
from femopt.registration.preprocessing.landmarks import Landmarks
from femopt.registration.preprocessing.pair import Pair
from femopt.runtime.arrays import Array

# The regularization's weight that suits each distance, which also weighs them against each other.
USUAL_BETA = {"l2": 0.002, "ncc": 0.03, "lcc": 0.07, "mi": 0.45, "mind": 0.14}
_LANDMARK_BETA = 2e-4

Term = tuple[Distance, Array]
"""A distance, and this rank's own planes of the channel that is deformed for it."""


class ChannelDistances(Channels):
    """With the channels that are to be deformed, as `moving`."""

    def __init__(self, terms: Sequence[Term], region: Region) -> None:
        super().__init__([distance for distance, _ in terms], region)
        self.moving = np.stack([moving for _, moving in terms])


def stage_distances(
    pair: Pair,
    voxels: Box,
    smoothing: float,
    window: float,
    counted: Array | None,
    robust: bool = False,
) -> ChannelDistances:
    """The pair's terms on a stage's voxels, of which this rank's own `counted` ones count."""
    radii = window_radii(window, voxels)
    windowed = any(channel.distance == "lcc" for channel in pair.channels)
    region = Region.of(voxels, pair.dtype, counted, halo=int(radii[0]) * windowed)
    beta, terms = USUAL_BETA[pair.channels[0].distance], list[Term]()
    for channel in pair.channels:
        fixed, moving = (
            pair.box.resample(image, voxels.own_axes(), smoothing)
            for image in (channel.fixed, channel.moving)
        )
        weighted = region.weighted(channel.weight * beta / USUAL_BETA[channel.distance])
        parts = [(fixed, moving)]
        if channel.distance == "mind":
            parts = list(zip(_descriptor(fixed, voxels), _descriptor(moving, voxels), strict=True))
        for own, other in parts:
            distance = distance_from(region.held(own), channel.distance, weighted, radii, robust)
            terms.append((distance, other))
    if pair.landmarks:
        stiffness = pair.landmarks.weight * beta / _LANDMARK_BETA * pair.voxel ** (voxels.dim - 2)
        terms += _landmark_terms(pair.landmarks, region, stiffness)
    return ChannelDistances(terms, region)


def channel_count(pair: Pair) -> int:
    """How many channels the flow will carry."""
    dim = pair.box.dim
    counts = (2 * dim if channel.distance == "mind" else 1 for channel in pair.channels)
    return sum(counts) + 2 * dim * bool(pair.landmarks)


def _descriptor(own: Array, box: Box) -> Array:
    """This rank's own planes of the self-similarity descriptor."""
    steps = neighbor_steps(box.spacing)
    planes, reach = local_range(box.shape[0]), steps[0] + 1
    read = range(max(planes.start - reach, 0), min(planes.stop + reach, box.shape[0]))
    descriptor = self_similarity(box.planes(own, read), steps)
    return descriptor[:, planes.start - read.start : planes.stop - read.start]


def _landmark_terms(landmarks: Landmarks, region: Region, stiffness: float) -> Iterator[Term]:
    """(`stiffness`/2) Σ |y(xᵢ) - zᵢ|², as squared distances of channels that any flow can carry.

    Each coordinate becomes a point on a circle around the box, which also suits a periodic one.
    A landmark holds the voxels around it, since a single point would only draw a spike.
    """
    box, dtype = region.box, region.weights.dtype
    own, axes = local_range(box.shape[0]), box.axes()
    radii = np.array(box.lengths) / (2 * np.pi)
    weights = np.zeros((len(own), *box.shape[1:]))
    phases = np.zeros((box.dim, *weights.shape), complex)
    for point, target in zip(landmarks.fixed, landmarks.moving, strict=True):
        offsets = [(axis - x) / h for axis, x, h in zip(axes, point, box.spacing, strict=True)]
        bells = [np.exp(-(o**2) / 2) * (np.abs(o) < 4) for o in offsets]
        bells = [bell / (bell.sum() or 1) for bell in bells]
        bells[0] = bells[0][own.start : own.stop]
        near = np.ix_(*map(np.flatnonzero, bells))
        bell = np.prod(np.broadcast_arrays(*(b[n] for b, n in zip(bells, near, strict=True))), 0)
        weights[near] += bell
        for phase, angle in zip(phases, (target - point) / radii, strict=True):
            phase[near] += bell * np.exp(1j * angle)
    held = np.zeros_like(region.weights)
    held[own.start - region.planes.start : own.stop - region.planes.start] = stiffness * weights

    for position, radius, phase in zip(np.ix_(*box.own_axes()), radii, phases, strict=True):
        circle = np.broadcast_to(radius * np.exp(1j * position / radius), weights.shape)
        wanted = circle * phase / np.maximum(weights, 1e-300)
        for part in (np.real, np.imag):
            fixed = region.held(part(wanted).astype(dtype))
            yield SquaredDistance(fixed, held), part(circle).astype(dtype)
