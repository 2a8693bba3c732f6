"""The lines, or in 2D the points, where three regions meet. The outside counts as one."""

from __future__ import annotations

import itertools

import numpy as np

from femopt.imaging.image import Image
from femopt.runtime.arrays import Array, point_tree

# So many of a junction's nearest points are averaged, to even out the voxels' steps.
_AVERAGED = 4


class Junctions:
    """For the vertices at which three regions of a mesh meet, where the voxels' regions do."""

    def __init__(self, voxels: Image, facets: Array, sides: Array) -> None:
        count = int(max(sides.max(), voxels.array.max())) + 1
        keys = np.unique(facets[:, :, None].astype(np.int64) * count + sides[:, None])
        vertices, regions = np.divmod(keys, count)
        self.vertices, first, number = np.unique(vertices, return_index=True, return_counts=True)
        self.vertices, first = self.vertices[number == 3], first[number == 3]
        self.triples = regions[first[:, None] + np.arange(3)]
        self.spacing = voxels.grid.spacing.max()
        # Junctions of different regions lie far apart along further axes.
        self.apart = 10 * np.ptp(voxels.grid.corners())
        self.places, triples = _voxel_junctions(voxels)
        self.tree = point_tree(np.hstack([self.places, self.apart * triples]))

    def moves(self, points: Array, reach: float) -> tuple[Array, Array]:
        """The vertices that have their junction within reach, and the steps to it."""
        if not (len(self.vertices) and len(self.places)):
            return self.vertices[:0], points[:0]
        own = points[self.vertices]
        distances, nearest = self.tree.query(np.hstack([own, self.apart * self.triples]), _AVERAGED)
        found, weights = distances[:, 0] < reach, distances < distances[:, :1] + self.spacing
        places = self.places[np.where(weights, nearest, 0)]
        targets = (places * weights[..., None]).sum(axis=1) / weights.sum(axis=1)[:, None]
        return self.vertices[found], (targets - own)[found]


def _voxel_junctions(voxels: Image) -> tuple[Array, Array]:
    """The middles of the squares of four voxels that have three regions, and those in order."""
    array, dim = np.pad(voxels.array, 1), voxels.grid.dim
    places, triples = [], []
    for axes in itertools.combinations(range(dim), 2):
        plane = np.moveaxis(array, axes, (0, 1))
        a, b, c, d = plane[:-1, :-1], plane[1:, :-1], plane[1:, 1:], plane[:-1, 1:]
        changes = (a != b).astype(np.int8) + (b != c) + (c != d) + (d != a)
        where = np.nonzero(changes == 3)
        four = np.sort([corner[where] for corner in (a, b, c, d)], axis=0)
        triples.append(
            np.column_stack([four[0], np.where(four[1] == four[0], four[2], four[1]), four[3]])
        )
        indices = np.column_stack(where) + np.where(np.arange(dim) < 2, -0.5, -1)
        places.append(indices[:, np.argsort([*axes, *(n for n in range(dim) if n not in axes)])])
    return voxels.grid.to_world(np.concatenate(places)), np.concatenate(triples)
