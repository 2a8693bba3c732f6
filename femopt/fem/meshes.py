"""Between femopt's meshes and Firedrake's."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list

from femopt import parallel
from femopt.arrays import Array
from femopt.meshing.mesh import Mesh


def to_firedrake(mesh: Mesh, overlap: bool = True) -> Any:
    """Distribute a mesh over all ranks. Forms without interior facets need no `overlap`."""
    mesh = mesh.in_spatial_order()
    plex = plex_from_cell_list(mesh.dim, mesh.cells, mesh.points, parallel.world())
    alone = {"overlap_type": (fd.DistributedMeshOverlapType.NONE, 0)}
    return fd.Mesh(plex, reorder=False, distribution_parameters=None if overlap else alone)


def own_cells(domain: Any) -> tuple[Array, Array]:
    """The vertices that this rank sees, and the cells that it owns."""
    coordinates = domain.coordinates
    return coordinates.dat.data_ro_with_halos.copy(), coordinates.cell_node_map().values.copy()


def node_points(space: Any) -> Array:
    """The positions of this rank's nodes of a Lagrange space."""
    domain = space.mesh()
    element = space.ufl_element()
    vectors = fd.VectorFunctionSpace(
        domain, element.sub_elements[0] if space.value_shape else element
    )
    if vectors.ufl_element() == domain.coordinates.ufl_element():
        return domain.coordinates.dat.data_ro.copy()
    return fd.Function(vectors).interpolate(fd.SpatialCoordinate(domain)).dat.data_ro.copy()


def gather(domain: Any, fields: Sequence[Array]) -> tuple[Mesh, Array]:
    """The whole mesh, and P1 fields (one array of own vertices each) on it, on every rank."""
    space = fd.FunctionSpace(domain, "CG", 1)
    cells = space.dof_dset.lgmap.indices[space.cell_node_map().values]
    own = (domain.coordinates.dat.data_ro, cells, np.stack(fields, axis=1))
    points, cells, values = map(np.concatenate, zip(*domain.comm.allgather(own), strict=True))
    return Mesh(points, cells, np.ones(len(cells), np.int32)), values.swapaxes(0, 1)
