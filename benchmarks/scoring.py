"""The one scorer of registrations, for femopt and its peers."""

import numpy as np
from scipy import ndimage

from femopt.arrays import Array


def score(indices: Array, fixed_labels: Array, moving_labels: Array) -> dict[str, float]:
    """Mean Dice over labels 1 to 32 and folded voxels, of a pull-back map in voxel indices."""
    moved = ndimage.map_coordinates(moving_labels, indices, order=0)
    sizes = sum(np.bincount(labels.ravel(), minlength=34) for labels in (fixed_labels, moved))
    shared = np.bincount(moved[moved == fixed_labels], minlength=34)
    (a, b, c), (d, e, f), (g, h, i) = (np.gradient(part.astype(np.float32)) for part in indices)
    determinant = a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)
    return {
        "dice": float(np.mean(2 * shared[1:33] / sizes[1:33])),
        "folds": int((determinant <= 0).sum()),
    }
