"""Vector fields in NIfTI files, by what their headers declare, as displacements in RAS."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from scipy import ndimage

from femopt.imaging.image import Image, transform
from femopt.imaging.transforms.warps import read_vectors
from femopt.io.coordinates import signs
from femopt.io.images import FilePath
from femopt.io.transforms.fsl import Ends, from_fsl
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.progress import warn

DISPLACEMENT, FNIRT_FIELD, _FSL_COEFFICIENTS = 1006, 2006, (2007, 2008, 2009, 2016, 2017)
_NIFTYREG_POSITIONS, _NIFTYREG_SHIFTS, _NIFTYREG_SPLINE = range(3)
_MOST_SAMPLES, _PER_KNOT = 2e7, 12


class SampledWarp(Image):
    """A spline's displacement at fine steps. Its grid is that of no image."""


def read_field(source: FilePath, ends: Ends) -> Image:
    path, header = Path(source), _header(source)
    code, kind = int(header.get("intent_code", 0)), int(header.get("intent_p1", 0))
    name = np.asarray(header.get("intent_name", b"")).item()
    if code in _FSL_COEFFICIENTS:
        raise InputError(
            f"{path}: holds FSL's spline coefficients; make a field of them with fnirtfileutils, "
            "with the affine"
        )
    # `read_vectors` takes the components for LPS, as ITK writes them.
    field = read_vectors(source)
    if name != b"NREG_TRANS" and code not in (DISPLACEMENT, FNIRT_FIELD):
        is_itk = code != 0 and name != b"Mapping" and header["descrip"] != b"Deformation"
        if not header or is_itk or not _holds_positions(stored := _as_stored(field)):
            if header and not code:
                warn(f"{path}: does not say what its vectors are, and is taken for ITK's warp")
            return field
        return _less_positions(stored)
    stored = _as_stored(field)
    if code == FNIRT_FIELD:
        return _of_fnirt(stored, ends, path)
    if name != b"NREG_TRANS" or kind == _NIFTYREG_SHIFTS:
        return stored
    if kind not in (_NIFTYREG_POSITIONS, _NIFTYREG_SPLINE):
        raise InputError(
            f"{path}: holds NiftyReg's velocities; make a field of them with reg_transform -def"
        )
    shifts = _less_positions(stored)
    return shifts if kind == _NIFTYREG_POSITIONS else sampled_spline(shifts)


def sampled_spline(knots: Image) -> SampledWarp:
    """The cubic B-spline with these coefficients, where it has all of its knots."""
    shape, dim = np.array(knots.grid.shape), knots.grid.dim
    parts = int(np.clip((_MOST_SAMPLES / (shape - 3).prod()) ** (1 / dim), 2, _PER_KNOT))
    values = knots.array.astype(np.float32)
    for axis, count in enumerate(shape):
        places = 1 + np.arange((count - 3) * parts + 1) / parts
        distances = np.abs(places[:, None] - np.arange(count))
        weights = ((2 - distances).clip(0) ** 3 - 4 * (1 - distances).clip(0) ** 3) / 6
        values = np.moveaxis(np.tensordot(weights.astype(np.float32), values, (1, axis)), 0, axis)
    to_knots = np.diag([1 / parts] * dim + [1.0])
    to_knots[:-1, -1] = 1
    grid = type(knots.grid)(values.shape[:dim], knots.affine @ to_knots)
    return SampledWarp(np.ascontiguousarray(values), grid, knots.name)


def _header(source: FilePath) -> dict[str, Any]:
    if not str(source).lower().endswith((".nii", ".nii.gz", ".hdr", ".img")):
        return {}
    try:
        header: Any = nibabel.load(source).header
    except Exception:  # Reading the values will say what is wrong.
        return {}
    return dict(header) if "intent_code" in header else {}


def _as_stored(field: Image) -> Image:
    """With the components as RAS. Those of a slice in space have been projected onto it."""
    grid = field.grid
    if grid.dim == 2 and not grid.is_planar:
        raise InputError(f"{field.name}: only ITK's warps are read for a slice that lies in space")
    return field.with_array(field.array * signs("lps", grid.dim))


def _holds_positions(field: Image, points: Array | None = None) -> bool:
    """Positions vary over an image as its coordinates do, and displacements far less."""
    known = np.ones(field.grid.shape, bool) if field.missing is None else ~field.missing[..., 0]
    values, points = field.array[known], (field.grid.points() if points is None else points)[known]
    return bool((values - points).std(axis=0).sum() < values.std(axis=0).sum())


def _less_positions(field: Image) -> Image:
    """SPM leaves NaN where it has no value."""
    shifts = (field.array - field.grid.points()).astype(np.float32)
    if field.missing is not None:
        gaps = field.missing.any(axis=-1)
        shifts = shifts[tuple(ndimage.distance_transform_edt(gaps, None, False, True))]
    return Image(shifts, field.grid, field.name)


def _of_fnirt(field: Image, ends: Ends, path: Path) -> Image:
    points = field.grid.points()
    own = transform(np.linalg.inv(from_fsl(field.grid, path)), points)
    places = field.array + (0 if _holds_positions(field, own) else own)
    shifts = transform(from_fsl(ends.moving, path), places) - points
    return field.with_array(shifts.astype(np.float32))
