"""Bringing the scans of several visits into the space of the last one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from femopt.imaging.image import Grid, Image, require_one_space, transform
from femopt.imaging.interpolation.resampling import resample
from femopt.imaging.masks import widened
from femopt.registration.api import register
from femopt.registration.options import RegistrationOptions
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.progress import begin, without_warnings
from femopt.tumor.preprocessing.anatomy import coarse
from femopt.tumor.preprocessing.observation import Scan, SegmentationScan

_CHANGED_MARGIN = 5.0


class Alignment(NamedTuple):
    """The scans where they lie at the last visit, and a row with the motion of each earlier one."""

    scans: list[Scan]
    table: list[dict[str, Any]]
    doubts: list[str]


def align(
    scans: Sequence[Scan], t1s: Sequence[Image], days: Sequence[float], backend: str
) -> Alignment:
    """By a rigid motion, which changes where a scan lies and none of its values.

    A deformation would take the tumor's growth for motion.
    """
    if len(t1s) < 2:
        return Alignment([*scans], [], [])
    require_one_space(*t1s, scans[0].density)
    for scan, t1 in zip(scans, t1s, strict=True):
        covered = resample(t1.with_array(t1.array != 0), scan.tumor.grid, order=0).array
        if scan.tumor.array.any() and not covered[scan.tumor.array].any():
            raise InputError(f"{scan.density.name}: the tumor lies outside {t1.name}")
    fixed, found = coarse(t1s[-1]), Alignment([], [], [])
    options = RegistrationOptions(backend=backend, affine_only=True, affine_kind="rigid")
    lesion = scans[-1].tumor
    left_out = widened(lesion, _CHANGED_MARGIN) if lesion.array.any() else None
    for scan, t1, day in zip(scans[:-1], t1s, days, strict=False):
        begin(f"Aligning the visit of day {day:g} to the last one")
        with without_warnings():
            summary = register(fixed, coarse(t1), options, exclude=left_out).summary
        motion = np.array(summary["parameters"]["affine"])
        found.scans.append(_moved(scan, motion))
        found.table.append({"day": day, **_size_of(motion, fixed.grid)})
        if summary["verdict"] != "good":
            found.doubts.append(
                f"{t1.name} did not align well to {t1s[-1].name}; check both, or align the "
                "scans yourself and give only the last `--t1`"
            )
    found.scans.append(scans[-1])
    return found


def _moved(scan: Scan, motion: Array) -> Scan:
    """The `motion` leads from the last visit's world to the scan's."""
    changed: dict[str, Any] = {}
    for name, part in ((field.name, getattr(scan, field.name)) for field in fields(scan)):
        if isinstance(part, Image):
            changed[name] = Image(part.array, part.grid.seen_from(motion), part.name)
        elif isinstance(part, SegmentationScan):
            changed[name] = _moved(part, motion)
    return replace(scan, **changed)


def _size_of(motion: Array, grid: Grid) -> dict[str, float]:
    center = grid.corners().mean(axis=0)
    cosine = (np.trace(motion[:-1, :-1]) - (grid.dim - 2)) / 2
    return {
        "rotation_degrees": float(np.degrees(np.arccos(np.clip(cosine, -1, 1)))),
        "translation_mm": float(np.linalg.norm(transform(motion, center) - center)),
    }
