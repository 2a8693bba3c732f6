"""White and gray matter probabilities, and the default atlas."""

from __future__ import annotations

from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from femopt.imaging.image import Grid, Image, require_one_space
from femopt.imaging.interpolation.resampling import resample
from femopt.io.images import ImageSource, read_scalar
from femopt.runtime.arrays import Array
from femopt.runtime.errors import FemoptError, InputError
from femopt.runtime.progress import warn

BRAIN_LEVEL = 0.5
GRAY, WHITE = "gray", "white"
"""The names of the two tissues as regions of a mesh."""
# For each scale, where a map's peak lies, with room for the overshoot of resampling.
_PEAKS = {1: (0, 1.5), 100: (25, 110), 255: (0, 280)}
_STRAY_FRACTION = 1e-3


@dataclass(frozen=True, eq=False)
class Tissue:
    """Probabilities on one grid. The brain is where they add up to 0.5 or more."""

    white: Image
    gray: Image

    @property
    def grid(self) -> Grid:
        return self.white.grid

    @property
    def probability(self) -> Image:
        return self.white.with_array(self.white.array + self.gray.array)

    @property
    def brain(self) -> Array:
        return self.probability.array >= BRAIN_LEVEL

    def axial_slice(self, z: float) -> Tissue:
        """The 2D tissue in the plane at height `z`."""
        return Tissue(axial_slice(self.white, z), axial_slice(self.gray, z))


def axial_slice(image: Image, z: float) -> Image:
    """A volume's values in the plane at height `z`, at its finest spacing."""
    step = float(image.grid.spacing.min())
    corners = image.grid.corners()[:, :2]
    lower, upper = corners.min(axis=0), corners.max(axis=0)
    affine = np.diag([step, step, step, 1.0])
    affine[:3, 3] = (*(lower + step / 2), z)
    shape = (*map(int, np.round((upper - lower) / step)), 1)
    return Image.from_array(resample(image, Grid(shape, affine)).array, affine, image.name)


def atlas_file(kind: str) -> Path:
    """The ICBM152 map `wm`, `gm` or `t1` in nilearn's wheel, found without the slow import."""
    package = find_spec("nilearn")
    if package is None or package.origin is None:
        raise FemoptError("the default atlas comes with nilearn: run `pip install nilearn`")
    folder = Path(package.origin).parent / "datasets" / "data"
    return folder / f"mni_icbm152_{kind}_tal_nlin_sym_09a_converted.nii.gz"


def read_tissue(wm: ImageSource | None = None, gm: ImageSource | None = None) -> Tissue:
    """Read both maps onto the white matter's grid; with neither, the ICBM152 atlas."""
    if wm is None and gm is None:
        wm, gm = atlas_file("wm"), atlas_file("gm")
    if wm is None or gm is None:
        raise InputError("`--wm` and `--gm` go together: give both, or neither for the atlas")
    white, gray = _read_probability(wm), _read_probability(gm)
    require_one_space(white, gray)
    tissue = Tissue(white, resample(gray, white.grid))
    if not tissue.brain.any():
        raise InputError(
            f"{white.name} and {gray.name}: no voxel has white plus gray of 0.5 or more"
        )
    if gray.array.any() and not tissue.gray.array.any():
        raise InputError(f"{white.name} and {gray.name} do not overlap in world space")
    return tissue


def read_brain(source: ImageSource) -> Tissue:
    """A mask as a brain of one tissue, which counts as white matter."""
    mask = read_scalar(source)
    inside = mask.array > 0
    if not inside.any() or np.ptp(mask.array[inside]):
        raise InputError(
            "`--wm` and `--gm` go together, unless `--wm` is a mask of the whole brain"
        )
    return Tissue(*(mask.with_array(part * inside.astype(np.float32)) for part in (1, 0)))


def _read_probability(source: ImageSource) -> Image:
    """Probabilities stored as 0 to 1, 0 to 100 or 0 to 255. A few stray voxels set no scale."""
    image = read_scalar(source)
    array, few = image.array, _STRAY_FRACTION * np.count_nonzero(image.array > 0)
    for scale, (least, most) in _PEAKS.items():
        if (stray := np.count_nonzero(array > most)) > few:
            continue
        if least and np.count_nonzero(array > least) <= few:
            break
        if stray:
            warn(f"{image.name}: {stray} voxels lie far above {scale} and count as {scale}")
        return image.with_array(np.clip(array.astype(np.float32) / scale, 0, 1))
    raise InputError(
        f"{image.name}: values up to {array.max():g} are not probabilities of 0-1, 0-100 or 0-255"
    )
