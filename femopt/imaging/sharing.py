"""Arrays whose planes, along the first axis of space, are shared out among the ranks."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from femopt import parallel
from femopt.arrays import Array
from femopt.imaging.separable import Separable


def share(count: int, rank: int | None = None) -> range:
    """A rank's part of `count` planes; by default this rank's."""
    ranks = parallel.size()
    rank = parallel.rank() if rank is None else rank
    whole, extra = divmod(count, ranks)
    return range(rank * whole + min(rank, extra), (rank + 1) * whole + min(rank + 1, extra))


def fetch(own: Array, count: int, wanted: Sequence[Array]) -> Array:
    """The entries at the indices that each rank wants along each axis of space, which come last.

    The result may share memory with `own`.
    """
    if parallel.size() == 1:
        return _taken(own, wanted)
    comm, first = parallel.world(), own.ndim - len(wanted)
    shares = [share(count, rank) for rank in range(comm.size)]
    places = [np.flatnonzero((wanted[0] >= s.start) & (wanted[0] < s.stop)) for s in shares]
    requests = comm.alltoall(
        [[wanted[0][at] - s.start, *wanted[1:]] for at, s in zip(places, shares, strict=True)]
    )
    parts = [_taken(own, request) for request in requests]
    kept, parts[comm.rank] = parts[comm.rank], np.empty(0)
    parts = comm.alltoall(parts)
    parts[comm.rank] = kept
    window = np.empty((*own.shape[:first], *map(len, wanted)), own.dtype)
    for at, part in zip(places, parts, strict=True):
        np.moveaxis(window, first, 0)[at] = np.moveaxis(part, first, 0)
    return window


def _taken(array: Array, indices: Sequence[Array]) -> Array:
    for axis, chosen in enumerate(indices, array.ndim - len(indices)):
        in_a_row = len(chosen) and (np.diff(chosen) == 1).all()
        cut = slice(chosen[0], chosen[-1] + 1) if in_a_row else chosen
        array = array[(*[slice(None)] * axis, cut)]
    return array


def restricted(matrices: Sequence[sparse.sparray]) -> tuple[list[Array], list[sparse.csr_array]]:
    """The columns that each matrix uses, and the matrices without the others."""
    rows = [sparse.csr_array(matrix) for matrix in matrices]
    used = [np.unique(matrix.indices) for matrix in rows]
    return used, [matrix[:, columns] for matrix, columns in zip(rows, used, strict=True)]


def apply_across_ranks(own: Array, matrices: Sequence[sparse.sparray]) -> Array:
    """One matrix along each axis of space. Each rank has its own rows."""
    used, local = restricted(matrices)
    return Separable(local)(fetch(own, matrices[0].shape[1], used))
