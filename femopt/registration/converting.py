"""Writing a registration in the form that another tool reads."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from femopt.imaging.image import Grid, Image
from femopt.imaging.transforms.warps import affine_warp
from femopt.io.arguments import checked
from femopt.io.images import FilePath, ImageSource, read_image
from femopt.io.transforms.fsl import Ends
from femopt.io.transforms.writers import AFFINE_WRITERS, FIELD_WRITERS
from femopt.registration.chains import Chain, Registrations
from femopt.registration.results import result_field, result_summary
from femopt.results.result import Result
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.files import write_whole


@checked
def convert_transform(
    registration: Registrations,
    path: FilePath,
    *,
    to: str,
    fixed: ImageSource | None = None,
    moving: ImageSource | None = None,
) -> None:
    """Write a registration as one file for FSL, FreeSurfer or ITK. All ranks call this.

    Parameters
    ----------
    registration : Result, Image, path, or a list of those
        What `warp_image` takes.
    path : path
        A name that ends in .nii.gz or .nii gets a displacement field. An affine may also go to
        .mat for FSL, .lta for FreeSurfer, or .tfm for ITK. A file of that name is replaced.
    to : {"fsl", "freesurfer", "itk"}
        The tool that is to read it.
    fixed, moving : Image or path, optional
        The images that it is for. A result knows its own.

    Examples
    --------
    >>> femopt.convert_transform("registered", "for-applywarp.nii.gz", to="fsl")
    """
    if to not in FIELD_WRITERS:
        raise InputError(f"`--to` must be one of {', '.join(FIELD_WRITERS)}, not {to!r}")
    path, (suffix, write_affine) = Path(path), AFFINE_WRITERS[to]
    is_field = path.name.lower().endswith((".nii", ".nii.gz"))
    if not is_field and path.suffix.lower() != suffix:
        raise InputError(f"{path}: a transform for {to} must end in .nii.gz, .nii or {suffix}")
    given: list[Any] = (
        list(registration) if isinstance(registration, list | tuple) else [registration]
    )
    if not given:
        raise InputError("needs at least one registration")
    target, source = _grid(fixed, given[-1], "warp"), _grid(moving, given[0], "inverse_warp")
    chain = Chain.of(given, False, None, Ends(target, source))
    if not (target := target or chain.links[0].grid):
        raise InputError("the transform does not tell the fixed image's grid; give `--fixed`")
    if source is None and to != "itk" and (to == "fsl" or not is_field):
        raise InputError(f"a transform for {to} refers to the moving image; give `--moving`")
    chain.require_space(Image(np.empty(0), target, "the fixed image"))
    if target.dim == 2 and to != "itk":
        raise InputError(f"transforms for {to} are written only for volumes")
    affine = _affine(given)
    whole = chain.as_one(target) if affine is None else affine
    ends = Ends(target, source)
    if is_field:
        warp = whole if isinstance(whole, Image) else affine_warp(whole, target)
        write_whole(path, partial(FIELD_WRITERS[to], warp, ends))
    elif isinstance(whole, Image):
        raise InputError(f"{path}: holds only an affine, and this map deforms; end it in .nii.gz")
    else:
        write_whole(path, partial(write_affine, whole, ends))


def _is_result(source: object) -> bool:
    return isinstance(source, Result) or (isinstance(source, str | Path) and Path(source).is_dir())


def _grid(image: ImageSource | None, source: Result | FilePath, name: str) -> Grid | None:
    if image is not None:
        return read_image(image).grid
    if _is_result(source) and result_summary(source)["command"] == "register":
        return result_field(source, name).grid
    return None


def _affine(given: list[Result | FilePath]) -> Array | None:
    """That of a single result which has no deformation."""
    if len(given) > 1 or not _is_result(given[0]):
        return None
    summary = result_summary(given[0])
    is_affine = summary["options"].get("affine_only")
    return np.array(summary["parameters"]["affine"]) if is_affine else None
