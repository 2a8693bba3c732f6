"""Diffusion tensor images, brought to the world's axes."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from femopt.imaging.image import Grid, Image, nearest_orthonormal
from femopt.io import nrrd
from femopt.io.images import ImageSource, read_real, stated_intent
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.progress import warn

# Where each entry of the matrix is stored.
_ORDERS = {
    "fsl": [[0, 1, 2], [1, 3, 4], [2, 4, 5]],
    "mrtrix": [[0, 3, 4], [3, 1, 5], [4, 5, 2]],
    "nifti": [[0, 1, 3], [1, 2, 4], [3, 4, 5]],
}
_USUAL_FRAMES = {"fsl": "fsl", "mrtrix": "world", "nifti": "voxel"}
_MOST_INDEFINITE_FRACTION = 0.4


@dataclass(frozen=True)
class Storage:
    """The order of a tensor's components, and the frame of axes to which they refer."""

    order: str
    frame: str

    @staticmethod
    def of(source: ImageSource, image: Image, order: str | None, frame: str | None) -> Storage:
        """As it is given or as the file states, for an image that must hold tensors."""
        if image.grid.dim != 3 or image.array.shape[3:] != (6,):
            raise InputError(
                f"{image.name}: a tensor image needs 6 values per voxel of a volume, not "
                f"shape {image.array.shape}"
            )
        is_stated = stated_intent(source) == "symmetric matrix"
        if is_stated and Path(image.name).suffix.lower() in nrrd.SUFFIXES:
            if order or frame:
                warn(f"{image.name}: states how its tensors are stored, and that is what counts")
            return Storage("nifti", "voxel")
        order = order or ("nifti" if is_stated else None)
        if order not in _ORDERS:
            raise InputError(
                f"{image.name}: does not say how its tensors are stored; give `--dti-order` "
                "fsl, mrtrix or nifti"
            )
        if frame not in (None, *_USUAL_FRAMES.values()):
            raise InputError(f"`--dti-frame` must be fsl, world or voxel, not {frame!r}")
        if order == "nifti" and not frame and np.linalg.det(image.affine) > 0:
            warn(
                f"{image.name}: taking its tensors along the voxels' axes; if they were fitted "
                "to FSL's bvecs, as in DIPY, they are mirrored unless you give `--dti-frame fsl`"
            )
        return Storage(order, frame or _USUAL_FRAMES[order])


def as_matrices(image: Image, storage: Storage) -> Array:
    """(*grid, 3, 3), along the world's axes."""
    axes = _axes(image.grid, storage.frame).astype(np.float32)
    return axes @ image.array[..., _ORDERS[storage.order]].astype(np.float32) @ axes.T


def as_components(matrices: Array, grid: Grid, storage: Storage) -> Array:
    """The inverse of `as_matrices`."""
    axes = _axes(grid, storage.frame).astype(np.float32)
    places = np.unique(_ORDERS[storage.order], return_index=True)[1]
    return (axes.T @ matrices @ axes).reshape(*grid.shape, 9)[..., places]


def read_tensors(
    source: ImageSource, order: str | None, frame: str | None = None
) -> tuple[Image, int]:
    """Positive definite tensors, (*grid, 3, 3), and how many of them had to be repaired."""
    image = read_real(source)
    storage = Storage.of(source, image, order, frame)
    present = image.array.any(axis=-1)
    values, vectors = np.linalg.eigh(image.array[present][:, _ORDERS[storage.order]].astype(float))
    broken = values[:, 0] <= 0
    if not present.any() or broken.mean() > _MOST_INDEFINITE_FRACTION:
        raise InputError(
            f"{image.name}: most tensors are not positive definite in the order "
            f"'{storage.order}'; check `--dti-order`"
        )
    typical = np.median(values[~broken].mean(axis=1))
    # An indefinite tensor is noise, whose direction should count for little.
    values[broken] = values[broken].clip(0.5 * typical, 1.5 * typical)
    vectors = _axes(image.grid, storage.frame) @ vectors
    tensors = np.zeros((*image.grid.shape, 3, 3), np.float32)
    tensors[present] = (vectors * values[:, None]) @ vectors.swapaxes(1, 2)
    return image.with_array(tensors), int(broken.sum())


def anisotropic_part(tensors: Image) -> Image:
    """(D - λ_min I) / mean diffusivity: zero where D has no direction, about 2 along a tract."""
    present = tensors.array.any(axis=(-2, -1))
    values = np.linalg.eigvalsh(tensors.array[present])
    part = np.zeros_like(tensors.array)
    part[present] = (tensors.array[present] - values[:, :1, None] * np.eye(3)) / values.mean(
        axis=1
    )[:, None, None]
    return tensors.with_array(part)


def _axes(grid: Grid, frame: str) -> Array:
    """The directions, as columns, to which the components refer.

    FSL's are the voxel axes, with the first reversed if they are right-handed.
    """
    if frame == "world":
        return np.eye(3)
    axes = nearest_orthonormal(grid.affine[:3, :3] / grid.spacing)
    return axes * [-1, 1, 1] if frame == "fsl" and np.linalg.det(axes) > 0 else axes
