"""Matrices on a box of Q1 hexahedra, assembled straight into each node's stencil.

Firedrake first works out a pattern of 27 neighbors, and then searches it for each entry of each
cell. That takes five times as long as the form's kernel, though a lattice's pattern is known.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial

import numba
import numpy as np
from firedrake.petsc import PETSc
from pyop2 import op2
from ufl import Form

from femopt.fem.algebra import SplitRows
from femopt.fem.cartesian.lattice import Lattice
from femopt.fem.internals import cell_kernel
from femopt.runtime import parallel
from femopt.runtime.arrays import Array


class Stencil:
    """For scalar forms over the cells, in which neighbors lie apart along at most `axes` axes.

    With quadrature at the nodes, that is 1 for a Laplacian and 2 for streamline diffusion.
    """

    def __init__(self, lattice: Lattice, axes: int) -> None:
        self.lattice, self.space, domain = lattice, lattice.space, lattice.space.mesh()
        around = np.array([*itertools.product((-1, 0, 1), repeat=3)])
        offsets = around[np.count_nonzero(around, axis=1) <= axes]
        # One slot more takes the zeros of the other pairs.
        self.width = len(offsets) + 1
        slots = np.full((3, 3, 3), len(offsets))
        slots[tuple(offsets.T)] = np.arange(len(offsets))
        corners = self.space.cell_node_map().values_with_halo
        points = domain.coordinates.dat.data_ro_with_halos[corners]
        apart = np.rint((points[:, None] - points[:, :, None]) / lattice.box.spacing).astype(int)
        places = self.width * corners[..., None] + slots[tuple(np.moveaxis(apart, -1, 0))]
        self.entries = op2.Set(self.width * self.space.node_set.total_size, comm=self.space.comm)
        self.map = op2.Map(
            domain.cell_set, self.entries, 64, places.reshape(-1, 64), offset=[self.width] * 64
        )
        self.rows = SplitRows(*self._pattern(offsets), len(lattice.natural), self.space.comm)

    @staticmethod
    def suits(lattice: Lattice) -> bool:
        box = lattice.box
        return box.dim == 3 and not box.periodic and lattice.nodes.tolist() == [0, 1]

    def assembler(self, form: Form) -> Callable[[], PETSc.Mat]:
        """Each call gives a new matrix, for the coefficients' current values."""
        return partial(self._assemble, *cell_kernel(form))

    def _assemble(self, kernel: op2.Kernel, arguments: list[object]) -> PETSc.Mat:
        PETSc.garbage_cleanup(self.space.comm)
        return self.rows.matrix(partial(_taken, self._stencils(kernel, arguments)))

    def _stencils(self, kernel: op2.Kernel, arguments: list[object]) -> Array:
        """Two views of one array: flat for the cells to add to, by node for the ranks."""
        values = np.zeros(self.entries.size)
        flat = op2.Dat(self.entries, values)
        op2.parloop(kernel, self.map.iterset, flat(op2.INC, self.map), *arguments)
        by_node = op2.Dat(op2.DataSet(self.space.node_set, self.width), values)
        by_node.local_to_global_begin(op2.INC)
        by_node.local_to_global_end(op2.INC)
        return values

    def _pattern(self, offsets: Array) -> tuple[Array, Array, Array]:
        """The rows' starts, their sorted columns, and where each entry stands in the stencils."""
        # An extruded mesh numbers the nodes of each vertical line in a row.
        i, j, k = self.lattice.indices
        height, bottoms = self.lattice.shape[2], np.flatnonzero(k == 0)
        numbers = np.zeros(self.lattice.shape[:2], PETSc.IntType)
        numbers[i[bottoms], j[bottoms]] = bottoms + self.space.comm.scan(len(k)) - len(k)
        numbers = np.pad(parallel.total(numbers), 1, constant_values=-1)
        lines = numbers[i[bottoms, None] + 1 + offsets[:, 0], j[bottoms, None] + 1 + offsets[:, 1]]
        order = np.argsort(3 * lines.astype(int) + offsets[:, 2], axis=1).astype(PETSc.IntType)
        lines = np.take_along_axis(lines, order, axis=1)[:, None]
        levels = np.arange(height, dtype=PETSc.IntType)[:, None]
        reached = levels + offsets[order, 2][:, None].astype(PETSc.IntType)
        inside = (lines >= 0) & (reached >= 0) & (reached < height)
        nodes = bottoms.astype(PETSc.IntType)[:, None, None] + levels
        starts = np.append(0, inside.sum(axis=2).cumsum()).astype(PETSc.IntType)
        return starts, (lines + reached)[inside], (self.width * nodes + order[:, None])[inside]


@numba.njit(cache=True)
def _taken(values: Array, places: Array) -> Array:
    """NumPy's `take` would first copy the places to longer integers."""
    taken = np.empty(len(places))
    for n, place in enumerate(places):
        taken[n] = values[np.uint32(place)]
    return taken
