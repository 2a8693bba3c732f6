"""The pictures in DICOM files, and the cines among them, in whatever series and folders."""

from __future__ import annotations

import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from femopt.io.dicom.frames import (
    attribute,
    frame_groups,
    moment_of,
    mosaic_tiles,
    stored_pixels,
)
from femopt.io.headers import LPS_TO_RAS
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError, reason
from femopt.runtime.progress import warn

# Slices are parallel within 2 degrees, and in one place within so many mm.
_PARALLEL, _SAME_PLACE = np.cos(np.radians(2)), 0.3
_PLACE = "ImagePositionPatient", "ImageOrientationPatient"
_BARE_SUFFIX = re.compile(r"(\.(dcm|ima|\d+))?", re.IGNORECASE)
LONGEST_BEAT = 3000
"""In ms."""


@dataclass(frozen=True, eq=False)
class Stack:
    """Parallel slices, (x, y, slices, phases), with an affine to RAS mm and any times in ms."""

    array: Array
    affine: Array
    times: Array | None
    name: str


@dataclass(frozen=True, eq=False)
class Picture:
    """`edges` are a pixel's two, as rows, and `order` sorts the pictures of one place.

    `time` is in ms after a heartbeat's trigger, and `moment` in seconds on any clock.
    """

    pixels: Array
    origin: Array
    edges: Array
    thickness: float
    series: tuple[int, str]
    time: float | None
    moment: float | None
    order: tuple[float, ...]
    description: str
    is_placed_otherwise: bool
    is_dose: bool = False

    @property
    def normal(self) -> Array:
        normal = np.cross(*self.edges)
        return normal / np.linalg.norm(normal)


def is_dicom(path: Path) -> bool:
    from pydicom.misc import is_dicom as has_mark

    if not path.is_file():
        return path.is_dir()
    if has_mark(path):
        return True
    # Old files have no mark, and begin with the first attribute.
    with path.open("rb") as stream:
        return bool(_BARE_SUFFIX.fullmatch(path.suffix)) and stream.read(2) == b"\x08\x00"


def read_pictures(path: Path, deep: bool = True) -> list[Picture]:
    """The placed gray pictures of a file, or of a folder and if `deep` its subfolders."""
    files = (
        sorted(f for f in path.glob("**/*" if deep else "*") if f.is_file())
        if path.is_dir()
        else [path]
    )
    seen: set[str] = set()
    return [picture for file in files for picture in _pictures(file, seen)]


def read_cines(path: Path, pictures: list[Picture] | None = None) -> list[Stack]:
    """One stack for each direction of slices that have several phases, the deepest first."""
    places: dict[Any, list[Picture]] = defaultdict(list)
    for picture in read_pictures(path) if pictures is None else pictures:
        key = next(
            (key for key, (other, *_) in places.items() if _same_place(picture, other)), None
        )
        places[len(places) if key is None else key].append(picture)
    cycles = [sorted(p, key=lambda one: one.order) for p in places.values() if len(p) > 1]
    directions: list[list[list[Picture]]] = []
    for phases in _heartbeats(cycles, path):
        parallel = (d for d in directions if abs(d[0][0].normal @ phases[0].normal) > _PARALLEL)
        if (slices := next(parallel, None)) is None:
            directions.append(slices := [])
        slices.append(phases)
    stacks = [_stack(slices, path) for slices in directions]
    return sorted(stacks, key=lambda stack: -stack.array.shape[2])


def _heartbeats(cycles: list[list[Picture]], path: Path) -> list[list[Picture]]:
    """Without maps and perfusion series, whose pictures do not follow each other through a beat."""

    def is_timed(phases: list[Picture]) -> bool:
        times = np.array([picture.time for picture in phases], float)
        return bool((np.diff(times) > 0).all() and times[-1] < LONGEST_BEAT)

    kept = list(filter(is_timed, cycles)) or cycles
    if kept:
        # The count that most pictures belong to.
        usual = Counter(len(phases) for phases in kept for _ in phases).most_common(1)[0][0]
        kept = [phases for phases in kept if usual / 2 <= len(phases) <= 2 * usual]
    if others := {p[0].series[0] for p in cycles} - {p[0].series[0] for p in kept}:
        warn(f"{path}: series {sorted(others)} do not look like the cine and are left out")
    return kept


def _same_place(one: Picture, other: Picture) -> bool:
    return bool(
        one.series == other.series
        and one.pixels.shape == other.pixels.shape
        and np.abs(one.origin - other.origin).max() < _SAME_PLACE
        and np.abs(one.edges - other.edges).max() < 1e-2
    )


def _pictures(file: Path, seen: set[str]) -> Iterator[Picture]:
    """Nothing for a file that is no placed image, or a copy of one in `seen`."""
    import pydicom

    if not is_dicom(file):
        return
    try:
        with warnings.catch_warnings(action="ignore"):
            data = pydicom.dcmread(file, force=True)
            count = int(data.get("NumberOfFrames") or 1)
            groups = [frame_groups(data, number) for number in range(count)]
            placed = all(attribute(groups[0], name) is not None for name in _PLACE)
            # Slices that were written from one template share their identifier.
            marks = "ImagePositionPatient", "TriggerTime", "InstanceNumber"
            name = (
                f"{data.get('SOPInstanceUID') or file} {[attribute(groups[0], m) for m in marks]}"
            )
            if not placed or data.get("SamplesPerPixel", 0) != 1 or name in seen:
                return
            seen.add(name)
            frames = stored_pixels(data, file).reshape(count, data.Rows, data.Columns)
            pictures = list(map(_picture, frames, groups, range(count)))
            if data.get("Modality") == "RTDOSE":
                pictures = _as_dose(pictures, data)
            if "MOSAIC" in data.get("ImageType", ()):
                whole = pictures[0]
                tiles = mosaic_tiles(data, whole.pixels)
                pictures = [replace(whole, pixels=own, origin=place) for own, place in tiles]
    except Exception as error:  # Each decoder has its own errors for a damaged file.
        raise InputError(f"{file}: cannot be read as DICOM ({reason(error)})") from error
    yield from pictures


def _as_dose(pictures: list[Picture], data: Any) -> list[Picture]:
    """In grays. The planes' offsets count from the first, whether that is 0 or its position."""
    offsets = np.ravel(data.get("GridFrameOffsetVector") or 0).astype(float)
    scale, changed = np.float32(data.get("DoseGridScaling") or 1), []
    for picture, offset in zip(pictures, offsets - offsets[0], strict=True):
        origin = picture.origin + offset * picture.normal
        changed.append(
            replace(
                picture,
                pixels=scale * picture.pixels,
                origin=origin,
                is_placed_otherwise=False,
                is_dose=True,
            )
        )
    return changed


def _picture(pixels: Array, groups: list[Any], number: int) -> Picture:
    # DICOM gives the distance between rows first, and the direction along a row first.
    steps = np.array(attribute(groups, "PixelSpacing", (1, 1)), float)[::-1, None]
    axes = np.array(attribute(groups, "ImageOrientationPatient"), float).reshape(2, 3)
    time = attribute(groups, "NominalCardiacTriggerDelayTime", attribute(groups, "TriggerTime"))
    slope, offset = attribute(groups, "RescaleSlope", 1), attribute(groups, "RescaleIntercept", 0)
    is_frame = int(groups[-1].get("NumberOfFrames") or 1) > 1
    counters = "TemporalPositionIndex", "TemporalPositionIdentifier", "InstanceNumber"
    moment = moment_of(groups)
    numbers = [float(attribute(groups, name, 0)) for name in counters]
    if attribute(groups, "Modality") == "PT":
        # A PET scanner may count its pictures in any order, but states each frame's time.
        numbers = [moment or 0, *numbers]
    return Picture(
        pixels.T.astype(np.float32) * float(slope) + float(offset),
        np.array(attribute(groups, "ImagePositionPatient"), float) * LPS_TO_RAS,
        steps * axes * LPS_TO_RAS,
        float(attribute(groups, "SliceThickness") or 1),
        (
            int(attribute(groups, "SeriesNumber", 0)),
            str(attribute(groups, "SeriesInstanceUID", "")),
        ),
        None if time is None else float(time),
        moment,
        (float(time or 0), *numbers, moment or 0, number),
        str(attribute(groups, "SeriesDescription", "")),
        is_frame and "PerFrameFunctionalGroupsSequence" not in groups[-1],
    )


def _stack(slices: list[list[Picture]], path: Path) -> Stack:
    normal, latest = slices[0][0].normal, dict[float, list[Picture]]()
    # A slice that was taken again replaces the earlier one.
    for phases in sorted(slices, key=lambda phases: phases[0].series):
        height = float(normal @ phases[0].origin)
        model = phases[0]
        retaken = (
            h
            for h, (other, *_) in latest.items()
            if abs(h - height)
            < (_SAME_PLACE if other.series == model.series else model.thickness / 2)
        )
        latest[next(retaken, height)] = phases
    heights = np.array(sorted(latest))
    slices = [latest[height] for height in heights]
    model, count = slices[0][0], Counter(map(len, slices)).most_common(1)[0][0]
    slices = [[phases[n] for n in nearest_phases(len(phases), count)] for phases in slices]
    array = np.array([[_on_pixels_of(model, picture) for picture in phases] for phases in slices])
    step = model.thickness
    if len(slices) > 1:
        gaps = round(np.ptp(heights) / np.quantile(np.diff(heights), 0.25, method="lower"))
        step = np.ptp(heights) / gaps
        places = np.interp(
            np.linspace(heights[0], heights[-1], gaps + 1), heights, range(len(slices))
        )
        if np.abs(places - np.rint(places)).max() > 0.05:
            warn(f"{path}: the cine's slices are unevenly spaced, so some are interpolated")
            fraction = np.asarray(places % 1, np.float32).reshape(-1, 1, 1, 1)
            array = (1 - fraction) * array[places.astype(int)] + fraction * array[
                np.ceil(places).astype(int)
            ]
    affine = np.eye(4)
    affine[:3] = np.transpose([*model.edges, step * normal, model.origin])
    stamps = np.array([[picture.time for picture in phases] for phases in slices], float)
    times = stamps.mean(axis=0) if (np.diff(stamps) > 0).all() else None
    return Stack(array.transpose(2, 3, 0, 1), affine, times, f"{path} ({model.description})")


def nearest_phases(count: int, wanted: int) -> list[int]:
    """Of a cycle in `count` frames, those nearest to each of `wanted` frames."""
    return (np.rint(np.arange(wanted) * count / wanted).astype(int) % count).tolist()


def _on_pixels_of(model: Picture, picture: Picture) -> Array:
    """Slices of different series may differ in their field of view."""
    to_own = np.linalg.pinv(picture.edges.T)
    linear, offset = to_own @ model.edges.T, to_own @ (model.origin - picture.origin)
    alike = np.allclose(linear, np.eye(2), atol=1e-3) and np.abs(offset).max() < 0.05
    if alike and picture.pixels.shape == model.pixels.shape:
        return picture.pixels
    return ndimage.affine_transform(
        picture.pixels, linear, offset, model.pixels.shape, order=1, mode="nearest"
    )
