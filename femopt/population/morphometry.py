"""Tensor-based morphometry: where a subject is larger or smaller, apart from its overall size."""

from __future__ import annotations

from collections.abc import Iterator
from os import PathLike
from pathlib import Path

import numpy as np

from femopt.imaging.image import Image, require_one_space
from femopt.imaging.labels import read_labels
from femopt.imaging.transforms.inversion import nearest_affine
from femopt.imaging.transforms.warps import at_rest, determinant, pull_back
from femopt.io.arguments import checked
from femopt.io.images import ImageSource
from femopt.population.overlap import unit_and_voxel
from femopt.registration.chains import Chain, Registration
from femopt.registration.results import result_field, result_summary
from femopt.results.parts import Part
from femopt.results.result import Result
from femopt.results.run import Run
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError

# What a folded voxel counts as.
_LEAST_RATIO = 1e-3


@checked
def measure_morphometry(registration: Registration, *, labels: ImageSource | None = None) -> Result:
    """The logarithm of a map's Jacobian determinant, without the part of its affine.

    Parameters
    ----------
    registration : Result, Image or path
        A result of `register` or `build_template`, its folder, or a warp.
    labels : Image or path, optional
        Regions in the fixed image or the template, to be measured one by one.

    Returns
    -------
    Result
        With the image "log_jacobian", or for a template "log_jacobian_n" for each subject. It is
        positive where the moving image is the larger. With labels, it has the table "regions".

    Examples
    --------
    >>> femopt.measure_morphometry("registered", labels="fixed-labels.nii.gz").tables["regions"]
    """
    with Run("morphometry", {"registration": registration, "labels": labels}) as run:
        regions = None if labels is None else read_labels(labels)
        images, rows, folds = {}, [], 0
        for subject, warp, affine in _maps(registration):
            volumes, scale = determinant(warp), float(np.linalg.det(affine))
            ratios = volumes.array / np.float32(scale)
            folds += int((ratios <= 0).sum())
            logarithm = Image(np.log(ratios.clip(_LEAST_RATIO)), warp.grid)
            images[f"log_jacobian_{subject}" if subject else "log_jacobian"] = logarithm
            for row in _regions(regions, logarithm, abs(scale)) if regions else ():
                rows.append({"subject": subject} | row if subject else row)
        ends = [float(end([end(i.array) for i in images.values()])) for end in (np.min, np.max)]
        quality = {"log_jacobian_range": ends, "folded_voxels": folds}
        run.judge([f"THE MAP FOLDS in {folds} voxels, whose values mean nothing"] * bool(folds))
        summary = run.summary(quality | {"unit": unit_and_voxel(warp.grid)[0]})
    return Result(summary, images, {"regions": rows} if rows else {}, context={"drawn": True})


def _maps(source: Registration) -> Iterator[tuple[int | None, Image, Array]]:
    """A subject's number if it has one, its warp, and its affine part."""
    if isinstance(source, Image) or (isinstance(source, str | PathLike) and Path(source).is_file()):
        chain = Chain.of(source, to_fixed=False)
        if not (grid := next((link.grid for link in chain.links if link.grid), None)):
            raise InputError(f"{source}: has no grid; make a warp of it with femopt convert")
        warp = chain.warp(grid)
        yield None, warp, nearest_affine(warp)
        return
    summary = result_summary(source, ("register", "template"))
    if summary["command"] == "template":
        for subject, affine in enumerate(summary["affines"], 1):
            yield subject, result_field(source, f"warp_{subject}"), np.array(affine)
        return
    warp, affine = result_field(source, "warp"), summary["parameters"].get("affine")
    # An initial warp holds an affine of its own.
    is_hidden = affine is None or ("initial" in summary["inputs"] and _is_identity(affine))
    yield None, warp, nearest_affine(warp) if is_hidden else np.array(affine)


def _is_identity(affine: list[list[float]]) -> bool:
    return np.array_equal(affine, np.eye(len(affine)))


def _regions(labels: Image, logarithm: Image, scale: float) -> Iterator[Part]:
    require_one_space(labels, logarithm)
    placed = pull_back(labels, at_rest(logarithm.grid), nearest=True).array
    found, numbers, counts = np.unique(placed[placed != 0], return_inverse=True, return_counts=True)
    if not len(found):
        raise InputError(f"{labels.name}: has no label within the fixed image")
    values, voxel = logarithm.array[placed != 0], unit_and_voxel(logarithm.grid)[1]
    sums = (np.bincount(numbers, weights) for weights in (values, np.exp(values)))
    for label, count, total, volume in zip(found, counts, *sums, strict=True):
        yield {
            "label": int(label),
            "fixed_volume": float(count * voxel),
            "moving_volume": float(volume * scale * voxel),
            "mean_log_jacobian": float(total / count),
        }
