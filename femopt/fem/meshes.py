"""Between femopt's meshes and Firedrake's."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
from firedrake.petsc import PETSc

from femopt.fem.internals import CELL_SETS_LABEL, FACE_SETS_LABEL
from femopt.fem.values import Domain, Space, scalars_of
from femopt.meshing.facets import cells_at
from femopt.meshing.files import MeshSource, read_mesh
from femopt.meshing.formats.conversion import names_of
from femopt.meshing.mesh import Mesh
from femopt.runtime import parallel
from femopt.runtime.arrays import Array, point_tree


def to_firedrake(mesh: MeshSource, comm: Any = None) -> Domain:
    """Make a Firedrake mesh.

    Parameters
    ----------
    mesh : Mesh or path
        Its vertices get new numbers. Its tags serve in `dx`, `ds`, `dS` and `DirichletBC`.
    comm : mpi4py.MPI.Comm, optional
        The ranks among which it is distributed; by default all.

    Returns
    -------
    firedrake.MeshGeometry
        With the mesh's `regions`, `boundaries` and `interfaces`, which give each name's tag.

    Examples
    --------
    >>> domain = femopt.to_firedrake("brain.xdmf")
    >>> area = firedrake.assemble(1 * firedrake.ds(domain.boundaries["pial"], domain=domain))
    """
    with parallel.using(parallel.world() if comm is None else comm):
        mesh = mesh if isinstance(mesh, Mesh) else read_mesh(mesh)
        domain = distributed(mesh)
    for kind, names in names_of(mesh).items():
        setattr(domain, kind, dict(names))
    return domain


def distributed(mesh: Mesh, overlap: bool = True) -> Domain:
    """Forms without interior facets need no `overlap`.

    The cells are dealt out bare, so that each rank makes and numbers only its own faces and edges.
    """
    mesh, comm = mesh.in_spatial_order(), parallel.world()
    given = slice(None if parallel.is_root() else 0)
    cells, points = mesh.cells[given].astype(PETSc.IntType), mesh.points[given].astype(float)
    plex = PETSc.DMPlex().createFromCellList(mesh.dim, cells, points, interpolate=False, comm=comm)
    plex.createLabel(CELL_SETS_LABEL)
    for tag in np.unique(mesh.tags[given]):
        tagged = np.flatnonzero(mesh.tags == tag).astype(PETSc.IntType)
        chosen = PETSc.IS().createGeneral(tagged, comm=PETSc.COMM_SELF)
        plex.getLabel(CELL_SETS_LABEL).setStratumIS(tag, chosen)
    # Where each of this rank's cells and vertices stands among those of the whole mesh.
    origins = np.arange(plex.getChart()[1])
    if comm.size > 1:
        owners = mesh.divided(comm.size) if parallel.is_root() else np.zeros(0, int)
        sizes, order = np.bincount(owners, minlength=comm.size), np.argsort(owners, kind="stable")
        partitioner = plex.getPartitioner()
        partitioner.setType("shell")
        partitioner.setShellPartition(comm.size, *(a.astype(PETSc.IntType) for a in (sizes, order)))
        origins = plex.distribute(overlap=0).getGraph()[2].reshape(-1, 2)[:, 1]
    plex.interpolate()
    if len(mesh.facets):
        _label_facets(plex, mesh, origins)
    alone = {} if overlap else {"overlap_type": (fd.DistributedMeshOverlapType.NONE, 0)}
    return fd.Mesh(
        plex, comm=comm, reorder=False, distribution_parameters={"partition": False, **alone}
    )


def _label_facets(plex: Any, mesh: Mesh, origins: Array) -> None:
    local = np.full(len(mesh.cells) + len(mesh.points), -1, PETSc.IntType)
    local[origins] = np.arange(len(origins))
    facets, cells = local[len(mesh.cells) + mesh.facets], origins[origins < len(mesh.cells)]
    is_here = cells_at(mesh.facets, mesh.cells[cells]) > 0
    plex.createLabel(FACE_SETS_LABEL)
    for tag in np.unique(mesh.facet_tags):
        tagged = [
            plex.getFullJoin(facet)[0] for facet in facets[is_here & (mesh.facet_tags == tag)]
        ]
        chosen = PETSc.IS().createGeneral(
            np.unique(tagged).astype(PETSc.IntType), comm=PETSc.COMM_SELF
        )
        plex.getLabel(FACE_SETS_LABEL).setStratumIS(tag, chosen)


def own_cells(domain: Domain) -> tuple[Array, Array]:
    """The vertices that this rank sees, and the cells that it owns."""
    coordinates = domain.coordinates
    return coordinates.dat.data_ro_with_halos.copy(), coordinates.cell_node_map().values.copy()


def original_numbers(domain: Domain, mesh: Mesh) -> tuple[Array, Array]:
    """Where this rank's cells and vertices stand in the mesh that `domain` was made from."""
    points, cells = own_cells(domain)
    return (
        point_tree(mesh.centroids()).query(points[cells].mean(axis=1))[1],
        point_tree(mesh.points).query(domain.coordinates.dat.data_ro)[1],
    )


def node_points(space: Space) -> Array:
    """The positions of this rank's nodes of a Lagrange space."""
    domain = space.mesh()
    vectors = fd.VectorFunctionSpace(domain, scalars_of(space).ufl_element())
    if vectors.ufl_element() == domain.coordinates.ufl_element():
        return domain.coordinates.dat.data_ro.copy()
    with pyadjoint.stop_annotating():
        return fd.Function(vectors).interpolate(fd.SpatialCoordinate(domain)).dat.data_ro.copy()


def gather(domain: Domain, tags: Array, fields: Sequence[Array]) -> tuple[Mesh, Array]:
    """The whole mesh with those of its `tags`, and P1 fields on it, on every rank.

    Each field is an array of own vertices.
    """
    space = fd.FunctionSpace(domain, "CG", 1)
    cells = space.dof_dset.lgmap.indices[space.cell_node_map().values]
    marks = np.zeros(domain.cell_set.total_size, np.int32)
    for tag in tags.tolist():
        marks[domain.cell_subset(tag).indices] = tag
    own = (domain.coordinates.dat.data_ro, cells, marks[: len(cells)], np.stack(fields, axis=1))
    points, cells, marks, values = map(
        np.concatenate, zip(*domain.comm.allgather(own), strict=True)
    )
    # Firedrake orders a cell's vertices by their numbers, which turns half of the cells over.
    return Mesh(points, cells, marks).tidied(), values.swapaxes(0, 1)
