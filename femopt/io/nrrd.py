"""Reading NRRD files, through pynrrd."""

from __future__ import annotations

import itertools
import re
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from femopt.imaging.image import nearest_orthonormal
from femopt.io.headers import (
    LPS_TO_RAS,
    Decoded,
    check_size,
    in_seconds,
    millimeters_in,
)
from femopt.io.itk import decode_itk
from femopt.io.segments import flattened
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError

SUFFIXES = (".nrrd", ".nhdr")
_MICRO, _VECTOR = re.compile(rb"\xc2?\xb5|\xce\xbc"), re.compile(rb"\([^)]*\)")
_TO_RAS = {"ras": (1, 1, 1), "las": (-1, 1, 1)}
_VECTORS = ("vector", "covariant-vector", "2-vector", "3-vector", "3-gradient", "3-normal")
_SYMMETRIC, _FULL = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]]), np.arange(9).reshape(3, 3)
# Where each entry of a tensor is stored. A mask comes first.
_TENSORS = {
    "3d-symmetric-matrix": _SYMMETRIC,
    "3d-masked-symmetric-matrix": _SYMMETRIC + 1,
    "3d-matrix": _FULL,
    "3d-masked-matrix": _FULL + 1,
}


def intent_of(path: Path) -> str | None:
    with path.open("rb") as stream:
        return _intent(_kinds(_header(stream)))


def decode_nrrd(path: Path) -> Decoded:
    """Vectors and tensors come as NIfTI would hold them."""
    with path.open("rb") as stream:
        header = _header(stream)
        check_size(path, tuple(header["sizes"]))
        array = _values(header, stream, path)
    kinds, steps = _kinds(header), _steps(header)
    spatial = [
        axis
        for axis, kind in enumerate(kinds)
        if kind in ("domain", "space", "???", "none") and np.nan_to_num(steps[axis, :3]).any()
    ]
    if not 2 <= len(spatial) <= 3:
        raise InputError(f"{path}: has {len(spatial)} axes of space, but needs 2 or 3")
    signs, affine = _signs(header), np.eye(4)
    affine[:3, : len(spatial)] = steps[spatial, :3].T
    if len(spatial) == 2:
        normal = np.cross(*steps[spatial, :3])
        affine[:3, 2] = normal / np.linalg.norm(normal)
    origin = np.nan_to_num(np.array(header.get("space origin", ()), float)[:3])
    if "axis mins" in header and not origin.size:
        # Unless samples are nodes, the axis begins half a step before the first.
        is_cell = np.array(header.get("centerings", [""] * array.ndim)) != "node"
        origin = np.nan_to_num(header["axis mins"] + is_cell * steps.sum(axis=1) / 2)[spatial]
    affine[: len(origin), 3] = origin
    affine[:3] *= signs[:, None] * _millimeters(path, header, spatial)

    others = [axis for axis in range(array.ndim) if axis not in spatial]
    array = array.transpose(*spatial, *others)
    array = array[:, :, None] if len(spatial) == 2 and others else array
    if len(others) == 1 and "Segment0_ID" in header:
        return Decoded(_of_layers(array, header, path), affine)
    if len(others) == 1 and _intent(kinds):
        return Decoded(_as_in_nifti(array, kinds[others[0]], header, affine), affine)
    return Decoded(array, affine, _interval(header, kinds, steps, others))


def _header(stream: BinaryIO) -> dict[str, Any]:
    """pynrrd would drop the µ of a unit, and fail on a space within a vector."""
    import nrrd

    lines = iter(stream.readline, b"")
    plain = (
        _MICRO.sub(b"u", _VECTOR.sub(lambda v: v[0].replace(b" ", b""), x))
        if _is_geometry(x)
        else x
        for x in lines
    )
    return nrrd.read_header(plain)


def _of_layers(layers: Array, header: dict[str, Any], path: Path) -> Array:
    """Slicer's segments keep their labels, unless two layers use the same one."""
    count = next(n for n in itertools.count() if f"Segment{n}_ID" not in header)
    labels = [int(header.get(f"Segment{n}_LabelValue", 1)) for n in range(count)]
    masks = [
        layers[..., int(header.get(f"Segment{n}_Layer", n))] == labels[n] for n in range(count)
    ]
    names = labels if len({*labels}) == count else range(1, count + 1)
    return flattened(dict(zip(names, masks, strict=True)), path)


def _is_geometry(line: bytes) -> bool:
    return line.startswith((b"space", b"units", b"measurement"))


def _values(header: dict[str, Any], stream: BinaryIO, path: Path) -> Array:
    """ITK also knows lists of data files and hexadecimal, but puts components last."""
    import nrrd

    try:
        return nrrd.read_data(header, stream, str(path))
    except (nrrd.NRRDError, OSError):
        if set(_kinds(header)) - {"domain", "space"}:
            raise
    return decode_itk(path, "NrrdImageIO").array


def _kinds(header: dict[str, Any]) -> list[str]:
    return [kind.lower() for kind in header.get("kinds", ["domain"] * header["dimension"])]


def _intent(kinds: list[str]) -> str | None:
    if any(kind in _TENSORS for kind in kinds):
        return "symmetric matrix"
    return "vector" if any(kind in _VECTORS for kind in kinds) else None


def _signs(header: dict[str, Any]) -> Array:
    """To RAS. A space that names no anatomy is LPS, as ITK has it."""
    name = header.get("space", "").lower()
    short = "".join(word[:1] for word in name.split("-")) if "-" in name else name
    return np.array(_TO_RAS.get(short[:3], LPS_TO_RAS), float)


def _steps(header: dict[str, Any]) -> Array:
    """For each axis, its step in x, y, z and time; NaN if it has none."""
    steps = np.zeros((header["dimension"], 4))
    if "space directions" in header:
        for step, given in zip(steps, header["space directions"], strict=True):
            given = np.array(np.nan if given is None else given, float).reshape(-1)[:4]
            step[: len(given)] = given
        return steps
    spacings = np.array(header.get("spacings", np.ones(len(steps))), float)
    placed = [n for n, kind in enumerate(_kinds(header)) if kind in ("domain", "space", "???")]
    if len(placed) > 3:
        placed = [n for n in placed if np.isfinite(spacings[n])] or placed
    for direction, axis in enumerate(placed[:4]):
        steps[axis, direction] = np.nan_to_num(spacings[axis], nan=1.0)
    return steps


def _millimeters(path: Path, header: dict[str, Any], spatial: list[int]) -> float:
    names = header.get("space units", ())[:3] or [
        unit for axis, unit in enumerate(header.get("units", ())) if axis in spatial
    ]
    sizes = {millimeters_in(name) for name in names if name.strip("? ")} or {1.0}
    if len(sizes) > 1 or (size := sizes.pop()) is None:
        raise InputError(f"{path}: the units {' '.join(names)} are not one of m, cm, mm and um")
    return size


def _interval(
    header: dict[str, Any], kinds: list[str], steps: Array, others: list[int]
) -> float | None:
    for axis in others:
        if np.nan_to_num(steps[axis, 3]):
            step, units = steps[axis, 3], header.get("space units", ())[3:]
        elif kinds[axis] == "time" and "spacings" in header:
            step, units = header["spacings"][axis], header.get("units", ())[axis:]
        elif header.get(f"axis {axis} index type") == "numeric" and _is_time(header, axis):
            # Slicer's sequences.
            values = np.array(header.get(f"axis {axis} index values", "").split(), float)
            step = np.ptp(values) / (len(values) - 1) if len(values) > 1 else 0.0
            units = header.get("units", ())[axis:]
        else:
            continue
        return in_seconds(step, units[0] if units else "s")
    return None


def _is_time(header: dict[str, Any], axis: int) -> bool:
    """Unless the axis is labeled as something else."""
    return "".join(header.get("labels", ())[axis : axis + 1]).lower() in ("", "time")


def _as_in_nifti(array: Array, kind: str, header: dict[str, Any], affine: Array) -> Array:
    """Vectors along LPS, and tensors as a lower triangle along the voxels' axes."""
    frame = np.array(header.get("measurement frame", np.eye(3)), float)
    to_ras = _signs(header)[:, None] * (frame[:3, :3].T if len(frame) >= 3 else np.eye(3))
    if kind in _VECTORS:
        rotation = (LPS_TO_RAS[:, None] * to_ras)[: array.shape[-1], : array.shape[-1]]
        # ITK calls any set of channels a vector.
        is_plain = array.shape[-1] > 3 or np.array_equal(rotation, np.eye(len(rotation)))
        return array if is_plain else array @ rotation.T.astype(np.float32)
    axes = nearest_orthonormal(affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0))
    rotation = (axes.T @ to_ras).astype(np.float32)
    tensors = (rotation @ array[..., _TENSORS[kind]] @ rotation.T)[(..., *np.tril_indices(3))]
    return tensors * (array[..., :1] >= 0.5) if "masked" in kind else tensors
