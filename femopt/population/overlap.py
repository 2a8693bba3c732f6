"""How well two label maps agree: in volume, and at their surfaces."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from femopt.imaging.image import Grid, Image, require_one_space
from femopt.imaging.labels import labels_in, read_labels
from femopt.imaging.transforms.warps import at_rest, lands_in, pull_back
from femopt.io.arguments import checked
from femopt.io.images import ImageSource
from femopt.meshing.mesh import volume_unit
from femopt.results.parts import Part
from femopt.results.result import Result
from femopt.results.run import Run
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.progress import warn

_DISTANCES = ("mean_distance_mm", "hausdorff_95_mm", "hausdorff_mm")


@checked
def compare_labels(first: ImageSource, second: ImageSource) -> Result:
    """Dice's coefficient and the distances between the surfaces, for each label but 0.

    Parameters
    ----------
    first, second : Image or path
        Label maps in one space. They are compared on the grid of the first.

    Returns
    -------
    Result
        With the table "overlap". The summary has the means over the labels.

    Examples
    --------
    >>> femopt.compare_labels("drawn.nii.gz", "fused/labels.nii.gz").summary["quality"]["dice"]
    """
    with Run("overlap", {"first": first, "second": second}) as run:
        one = read_labels(first)
        other = _on_one_grid(one, read_labels(second))
        rows = list(_rows(one, other))
        if not (shared := [row for row in rows if "hausdorff_mm" in row]):
            raise InputError(f"{one.name} and {other.name} have no label in common")
        if lone := [row["label"] for row in rows if "hausdorff_mm" not in row]:
            warn(f"labels {lone} occur in only one map; they have a Dice of 0, and no distances")
        quality = {"labels": len(rows), "dice": float(np.mean([row["dice"] for row in rows]))}
        quality |= {key: float(np.mean([row[key] for row in shared])) for key in _DISTANCES}
        summary = run.summary(quality | {"unit": unit_and_voxel(one.grid)[0]})
    return Result(summary, tables={"overlap": rows}, context={"first": one, "second": other})


def unit_and_voxel(grid: Grid) -> tuple[str, float]:
    """The unit of tables, and a voxel's size in it."""
    unit, scale = volume_unit(grid.dim)
    return unit, grid.voxel_volume * scale


def _on_one_grid(first: Image, second: Image) -> Image:
    require_one_space(first, second)
    beyond = second.array[~lands_in(first.grid, at_rest(second.grid))]
    if count := np.count_nonzero(beyond):
        warn(f"{second.name}: {count} labeled voxels lie outside {first.name}, and are left out")
    return pull_back(second, at_rest(first.grid), nearest=True)


def _rows(first: Image, second: Image) -> Iterator[Part]:
    labels = np.array(sorted({*labels_in(first), *labels_in(second)}))
    maps = [np.searchsorted(labels, image.array).astype(np.int32) + 1 for image in (first, second)]
    boxes = [ndimage.find_objects(numbers, len(labels)) for numbers in maps]
    voxel = unit_and_voxel(first.grid)[1]
    for number, (label, *found) in enumerate(zip(labels.tolist(), *boxes, strict=True), 1):
        if not label:
            continue
        box = tuple(
            slice(min(s.start for s in along), max(s.stop for s in along))
            for along in zip(*filter(None, found), strict=True)
        )
        one, other = (numbers[box] == number for numbers in maps)
        row = {"label": label, "dice": float(2 * (one & other).sum() / (one.sum() + other.sum()))}
        row |= {"first_volume": int(one.sum()) * voxel, "second_volume": int(other.sum()) * voxel}
        yield row | _distances(one, other, first.grid.window(box)) if all(found) else row


def _distances(one: Array, other: Array, grid: Grid) -> Part:
    """From each voxel on either region's border to the nearest on the other's."""
    own, theirs = (
        grid.to_world(np.argwhere(mask & ~ndimage.binary_erosion(mask))) for mask in (one, other)
    )
    gaps = np.concatenate([KDTree(own).query(theirs)[0], KDTree(theirs).query(own)[0]])
    figures = gaps.mean(), np.percentile(gaps, 95), gaps.max()
    return dict(zip(_DISTANCES, map(float, figures), strict=True))
