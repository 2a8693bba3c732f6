"""Fetching planes of a distributed field from whichever ranks own them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from femopt import parallel
from femopt.arrays import Array
from femopt.imaging.box import Box
from femopt.imaging.separable import Separable, lagrange_weights
from femopt.imaging.sharing import restricted, share


class Planes:
    """Each rank names the planes it wants, in any order and number; they wrap around at `count`."""

    def __init__(self, count: int, wanted: Array | range) -> None:
        self.comm, self.own = parallel.world(), share(count)
        wanted = np.asarray(wanted, int) % count
        starts = [share(count, rank).start for rank in range(self.comm.size)]
        owner = np.searchsorted(starts, wanted, side="right") - 1
        self.length = len(wanted)
        self.places = [np.flatnonzero(owner == rank) for rank in range(self.comm.size)]
        self.asked = self.comm.alltoall(
            [wanted[places] - start for places, start in zip(self.places, starts, strict=True)]
        )

    def apply(self, field: Array, window: Array | None = None) -> Array:
        """The wanted planes, in `window` if one is given."""
        window = (
            np.empty((self.length, *field.shape[1:]), field.dtype) if window is None else window
        )
        for place, plane in self._exchange(field, self.asked, self.places):
            window[place] = plane
        return window

    def transpose(self, window: Array) -> Array:
        field = np.zeros((len(self.own), *window.shape[1:]), window.dtype)
        for place, plane in self._exchange(window, self.places, self.asked):
            field[place] += plane
        return field

    def _exchange(
        self, source: Array, sent: Sequence[Array], received: Sequence[Array]
    ) -> list[tuple[int, Array]]:
        rank, size = self.comm.rank, int(np.prod(source.shape[1:]))
        outgoing, incoming = (
            [part[:0] if n == rank else part for n, part in enumerate(parts)]
            for parts in (sent, received)
        )
        places = np.concatenate(incoming)
        planes = np.empty((len(places), *source.shape[1:]), source.dtype)
        self.comm.Alltoallv(
            (source[np.concatenate(outgoing)], [len(part) * size for part in outgoing]),
            (planes, [len(part) * size for part in incoming]),
        )
        local = [
            (place, source[plane]) for place, plane in zip(received[rank], sent[rank], strict=True)
        ]
        return [*local, *zip(places, planes, strict=True)]


class Resampler:
    """Linear interpolation of a distributed field at a grid of positions that each rank chooses."""

    def __init__(self, box: Box, axes: Sequence[Array]) -> None:
        triples = zip(axes, box.spacing, box.shape, strict=True)
        first, *others = (lagrange_weights(x / h, n, periodic=True) for x, h, n in triples)
        (needed,), (first,) = restricted([first])
        self.planes, self.weights = Planes(box.shape[0], needed), Separable([first, *others])

    def apply(self, field: Array) -> Array:
        return self.weights(self.planes.apply(field))

    def transpose(self, values: Array) -> Array:
        return self.planes.transpose(self.weights.transposed()(values))
