"""Multi-atlas segmentation: several atlases are registered to a target, and their labels fused."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from femopt.imaging.distribution import local_range
from femopt.imaging.image import Image, bounding_box, require_one_space
from femopt.imaging.labels import labels_in, read_labels
from femopt.imaging.slabs import Slab, own_planes
from femopt.imaging.transforms.warps import at_rest, lands_in, pull_back
from femopt.io.arguments import checked
from femopt.io.images import ImageSource
from femopt.optimize.options import SolverOptions
from femopt.population import voting
from femopt.population.options import FusionOptions
from femopt.population.overlap import unit_and_voxel
from femopt.population.subjects import doubts_on, listed, normalized, outcome, resampled
from femopt.registration.api import register_in_slabs
from femopt.registration.initialization.contrast import SAME_CONTRAST
from femopt.registration.options import RegistrationOptions
from femopt.results.parts import Part, spread
from femopt.results.result import Result
from femopt.results.run import Run
from femopt.runtime import parallel
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.memory import require_memory
from femopt.runtime.progress import begin

Atlas = tuple[ImageSource, ImageSource]

_BINS = 64


@checked
def fuse_labels(
    target: ImageSource,
    atlases: Sequence[Atlas],
    fusion: FusionOptions | None = None,
    options: RegistrationOptions | None = None,
    solver: SolverOptions | None = None,
) -> Result:
    """Label an image by the votes of several labeled atlases. The ranks divide the atlases.

    Parameters
    ----------
    target : Image or path
        The image to label.
    atlases : list of pairs
        Each is an image and its label map. All number their regions alike.
    fusion : FusionOptions, optional
        How the atlases vote.
    options, solver : RegistrationOptions, SolverOptions, optional
        For each atlas's registration.

    Returns
    -------
    Result
        With the images "labels", "probabilities", "confidence" and "majority", and the tables
        "volumes" and "atlases".

    Examples
    --------
    >>> atlases = [("a.nii.gz", "a-labels.nii.gz"), ("b.nii.gz", "b-labels.nii.gz")]
    >>> labels = femopt.fuse_labels("subject.nii.gz", atlases).images["labels"]
    """
    result = fuse_in_slabs(target, atlases, fusion, options, solver)
    if parallel.size() > 1:
        result.images = {name: Slab.of(slab).joined() for name, slab in result.images.items()}
    else:
        whole = result.context["target"].grid
        result.images = {name: Image(slab.array, whole) for name, slab in result.images.items()}
    return result


def fuse_in_slabs(
    target: ImageSource,
    atlases: Sequence[Atlas],
    fusion: FusionOptions | None = None,
    options: RegistrationOptions | None = None,
    solver: SolverOptions | None = None,
) -> Result:
    """The same, with only a slab of each image on a rank."""
    fusion, options = fusion or FusionOptions(), options or RegistrationOptions()
    solver, atlases = solver or SolverOptions(), listed(atlases, "atlases")
    if not atlases or any(not isinstance(a, list | tuple) or len(a) != 2 for a in atlases):
        raise InputError("atlases must be one or more pairs of an image and its labels")
    with Run("fuse", {"target": target, "atlases": atlases}, fusion, options, solver) as run:
        options.warn_of_all_unused(solver, set())
        begin("Reading the images")
        fixed = normalized(target)
        names, found = zip(*(_checked(atlas, fixed) for atlas in atlases), strict=True)
        labels = np.array([0, *sorted(set().union(*found) - {0})])
        # Of the probabilities, the system holds only those pages where a label has votes.
        needed = (150 + len(labels)) * math.prod(fixed.grid.shape)
        require_memory("fusing these labels", "crop the target", divided=needed)
        jobs = [partial(_carried, target, atlas, labels, options, solver) for atlas in atlases]
        parts = spread("atlases", "Registering the atlases", jobs)
        begin("Voting")
        images, volumes = _fused(fixed, parts, labels, fusion)
        rows = [
            {"atlas": number, "image": name} | part["row"] | {"dice": _dice(part, images, labels)}
            for number, (name, part) in enumerate(zip(names, parts, strict=True), 1)
        ]
        inside = images["labels"].array != 0
        confidence = parallel.total(float(images["confidence"].array[inside].sum(dtype=float)))
        quality = {
            "atlases": len(rows),
            "labels": sum(row["volume"] > 0 for row in volumes),
            "confidence": confidence / max(parallel.total(int(inside.sum())), 1),
            "unit": unit_and_voxel(fixed.grid)[0],
        }
        run.judge(doubts_on(rows, "atlas", "atlases"))
        summary = run.summary(quality)
    tables = {"volumes": volumes, "atlases": rows}
    return Result(summary, dict(images), tables, context={"target": fixed})


def _checked(atlas: Atlas, target: Image) -> tuple[str, set[int]]:
    """An atlas's name and its labels."""
    image, labels = normalized(atlas[0]), read_labels(atlas[1])
    require_one_space(target, image, labels)
    if not labels.array[lands_in(image.grid, at_rest(labels.grid))].any():
        raise InputError(f"{labels.name}: has no label within {image.name}")
    return image.name, set(labels_in(labels))


def _carried(
    target: ImageSource,
    atlas: Atlas,
    labels: Array,
    options: RegistrationOptions,
    solver: SolverOptions,
) -> Part:
    """An atlas on the target's grid, with its labels as their places in the list of all."""
    result = register_in_slabs(target, atlas[0], options, solver)
    warp, image, own = result.images["warp"], normalized(atlas[0]), read_labels(atlas[1])
    order = np.argsort(labels)
    numbers = own.with_array(order.astype(np.int32)[np.searchsorted(labels[order], own.array)])
    moved, values = pull_back(numbers, warp, nearest=True).array, resampled(image, warp)
    moved[~lands_in(image.grid, warp)] = -1
    if result.summary["evidence"]["contrast_likeness"] < SAME_CONTRAST:
        values = _in_contrast_of(result.context["fixed"].array, values)
    return {"intensities": values, "labels": moved, "row": outcome(result)}


def _in_contrast_of(target: Array, values: Array) -> Array:
    """The target's mean intensity where the atlas has each of its own."""
    bins = np.minimum(values * _BINS, _BINS - 1).astype(int)
    counts = np.bincount(bins.ravel())
    means = np.bincount(bins.ravel(), target.ravel()) / np.maximum(counts, 1)
    return means.astype(np.float32)[bins]


def _fused(
    target: Image, parts: list[Part], labels: Array, fusion: FusionOptions
) -> tuple[dict[str, Slab], list[Part]]:
    """Each rank votes on its own planes, where any atlas has a label."""
    grid, own = target.grid, local_range(target.grid.shape[-1])
    labeled = np.zeros(grid.shape, bool)
    for part in parts:
        labeled |= part["labels"] > 0
    if not labeled.any():
        raise InputError(f"no atlas's labels land in {target.name}")
    *across, along = bounding_box(labeled, 2)
    first, end = (int(np.clip(n, own.start, own.stop)) for n in (along.start, along.stop))
    start = max(first - voting.REACH, along.start)
    read = (*across, slice(start, min(end + voting.REACH, along.stop)))
    kept = (*[slice(None)] * len(across), slice(first - start, end - start))
    box = (*across, slice(first - own.start, end - own.start))

    shape = grid.window(own_planes(grid)).shape
    winners, majority = np.zeros((2, *shape), np.int32)
    confidence = np.ones(shape, np.float32)
    probabilities = np.zeros((*shape, len(labels)), np.float32, order="F")
    probabilities[..., 0] = 1
    expected = np.zeros(len(labels))
    if first < end:
        atlases = [(part["intensities"][read], part["labels"][read]) for part in parts]
        votes = voting.by_majority(target.array[read], atlases)
        majority[box] = votes.winners()[kept]
        if fusion.voting == "local":
            votes = voting.by_similarity(target.array[read], atlases)
        fractions, candidates = votes.probabilities()[kept], votes.labels[kept]
        winners[box], confidence[box] = votes.winners()[kept], fractions.max(axis=-1)
        probabilities[box][..., 0] = ~fractions.any(axis=-1)
        cast = np.nonzero(fractions)
        places: tuple[Array, ...] = (*cast[:-1], candidates[cast])
        probabilities[box][places] = fractions[cast]
        expected += np.bincount(candidates[cast], fractions[cast], len(labels))
    images = {"labels": labels[winners], "majority": labels[majority], "confidence": confidence}
    images["probabilities"] = probabilities
    slabs = {name: Slab.around(array, grid) for name, array in images.items()}
    return slabs, _volumes(labels, winners, confidence, parallel.total(expected), target)


def _volumes(
    labels: Array, winners: Array, confidence: Array, expected: Array, target: Image
) -> list[Part]:
    """A row for each label but 0. Row n, from 1, has volume n of the probabilities, from 0."""
    counts, sums = (
        parallel.total(np.bincount(winners.ravel(), weights, len(labels)))
        for weights in (None, confidence.ravel())
    )
    voxel = unit_and_voxel(target.grid)[1]
    return [
        {
            "label": int(labels[n]),
            "volume": float(counts[n] * voxel),
            "expected_volume": float(expected[n] * voxel),
            "confidence": float(sums[n] / max(counts[n], 1)),
            "probability_index": n,
        }
        for n in range(1, len(labels))
    ]


def _dice(part: Part, images: dict[str, Slab], labels: Array) -> float:
    """Of an atlas's labels with the fused ones, pooled over the labels."""
    fused = images["labels"]
    own = labels[part["labels"][own_planes(fused.whole)].clip(0)]
    masks = (own == fused.array) & (own != 0), own != 0, fused.array != 0
    shared, one, other = parallel.total(np.array([np.count_nonzero(mask) for mask in masks]))
    return float(2 * shared / max(one + other, 1))
