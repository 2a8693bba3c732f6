"""The smooth shapes that cells are to follow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from femopt.meshing.domains.levelset import LevelSet
from femopt.meshing.domains.partition import Partition
from femopt.runtime.arrays import Array

# A gap under this fraction of a segment's length counts as one crossing, in its middle.
_THIN = 0.35


@dataclass(frozen=True, eq=False)
class Geometry:
    """A domain, and if it has several regions their `partition`, which goes on beyond it."""

    domain: LevelSet
    partition: Partition | None

    def at(self, points: Array) -> Array:
        """The region of each point, from 1; 0 is the outside."""
        regions = self.domain.contains(points).astype(np.int32)
        if self.partition:
            regions[regions > 0] = self.partition.at(points[regions > 0])
        return regions

    def crossings(self, starts: Array, ends: Array) -> Array:
        """For each segment, the fractions of its length at up to four changes of region, or NaN."""
        found = np.full((len(starts), 4), np.nan)
        found[:, :2] = self.domain.crossings(starts, ends)
        gaps = np.flatnonzero(found[:, 1] - found[:, 0] < _THIN)
        gaps = gaps[self.domain.contains(starts[gaps])]
        found[gaps, 0], found[gaps, 1] = found[gaps, :2].mean(axis=1), np.nan
        if self.partition:
            exits = self.partition.exits(starts, ends)
            some = np.flatnonzero(np.isfinite(exits))
            starts, ends = starts[some], ends[some]
            entries = np.fmax(1 - self.partition.exits(ends, starts), exits[some])
            for column, fractions in ((2, exits[some]), (3, entries)):
                inside = self.domain.contains(starts + fractions[:, None] * (ends - starts))
                found[some[inside], column] = fractions[inside]
        return found
