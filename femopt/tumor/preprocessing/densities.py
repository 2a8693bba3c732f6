"""What a series of densities has in common: its noise, its plateau, and how its tumors end."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from femopt.imaging.image import bounding_box
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.progress import log
from femopt.tumor.preprocessing.observation import DensityScan

# Densities that drop to 0 from more than this fraction of their plateau were cut by an outline.
_SHARP = 0.55
_VISIBLE, _NOISES = 0.06, 1.6
_IMPUTATIONS = 6


def as_series(scans: Sequence[DensityScan]) -> list[DensityScan]:
    """Zeros are censored at the level at which the densities end, unless they end sharply."""
    shown = [scan for scan in scans if scan.density.array.max() > scan.threshold]
    sizes = [np.count_nonzero(scan.tumor.array) for scan in shown]
    noise = float(np.median(np.repeat([scan.noise for scan in shown], np.sqrt(sizes).astype(int))))
    plateau = max(float(np.percentile(denoised(scan)[scan.tumor.array], 90)) for scan in shown)
    edges = np.concatenate([_at_edge(scan.density.array) for scan in shown])
    edge, given = float(np.percentile(edges, 25)) if len(edges) else 0.0, scans[0].threshold
    if edge > max(_SHARP * plateau, 1.5 * given):
        log.info(f"The densities level off at {plateau:.2g}, and end sharply")
        alike = {"threshold": 0.0, "levels": {"whole": plateau / 2}}
        outlines = [scan.density.array > given for scan in scans]
    else:
        alike = {"threshold": given or max(edge, 0.0)}
        outlines = [_visible(scan, alike["threshold"], noise) for scan in scans]  # type: ignore[arg-type]
    if not outlines[0].any():
        raise InputError(f"{scans[0].density.name}: shows no tumor above its noise to start from")
    return [
        replace(scan, noise=noise, plateau=plateau, outline=scan.density.with_array(mask), **alike)  # type: ignore[arg-type]
        for scan, mask in zip(scans, outlines, strict=True)
    ]


def denoised(scan: DensityScan, brain: Array | None = None, only_rim: bool = False) -> Array:
    """Smoothed twice over (Tukey's twicing), which keeps its peaks.

    Within a `brain`, censored voxels take their expected values (the EM algorithm), since those
    that noise has lifted above the threshold would bias the rest. With `only_rim`, the tumor's
    inside keeps its noise, and so all of its detail.
    """
    values = scan.density.array.astype(np.float32)
    box = bounding_box(scan.tumor.array, margin=6)
    part, hidden = values[box].copy(), values[box] < scan.threshold
    is_censored = brain is not None and scan.threshold > 0
    known = np.float32((brain[box] | (part != 0)) if is_censored else part != 0)  # type: ignore[index]
    weights = np.maximum(ndimage.gaussian_filter(known, 1.0), 1e-6)
    for _ in range(_IMPUTATIONS if is_censored else 1):
        once = ndimage.gaussian_filter(known * part, 1.0) / weights
        values[box] = once + ndimage.gaussian_filter(known * (part - once), 1.0) / weights
        if is_censored:
            guess = values[box][hidden].astype(float)
            part[hidden] = guess - scan.losses(guess, np.zeros_like(guess)).gradient
    if only_rim:
        inner = ndimage.binary_erosion(scan.tumor.array[box], border_value=1)
        values[box] += inner * known * (part - values[box])
    return values


def _at_edge(values: Array) -> Array:
    """The values beside a zero."""
    return values[(values != 0) & ndimage.binary_dilation(values == 0)]


def _visible(scan: DensityScan, threshold: float, noise: float) -> Array:
    """Treatment may leave a faint tumor, or none."""
    smooth = ndimage.gaussian_filter(scan.density.array, 1.0, output=np.float32)
    level = max(min(_VISIBLE, smooth.max() / 4), 0.6 * threshold, _NOISES * noise)
    return smooth >= level
