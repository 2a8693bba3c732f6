"""Reorienting vectors and tensors along with the tissue that a warp has moved."""

from __future__ import annotations

import numpy as np

from femopt.imaging.image import Image
from femopt.imaging.transforms.warps import pull_back
from femopt.runtime.arrays import Array

_PLANES_AT_ONCE = 16


def reoriented(values: Array, warp: Image) -> Array:
    """Vectors (*grid, dim) or tensors (*grid, 3, 3), in world axes, after `pull_back` by the warp.

    A vector follows the tissue's line element and keeps its length. A tensor keeps its
    eigenvalues, and its first axis and first plane follow the tissue (Alexander et al., 2001).
    """
    result, dim = np.zeros_like(values), warp.grid.dim
    reorient = _tensors if values.ndim == dim + 2 else _vectors
    for first in range(0, len(values), _PLANES_AT_ONCE):
        planes, start = slice(first, first + _PLANES_AT_ONCE), max(first - 1, 0)
        read = warp.array[start : planes.stop + 1]
        gradients = np.stack([np.gradient(read, axis=a) for a in range(dim)], axis=-1)[
            first - start :
        ]
        present = np.abs(values[planes]).sum(axis=tuple(range(dim, values.ndim))) > 0
        jacobians = (
            np.eye(dim)
            + gradients[: len(present)][present] @ np.linalg.inv(warp.affine)[:dim, :dim]
        )
        # Where a foreign warp collapses, nothing can be said of directions.
        jacobians[np.abs(np.linalg.det(jacobians)) < 1e-9] = np.eye(dim)
        result[planes][present] = reorient(values[planes][present], np.linalg.inv(jacobians))
    return result


def holds_directions(field: Image) -> bool:
    """Whether its vectors have arbitrary signs, as eigenvectors do.

    Then long neighbors often point against each other, which in a smooth field only short ones do.
    """
    lengths = np.linalg.norm(field.array, axis=-1, keepdims=True)
    is_long = lengths > (np.median(lengths[lengths > 0]) / 2 if lengths.any() else 0)
    units = np.where(is_long, field.array / np.where(is_long, lengths, 1), 0)
    along = (np.moveaxis(units, axis, 0) for axis in range(field.grid.dim))
    opposed = sum(int(((u[1:] * u[:-1]).sum(axis=-1) < -0.7).sum()) for u in along)
    return opposed > 1e-3 * int(is_long.sum())


def pull_back_directions(field: Image, warp: Image) -> Image:
    """Each neighbor counts with the sign that agrees with the nearest voxel's vector."""
    vectors = field.array.astype(np.float32)
    products = vectors[..., None] * _unit(vectors)[..., None, :]
    mean = pull_back(field.with_array(products), warp)
    nearest = pull_back(field.with_array(vectors), warp, nearest=True).array
    directions = _unit(np.einsum("...ij,...j->...i", mean.array, nearest))
    return mean.with_array(directions * np.einsum("...ii->...", mean.array)[..., None])


def _vectors(vectors: Array, forward: Array) -> Array:
    carried = (forward @ vectors[..., None])[..., 0]
    return _unit(carried) * np.linalg.norm(vectors, axis=-1, keepdims=True)


def _tensors(tensors: Array, forward: Array) -> Array:
    values, axes = np.linalg.eigh(tensors)
    # Orthogonalizing from the largest axis down keeps that axis, and its plane with the next.
    frame = np.linalg.qr(forward @ axes[..., ::-1])[0]
    return (frame * values[:, None, ::-1]) @ frame.swapaxes(1, 2)


def _unit(vectors: Array) -> Array:
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)
