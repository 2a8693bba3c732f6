"""DICOM's segmentations and radiotherapy structure sets, as label maps."""

from __future__ import annotations

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from femopt.io.dicom.frames import attribute, frame_groups, stored_pixels
from femopt.io.headers import LPS_TO_RAS, Decoded, check_size
from femopt.io.segments import flattened
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.progress import warn

_CONTOUR_PIXEL, _OFF_LATTICE = 0.5, 0.1


def decode_segmentation(data: Any, path: Path) -> Decoded:
    """Each frame is one segment in one plane, and empty ones are left out."""
    count = int(data.get("NumberOfFrames") or 1)
    groups = [frame_groups(data, number) for number in range(count)]
    frames = stored_pixels(data, path).reshape(count, data.Rows, data.Columns).transpose(0, 2, 1)
    axes = np.array(attribute(groups[0], "ImageOrientationPatient"), float).reshape(2, 3)
    edges = np.array(attribute(groups[0], "PixelSpacing"), float)[::-1, None] * axes
    origins = np.array([attribute(own, "ImagePositionPatient") for own in groups], float)
    stated = attribute(groups[0], "SpacingBetweenSlices") or attribute(groups[0], "SliceThickness")
    planes, affine = _lattice(origins, edges, abs(float(stated or 0)), path)
    check_size(path, shape := (*frames.shape[1:], planes.max() + 1))
    if data.get("SegmentationType") == "LABELMAP":
        labels = np.zeros(shape, frames.dtype)
        labels[..., planes] = np.moveaxis(frames, 0, -1)
        return Decoded(labels, affine)
    level = (data.get("MaximumFractionalValue") or 1) / 2
    masks: dict[int, Array] = defaultdict(lambda: np.zeros(shape, bool))
    for frame, plane, own in zip(frames, planes, groups, strict=True):
        masks[int(attribute(own, "ReferencedSegmentNumber", 1))][..., plane] |= frame > level
    return Decoded(flattened(masks, path), affine)


def decode_structures(data: Any, path: Path) -> Decoded:
    """Closed contours, filled on pixels of half a millimeter. One within another is a hole."""
    from matplotlib.path import Path as Polygon

    contours = [
        (int(region.ReferencedROINumber), np.array(contour.ContourData, float).reshape(-1, 3))
        for region in data.get("ROIContourSequence", ())
        for contour in region.get("ContourSequence", ())
        if str(contour.ContourGeometricType).startswith("CLOSED")
    ]
    if not contours:
        raise InputError(f"{path}: this RTSTRUCT holds no closed contour")
    normal = _normal([points for _, points in contours])
    first = np.eye(3)[np.abs(normal).argmin()]
    first = (first := first - normal * (normal @ first)) / np.linalg.norm(first)
    axes = np.array([first, np.cross(normal, first)])
    flat = [points @ axes.T / _CONTOUR_PIXEL for _, points in contours]
    # Pixels' centers avoid the round coordinates on which contours often run.
    corner = np.floor(np.concatenate(flat).min(axis=0)) - 1.5
    heights = np.array([(points @ normal).mean() for _, points in contours])
    origins = _CONTOUR_PIXEL * corner @ axes + heights[:, None] * normal
    planes, affine = _lattice(origins, _CONTOUR_PIXEL * axes, 0.0, path, is_regular=False)
    size = (np.concatenate(flat).max(axis=0) - corner + 3).astype(int)
    check_size(path, shape := (*size, planes.max() + 1))
    masks: dict[int, Array] = defaultdict(lambda: np.zeros(shape, bool))
    for (number, _), points, plane in zip(contours, flat, planes, strict=True):
        low, high = (
            (points.min(axis=0) - corner).astype(int),
            (points.max(axis=0) - corner).astype(int) + 2,
        )
        pixels = np.indices(high - low).reshape(2, -1).T + low + corner
        inside = Polygon(points).contains_points(pixels).reshape(high - low)
        masks[number][low[0] : high[0], low[1] : high[1], plane] ^= inside
    # A plane that only the lattice has takes the contours of the nearest one that was drawn.
    drawn, every = np.unique(planes), np.arange(shape[2])
    nearest = drawn[np.abs(every[:, None] - drawn).argmin(axis=1)]
    reach = np.median(np.diff(drawn)) if len(drawn) > 1 else 0
    labels = flattened(masks, path)[..., nearest] * (np.abs(nearest - every) <= max(reach, 1) / 2)
    return Decoded(labels, affine)


def _normal(contours: list[Array]) -> Array:
    """Of the largest, by Newell's method."""
    areas = np.array([np.cross(c, np.roll(c, 1, axis=0)).sum(axis=0) for c in contours])
    normal = areas[np.linalg.norm(areas, axis=1).argmax()]
    return normal / np.linalg.norm(normal) * np.sign(normal[np.abs(normal).argmax()])


def _lattice(
    origins: Array, edges: Array, stated: float, path: Path, is_regular: bool = True
) -> tuple[Array, Array]:
    """The plane of each origin, with an empty one at each end, and the affine to RAS."""
    normal = np.cross(*edges) / np.linalg.norm(np.cross(*edges))
    heights = (origins - origins[0]) @ normal
    first, last, heights = heights.argmin(), heights.argmax(), heights - heights.min()
    gaps = np.diff(np.sort(heights))
    gaps = gaps[gaps > 0.02]
    least = float(gaps.min()) if gaps.size else stated or 1.0
    steps = [stated] * bool(0 < stated <= 1.01 * least) + [least / n for n in range(1, 5)]
    for step in steps:
        step = heights.max() / round(heights.max() / step) if gaps.size else step
        planes = np.rint(heights / step).astype(int)
        if np.abs(heights / step - planes).max() < _OFF_LATTICE:
            break
    else:
        if is_regular:
            warn(f"{path}: its planes are unevenly spaced, and move by up to {step / 2:.2g} mm")
    # The mean step also carries a tilted gantry's shear.
    across = (origins[last] - origins[first]) / planes.max() if gaps.size else step * normal
    affine = np.eye(4)
    affine[:3] = (np.array([*edges, across, origins[first] - across]) * LPS_TO_RAS).T
    return planes + 1, affine
