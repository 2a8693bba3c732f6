"""One DICOM series as a volume: a folder of slices, or a file of one or many."""

from __future__ import annotations

import warnings
from collections import Counter
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np

from femopt.io.dicom.segmentations import decode_segmentation, decode_structures
from femopt.io.dicom.stacks import Picture, is_dicom, read_cines, read_pictures
from femopt.io.headers import Decoded
from femopt.io.itk import decode_itk, decode_itk_series
from femopt.io.pictures import as_gray
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.progress import note, warn

# Of the step between slices: how far apart one place's pictures may be, and how far a slice
# from its place on an even lattice.
_SAME_PLACE, _UNEVEN = 0.02, 0.05
# An ultrasound region's code for centimeters.
_CM = 3


def decode_dicom(path: Path) -> Decoded:
    """A folder's own series; of a scanner's whole export, the cine."""
    if labels := _labels(path):
        return labels
    pictures = read_pictures(path, deep=False)
    if _count_series(pictures) != 1 and path.is_dir():
        pictures = read_pictures(path)
    series = _count_series(pictures)
    # A scintigram places its frames by attributes of its own, which ITK knows.
    if not pictures or (series == 1 and pictures[0].is_placed_otherwise):
        return decode_itk_series(path) if path.is_dir() else _unplaced(path)
    repeats = len({tuple(picture.origin.round(1)) for picture in pictures}) < len(pictures)
    if (series > 1 or repeats) and any(picture.time is not None for picture in pictures):
        if series == 1 and _count_directions(pictures) == 1:
            # A regular stack needs none of a cine's mending, and may be sheared.
            with suppress(InputError):
                return _volume(pictures, path)
        for cine in read_cines(path, pictures)[:1]:
            if cine.times is not None:
                return Decoded(cine.array, cine.affine, float(np.diff(cine.times).mean()) / 1000)
    if series > 1:
        raise InputError(f"{path}: a folder must hold one DICOM series, and this holds {series}")
    return _volume(_parallel(pictures, path), path)


def _labels(path: Path) -> Decoded | None:
    """Of a file that is a segmentation or a structure set, or of a folder with only that."""
    import pydicom

    files = [*islice(filter(is_dicom, path.iterdir()), 2)] if path.is_dir() else [path]
    if len(files) != 1 or files[0].is_dir():
        return None
    with warnings.catch_warnings(action="ignore"):
        data = pydicom.dcmread(files[0], force=True, defer_size=1024)
        decode = {"SEG": decode_segmentation, "RTSTRUCT": decode_structures}.get(
            data.get("Modality")
        )
        return decode(data, files[0]) if decode else None


def _count_series(pictures: list[Picture]) -> int:
    return len({picture.series[1] for picture in pictures})


def _unplaced(path: Path) -> Decoded:
    """ITK takes an ultrasound's or an angiogram's frames for slices."""
    import pydicom

    array, affine, *_ = decode_itk(path, "GDCMImageIO")
    facts = pydicom.dcmread(path, stop_before_pixels=True, force=True)
    regions = facts.get("SequenceOfUltrasoundRegions", ())
    planes = (r for r in regions if {r.get(f"PhysicalUnits{a}Direction") for a in "XY"} == {_CM})
    if region := next(planes, None):
        sizes = 10 * np.abs([region.PhysicalDeltaX, region.PhysicalDeltaY])
        affine[:, :2] *= sizes / np.linalg.norm(affine[:, :2], axis=0)
    steps = np.ravel(facts.get("FrameTime") or facts.get("FrameTimeVector") or ()).astype(float)
    if int(facts.get("NumberOfFrames") or 1) == 1 or not steps.any():
        return Decoded(array, affine)
    frames = as_gray(array) if facts.SamplesPerPixel > 1 else array
    return Decoded(frames[:, :, None], affine, float(steps[steps > 0].mean()) / 1000)


def _kind(picture: Picture) -> tuple[object, ...]:
    return (picture.pixels.shape, *(picture.edges.round(1) + 0).ravel())


def _count_directions(pictures: list[Picture]) -> int:
    return len({*map(_kind, pictures)})


def _parallel(pictures: list[Picture], path: Path) -> list[Picture]:
    """Scanners put a scout into the series that was planned on it."""
    kinds = [*map(_kind, pictures)]
    model = pictures[kinds.index(Counter(kinds).most_common(1)[0][0])]
    kept = [
        picture
        for picture in pictures
        if picture.pixels.shape == model.pixels.shape
        and np.abs(picture.edges - model.edges).max() < 0.01 * np.abs(model.edges).max()
    ]
    if len(kept) < len(pictures) and len(kept) <= len(pictures) / 2:
        raise InputError(f"{path}: its slices face different ways, or differ in size")
    if len(kept) < len(pictures):
        warn(f"{path}: {len(pictures) - len(kept)} pictures do not fit the stack and are left out")
    return kept


def _volume(pictures: list[Picture], path: Path) -> Decoded:
    model = pictures[0]
    pictures = sorted(pictures, key=lambda picture: picture.origin @ model.normal)
    gaps = np.diff([picture.origin @ model.normal for picture in pictures])
    firsts = np.flatnonzero(gaps > _SAME_PLACE * gaps.max(initial=model.thickness)) + 1
    ends = zip([0, *firsts], [*firsts, len(pictures)], strict=True)
    places = [sorted(pictures[a:b], key=lambda picture: picture.order) for a, b in ends]
    origins = np.array([place[0].origin for place in places])
    heights = (origins - origins[0]) @ model.normal
    gaps = np.diff(heights)
    # A change of thickness leaves one side's steps long; a missing slice, neither side's.
    beside = np.maximum(np.append(gaps[1:], 0), np.append(0, gaps[:-1]))[: len(gaps)]
    if (len(gaps) > 1 and (gaps > 1.8 * beside).any() and not model.is_dose) or len(
        {len(place) for place in places}
    ) > 1:
        raise InputError(f"{path}: the slices are not evenly spaced; is one missing?")
    array = np.array([[picture.pixels for picture in place] for place in places])
    if len(gaps) and np.abs(heights / gaps.mean() - range(len(heights))).max() >= _UNEVEN:
        array = _evenly_spaced(array, heights)
        note(f"{path}: its slices are unevenly spaced, and are interpolated to even steps")
    # The mean step also carries a tilted gantry's shear.
    step = (
        (origins[-1] - origins[0]) / (len(array) - 1)
        if len(gaps)
        else model.thickness * model.normal
    )
    along = origins[0] + np.outer(heights, step) / (step @ model.normal)
    if np.abs(origins - along).max() > np.linalg.norm(model.edges, axis=1).min() / 2:
        raise InputError(f"{path}: its slices are shifted against each other")
    affine = np.eye(4)
    affine[:3] = np.transpose([*model.edges, step, origins[0]])
    return Decoded(_whole_if_so(array).transpose(2, 3, 0, 1), affine, _interval(places[0]))


def _evenly_spaced(slices: Array, heights: Array) -> Array:
    """At about the thinner steps, by linear interpolation."""
    count = round(heights[-1] / np.quantile(np.diff(heights), 0.1, method="lower"))
    places = np.interp(np.linspace(0, heights[-1], count + 1), heights, range(len(heights)))
    fraction = (places % 1).astype(np.float32).reshape(-1, 1, 1, 1)
    return (1 - fraction) * slices[places.astype(int)] + fraction * slices[
        np.ceil(places).astype(int)
    ]


def _interval(frames: list[Picture]) -> float | None:
    """In seconds, if a clock runs through them."""
    triggers, moments = np.array([(picture.time, picture.moment) for picture in frames], float).T
    for steps in (np.diff(triggers) / 1000, np.diff(moments)):
        if len(steps) and (steps > 0).all():
            return float(steps.mean())
    return None


def _whole_if_so(array: Array) -> Array:
    largest = np.abs(array).max()
    whole = array.astype(np.int16 if largest < 2**15 else np.int32) if largest < 2**24 else array
    return whole if np.array_equal(whole, array) else array
