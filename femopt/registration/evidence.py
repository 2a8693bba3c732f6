"""Signs of whether a map is right that its optimizer could not make disappear."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from femopt.arrays import Array
from femopt.imaging.image import Image, transform
from femopt.imaging.inversion import preimages
from femopt.imaging.resampling import sample
from femopt.imaging.slabs import Slab
from femopt.imaging.warps import at_rest, determinant, pull_back
from femopt.registration.agreement import Agreement
from femopt.registration.start import Start

_VOXELS = {2: 96**2, 3: 56**3}


def gather(start: Start, warp: Slab) -> dict[str, float]:
    scans, motion = start.scans, start.motion
    step = max(scans.fixed.step_for(_VOXELS[warp.grid.dim]), float(scans.fixed.grid.spacing.min()))
    fixed, moving = scans.fixed.sketch(step), scans.moving.sketch(step)
    points = fixed.grid.points()
    landed = points + warp.at(points)
    if scans.bend:
        landed = preimages(scans.bend, landed)
    flow = Image((transform(np.linalg.inv(start.alignment), landed) - points).astype(np.float32), fixed.grid)
    searched = pull_back(motion.forward, at_rest(fixed.grid), extend=True)
    out = {}
    for name, field in (("found", flow), ("searched", searched), ("affine", at_rest(fixed.grid))):
        moved = moving.pulled(field)
        known = fixed.known_at(at_rest(fixed.grid)) & moved.known
        c, s = Agreement(fixed.channels[0], known).correlations(moved.channels[0])
        inner = fixed.interior() & known
        out[name] = float((c**2 * s)[inner].sum() / (s[inner].sum() + 1e-9))
        if name == "found":
            out["overlap"] = float((fixed.content & known & moved.content).sum() / fixed.content.sum())
    t = motion.trusted
    centers = motion.forward.grid.points()
    gap = np.linalg.norm(sample(flow, centers, outside="nearest") - motion.forward.array, axis=-1) / motion.step
    out["trusted"] = float(t.sum() / max(motion.informed.sum(), 1))
    for k in (1, 1.5, 2.5):
        out[f"gap{k}"] = float((gap[t] > k).mean()) if t.any() else 0.0
    smooth = flow.with_array(ndimage.gaussian_filter(flow.array, 1.5, axes=range(fixed.grid.dim), mode="nearest"))
    j = np.abs(np.log(np.maximum(determinant(smooth).array[fixed.content], 1e-3)))
    out["j50"], out["j95"] = np.percentile(j, [50, 95]).tolist()
    out["like"] = start.likenesses[0]
    out["det"] = float(np.linalg.det(start.alignment))
    out["un"] = max(start.unmatched)
    return {k: round(v, 3) for k, v in out.items()}
