"""The array type used in annotations, and array helpers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def point_tree(points: Array) -> Any:
    """SciPy's k-d tree, split at midpoints.

    Kernels compiled with fast math make the process flush tiny numbers to zero. Splitting at
    medians then recurses without end where many coordinates are exactly 0.
    """
    from scipy.spatial import KDTree

    return KDTree(points, balanced_tree=False)


def distinct(values: Array) -> Array:
    """`np.unique` by sorting, which is many times faster than its hash table on mesh keys."""
    ordered = np.sort(values, axis=None)
    return np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])
