"""Linear maps that act on each axis of an array in turn: interpolation, smoothing, averaging."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numba
import numpy as np
from scipy import sparse

from femopt.runtime.arrays import Array


class Separable:
    """One sparse matrix for each of an array's last axes."""

    def __init__(self, matrices: Sequence[sparse.sparray]) -> None:
        self.matrices = [sparse.csr_array(matrix) for matrix in matrices]

    def transposed(self) -> Separable:
        return Separable([matrix.T for matrix in self.matrices])

    def __call__(self, array: Array) -> Array:
        steps = list(enumerate(self.matrices, array.ndim - len(self.matrices)))
        # The last axis does not vectorize, so it is done while the array is small.
        grows = self.matrices[-1].shape[0] > self.matrices[-1].shape[1]
        for axis, matrix in steps[::-1] if grows else steps:
            before, after = array.shape[:axis], array.shape[axis + 1 :]
            lines = np.ascontiguousarray(array).reshape(
                math.prod(before), array.shape[axis], math.prod(after)
            )
            result = np.zeros((len(lines), matrix.shape[0], lines.shape[2]), array.dtype)
            rows = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32)
            _multiply(*rows, matrix.data.astype(array.dtype), lines, result)
            array = result.reshape(*before, matrix.shape[0], *after)
        return array


@numba.njit(cache=True, fastmath=True)
def _multiply(starts: Array, columns: Array, weights: Array, lines: Array, result: Array) -> None:
    for a in range(lines.shape[0]):
        if lines.shape[2] == 1:
            for row in range(result.shape[1]):
                total = result[a, row, 0]
                for entry in range(starts[row], starts[row + 1]):
                    total += weights[entry] * lines[a, columns[entry], 0]
                result[a, row, 0] = total
            continue
        for row in range(result.shape[1]):
            for entry in range(starts[row], starts[row + 1]):
                weight, column = weights[entry], columns[entry]
                for b in range(lines.shape[2]):
                    result[a, row, b] += weight * lines[a, column, b]


def lagrange_weights(
    positions: Array, cells: int, nodes: Sequence[float] = (0.0, 1.0), periodic: bool = False
) -> sparse.csr_array:
    """Piecewise polynomial interpolation at `positions`, in units of cells, clamped to the ends.

    `nodes` are a cell's own, in [0, 1]. Neighbors share a node if it lies at their common end.
    """
    shared = nodes[-1] == 1.0
    stride = len(nodes) - shared
    count = stride * cells + (shared and not periodic)
    positions = positions % cells if periodic else np.clip(positions, 0, cells)
    cell = np.minimum(np.floor(positions + 1e-9), cells - 1).astype(int)
    weights = [
        math.prod((positions - cell - other) / (node - other) for other in nodes if other != node)
        for node in nodes
    ]
    columns = (stride * cell + np.arange(len(nodes))[:, None]) % count
    rows = np.broadcast_to(np.arange(len(cell)), columns.shape)
    matrix = sparse.csr_array(
        (np.ravel(weights), (rows.ravel(), columns.ravel())), (len(cell), count)
    )
    matrix.data[np.abs(matrix.data) < 1e-12] = 0
    matrix.eliminate_zeros()
    return matrix


def window_weights(count: int, window: Array, periodic: bool = False) -> sparse.csr_array:
    """Convolution with a centered window; beyond the ends the values are zero or wrap around."""
    rows, taps = np.indices((count, len(window))).reshape(2, -1)
    columns = rows + taps - len(window) // 2
    kept = periodic | ((columns >= 0) & (columns < count))
    return sparse.csr_array(
        (window[taps][kept], (rows[kept], columns[kept] % count)), (count, count)
    )


def gaussian_weights(count: int, sigma: float, periodic: bool, radius: int = 0) -> sparse.csr_array:
    radius = radius or math.ceil(3 * sigma)
    window = np.exp(-0.5 * (np.arange(-radius, radius + 1) / max(sigma, 1e-9)) ** 2)
    matrix = window_weights(count, window, periodic)
    return sparse.diags_array(1 / matrix.sum(axis=1)) @ matrix


def shrinking(shape: Sequence[int], fewer: Sequence[int], blur: float = 0.45) -> Separable:
    """To other voxels that fill the same box, after a Gaussian of about `blur` of the new ones."""
    matrices = []
    for count, wanted in zip(shape, fewer, strict=True):
        ratio = count / wanted
        smooth = gaussian_weights(count, blur * math.sqrt(max(ratio**2 - 1, 0)), periodic=False)
        centers = (np.arange(wanted) + 0.5) * ratio - 0.5
        matrices.append(lagrange_weights(centers.clip(0, count - 1), count)[:, :count] @ smooth)
    return Separable(matrices)
