"""Reasons to doubt a tracked heart, from signs that its solver did not minimize."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from femopt.cardiac.options import CardiacOptions
from femopt.cardiac.postprocessing.labeling import cavity_sizes
from femopt.cardiac.preprocessing.cine import Cine
from femopt.cardiac.preprocessing.segmentation import labeled_slices, separation
from femopt.cardiac.preprocessing.views import normalized_intensities
from femopt.imaging.masks import dice
from femopt.meshing.layers import CAVITY, MUSCLE
from femopt.runtime.arrays import Array

_LEAST_FIT, _LEAST_KEPT = 0.6, 0.5
_MOST_BLOOD_MISS, _MOST_BASE_MISS, _LEAST_DRAWN_DICE = 0.085, 0.1, 0.9
_MOST_BASE_LAG = 0.08
# Labels rightly keep the whole of a slice that the mesh has partly left.
_LEAST_BASE_MISS = -0.2
_MOST_SWELLING, _MOST_LINEAR_SWELLING = 0.15, 0.05


@dataclass(frozen=True)
class Evidence:
    label_fit: float
    """How well the labels part blood from muscle in their frame, against the best frame."""

    best_frame: int
    contrast_kept: float
    """How well the tracked labels do so in the worst frame, against the segmented one."""

    blood_miss: float
    """The tracked cavity's volume less that of the bright blood within the outer wall, each as a
    share of the segmented frame's. It is about how far the ejection fraction is too low."""

    base_miss: float
    """The most by which the mesh's cavity exceeds that of the labels, in which the slices at the
    base are settled one by one, as a fraction of the largest cavity."""

    base_lag: float
    """How much more the ventricle would eject if its basal slices had emptied as the middle ones
    have. The outflow tract, which the base can be taken for, does not empty."""

    drawn_dice: float | None
    """The least Dice coefficient of the tracked cavity with one drawn in a further frame."""


def gather(cine: Cine, classes: Array, read: Array) -> Evidence:
    """`classes` has the tracked tags on the cine's grid, frames last, and `read` the labels."""
    muscle, cavity, reference = cine.muscle.array, cine.cavity.array, cine.reference
    frames = normalized_intensities(cine.frames, reference, muscle, cavity)
    tracked = np.moveaxis(classes, -1, 0)
    fits = np.array([separation(frame, muscle, cavity) for frame in cine.frames])
    # Blood may be the darker one.
    sign = np.sign(fits[np.abs(fits).argmax()])
    kept = [
        sign * separation(frame, tags == MUSCLE, tags == CAVITY)
        for frame, tags in zip(cine.frames, tracked, strict=True)
    ]
    sizes = cavity_sizes(classes)
    inside = (tracked == MUSCLE) | (tracked == CAVITY)
    bright = np.array(
        [np.clip(2 * f[at] - 0.5, 0, 1).sum() for f, at in zip(frames, inside, strict=True)]
    )
    misses = (
        (sizes / max(sizes[reference], 1) - bright / max(bright[reference], 1e-9))
        * sizes[reference]
        / max(sizes.max(), 1)
    )
    gaps = (sizes - cavity_sizes(read)) / max(sizes.max(), 1)
    overlaps = [dice(tracked[n] == CAVITY, masks.cavity) for n, masks in cine.drawn.items()]
    return Evidence(
        base_miss=float(gaps[np.abs(gaps).argmax()]),
        base_lag=_base_lag(tracked[sizes.argmax()], tracked[sizes.argmin()], cine.upward),
        drawn_dice=min(map(float, overlaps), default=None),
        label_fit=float(sign * fits[reference] / max(np.abs(fits).max(), 1e-9)),
        best_frame=int(np.abs(fits).argmax()),
        contrast_kept=float(min(kept) / max(kept[reference], 1e-9)),
        blood_miss=float(misses[np.abs(misses).argmax()]),
    )


def _base_lag(full: Array, empty: Array, upward: int) -> float:
    from_base = labeled_slices(full == CAVITY)[::-upward]
    if len(from_base) < 3:
        return 0.0
    before, after = ((tags == CAVITY).sum(axis=(0, 1)) for tags in (full, empty))
    base, middle, _ = np.array_split(from_base, 3)
    expected = before[base].sum() * after[middle].sum() / before[middle].sum()
    return float((after[base].sum() - expected) / before.sum())


def doubts(evidence: Evidence, quality: dict[str, Any], options: CardiacOptions) -> Iterator[str]:
    is_drawn = evidence.drawn_dice is not None
    if options.law != "linear":
        remedy = "check the contours in the report, and add labels at end-systole"
    else:
        remedy = f"`--law {options.law}` follows only mild contraction; leave it out"
    if evidence.label_fit < _LEAST_FIT:
        yield (
            f"the labels fit frame {evidence.best_frame} much better than frame {options.frame}; "
            "check `--frame`, which counts from 0"
        )
    elif evidence.drawn_dice is not None and evidence.drawn_dice < _LEAST_DRAWN_DICE:
        yield (
            f"the tracked cavity has a Dice of only {evidence.drawn_dice:.2f} with a further "
            "frame's labels; check those, or lower `--beta`"
        )
    elif not (_LEAST_BASE_MISS <= evidence.base_miss <= _MOST_BASE_MISS or is_drawn):
        side = "low" if evidence.base_miss > 0 else "high"
        yield (
            f"the slices at the base and the tracked base differ by {abs(evidence.base_miss):.0%} "
            f"of the cavity, so the ejection is likely too {side}; {remedy}"
        )
    elif evidence.base_lag > _MOST_BASE_LAG and not is_drawn:
        yield (
            "the basal slices empty far less than the middle ones, so they may show the outflow "
            f"tract, and the ejection be too low; {remedy}"
        )
    elif abs(evidence.blood_miss) > _MOST_BLOOD_MISS and not is_drawn:
        side = "low" if evidence.blood_miss > 0 else "high"
        yield (
            f"the bright blood and the tracked cavity differ by {abs(evidence.blood_miss):.0%} of "
            f"its volume, so the ejection is likely too {side}; {remedy}"
        )
    elif evidence.contrast_kept < _LEAST_KEPT:
        yield f"in some frame the tracked walls no longer part blood from muscle; {remedy}"
    if quality["inverted_cells"]:
        yield f"{quality['inverted_cells']} cells are inverted in some frame; raise `--beta`"
    swelling = quality["myocardial_volume_change"]
    if options.law == "linear" and swelling > _MOST_LINEAR_SWELLING:
        yield (
            "the strains are too large for linear elasticity to keep the muscle's volume; "
            "leave out `--law`"
        )
    elif swelling > _MOST_SWELLING * (1 + is_drawn):
        # Readers count more trabeculae as muscle at end-systole.
        yield f"the muscle's volume changes by {swelling:.0%}; check the labels, or raise `--beta`"
