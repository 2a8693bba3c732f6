"""Fitting the atlas to a patient."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from femopt.imaging.files import ImageSource, read_scalar
from femopt.imaging.image import Grid, Image, bounding_box, require_one_space
from femopt.imaging.resampling import resample, smooth
from femopt.imaging.tissue import Tissue
from femopt.imaging.warps import pull_back
from femopt.registration.options import RegistrationOptions
from femopt.registration.solver import register
from femopt.results.result import Result
from femopt.runtime.errors import InputError
from femopt.runtime.progress import log

_REGISTRATION_VOXEL = 2.0
_LEAST_SHARE_IN_BRAIN = 0.2


def carried_to_patient(
    tissue: Tissue, atlas_t1: ImageSource, t1: Image, tumor: Image, backend: str
) -> tuple[Tissue, Result]:
    """The tissue maps on the patient's grid, by registering the T1 images without the tumor."""
    atlas = read_scalar(atlas_t1)
    require_one_space(t1, atlas, tumor, tissue.white)
    if not resample(t1.with_array(t1.array != 0), tumor.grid, order=0).array[tumor.array].any():
        raise InputError(f"{tumor.name}: the tumor lies outside {t1.name}")
    # An atlas and a scanner need not share an origin.
    shift = np.eye(t1.grid.dim + 1)
    shift[:-1, -1] = t1.grid.corners().mean(axis=0) - atlas.grid.corners().mean(axis=0)

    def shifted(image: Image) -> Image:
        return Image(image.array, Grid(image.grid.shape, shift @ image.affine), image.name)

    log.info("Registering the atlas to the patient")
    result = register(
        _coarse(t1), _coarse(shifted(atlas)), RegistrationOptions(backend=backend), exclude=tumor
    )
    warp = result.images["warp"]
    parts = [
        resample(warp.with_array(u), t1.grid, outside="nearest").array
        for u in np.moveaxis(warp.array, -1, 0)
    ]
    warp = t1.with_array(np.stack(parts, axis=-1))
    return Tissue(
        *(pull_back(shifted(image), warp) for image in (tissue.white, tissue.gray))
    ), result


def _coarse(image: Image) -> Image:
    strides = np.maximum(np.floor(_REGISTRATION_VOXEL / image.grid.spacing + 0.01), 1).astype(int)
    return smooth(image, 0.4 * (strides - 1) * image.grid.spacing).crop(
        [slice(None, None, s) for s in strides]
    )


def require_in_brain(tumor: Image, tissue: Tissue) -> None:
    require_one_space(tumor, tissue.white)
    near = tumor.crop(bounding_box(tumor.array))
    share = np.mean(resample(tissue.probability, near.grid).array[near.array] >= 0.5)
    if share < _LEAST_SHARE_IN_BRAIN:
        raise InputError(
            f"{tumor.name}: the tumor lies outside the brain ({share:.0%} is inside); "
            "give `--wm` and `--gm` in its space, or `--t1`"
        )


def covering(tissue: Tissue, tumor: Image) -> tuple[Tissue, float]:
    """Tissue that holds all of the tumor, and the mm³ of brain added.

    What is missing counts as white.
    """
    inside = resample(tumor.with_array(tumor.array.astype(np.float32)), tissue.grid).array > 0.2
    box = bounding_box(inside, margin=4)
    cover = np.maximum(
        inside[box], np.minimum(1.5 * ndimage.gaussian_filter(inside[box].astype(np.float32), 1), 1)
    )
    white = tissue.white.array.copy()
    white[box] += np.maximum(cover - tissue.probability.array[box], 0)
    covered = Tissue(tissue.white.with_array(white), tissue.gray)
    return covered, float(covered.brain.sum() - tissue.brain.sum()) * tissue.grid.voxel_volume
