"""Transform files of any tool. Like a warp, each takes fixed points to moving ones."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from femopt.imaging.image import Grid, Image
from femopt.io.coordinates import signs
from femopt.io.images import FilePath, existing_file, from_foreign
from femopt.io.itk import contained
from femopt.io.transforms.elastix import read_elastix
from femopt.io.transforms.fields import read_field, sampled_spline
from femopt.io.transforms.fsl import Ends
from femopt.io.transforms.matrices import read_bare, read_lta, read_xfm
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError, reason

_NOT_IMAGES = (".mat", ".tfm", ".txt", ".h5", ".hdf5", ".xfm", ".lta")
_NUMBER = re.compile(r"[-+.\d][-+.\w]*")
_NOT_READ = {
    ".m3z": "is FreeSurfer's nonlinear transform; convert it with mri_warp_convert, to ITK's form",
    ".dat": "may be FreeSurfer's register.dat; convert it with lta_convert",
    ".1d": "is AFNI's matrix; convert it with nitransforms",
}


def read_transform(source: FilePath, ends: Ends) -> list[Array | Image]:
    """Homogeneous matrices and displacement fields in RAS, in the order that points pass them."""
    path = existing_file(source)
    if advice := _NOT_READ.get(path.suffix.lower()):
        raise InputError(f"{path}: {advice}")
    if path.suffix.lower() not in _NOT_IMAGES:
        return [read_field(source, ends)]
    try:
        parts = _read_parts(path, ends)
    except np.linalg.LinAlgError as error:
        raise InputError(f"{path}: the transform is singular") from error
    except InputError:
        raise
    except (RuntimeError, TypeError, ValueError, LookupError) as error:
        raise InputError(f"{path}: cannot be read as a transform ({reason(error)})") from error
    for affine in (part for part in parts if isinstance(part, np.ndarray)):
        if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine) < len(affine):
            raise InputError(f"{path}: the transform is singular")
    return parts


def affine_for(grid: Grid, affine: Array, name: str) -> Array:
    """A file's affine in a grid's coordinates. One in space must keep a slice's plane."""
    dim = len(affine) - 1
    if dim == grid.dim:
        return affine
    if dim == 3 and not grid.is_planar:
        lift = _lift(grid)
        if np.allclose(lift @ lift.T @ affine @ lift[:, :2], affine @ lift[:, :2], atol=1e-4):
            return lift.T @ affine @ lift
    raise InputError(f"{name}: is a {dim}D transform, but the images are {grid.dim}D")


def write_affine(affine: Array, grid: Grid, path: Path) -> None:
    """For a slice that ITK takes for a volume, the transform is in space."""
    import SimpleITK as itk

    if grid.dim == 2 and not grid.is_planar:
        affine = np.eye(4) + _lift(grid) @ (affine - np.eye(3)) @ _lift(grid).T
    affine = _other_handed(affine)
    stored = itk.AffineTransform(affine[:-1, :-1].ravel().tolist(), affine[:-1, -1].tolist())
    itk.WriteTransform(stored, str(path))


def _read_parts(path: Path, ends: Ends) -> list[Array | Image]:
    import SimpleITK as itk

    with path.open("rb") as stream:
        text = stream.read(2**16).decode("utf-8-sig", "replace")
    if text.startswith("MATLAB"):
        raise InputError(f"{path}: may be SPM's; write a y_ field with its Deformations tool")
    if text.startswith("MNI Transform File"):
        return [read_xfm(path, text)]
    if path.suffix.lower() == ".lta":
        return [read_lta(path, text)]
    if len(text.split()) == 16 and all(map(_NUMBER.fullmatch, text.split())):
        return [read_bare(path, text, ends)]
    is_elastix = re.search(r"^\s*\(\w+ ", text, re.MULTILINE) and path.suffix.lower() == ".txt"
    with contained():
        stored = read_elastix(path) if is_elastix else [itk.ReadTransform(str(path))]
    return [part for one in stored for part in _of_itk(one, path)]


def _of_itk(stored: Any, path: Path) -> Iterator[Array | Image]:
    import SimpleITK as itk

    stored, dim = stored.Downcast(), stored.GetDimension()
    if stored.IsLinear():
        origin, *ends = (
            np.array(stored.TransformPoint(point)) for point in np.eye(dim + 1, dim, -1).tolist()
        )
        affine = np.eye(dim + 1)
        affine[:dim] = np.transpose([*(end - origin for end in ends), origin])
        yield _other_handed(affine)
    elif isinstance(stored, itk.CompositeTransform):
        for number in reversed(range(stored.GetNumberOfTransforms())):
            yield from _of_itk(stored.GetNthTransform(number), path)
    elif isinstance(stored, itk.DisplacementFieldTransform):
        yield from_foreign(itk.Cast(stored.GetDisplacementField(), itk.sitkVectorFloat32))
    elif isinstance(stored, itk.BSplineTransform) and stored.GetOrder() == 3:
        yield sampled_spline(from_foreign(itk.Compose(stored.GetCoefficientImages())))
    else:
        raise InputError(f"{path}: write ITK's {stored.GetName()} as a displacement field")


def _other_handed(affine: Array) -> Array:
    """From RAS to LPS, or back."""
    factors = np.append(signs("lps", len(affine) - 1), 1)
    return affine * np.outer(factors, factors)


def _lift(grid: Grid) -> Array:
    """From a slice's homogeneous coordinates to those of space."""
    lift = np.zeros((4, 3))
    lift[:3, :2], lift[3, 2] = grid.axes_in_space().T, 1
    return lift
