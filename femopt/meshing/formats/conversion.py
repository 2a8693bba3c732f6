"""Between meshio's blocks of cells and femopt's `Mesh`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from femopt.meshing.facets import cells_at
from femopt.meshing.formats.simplices import as_simplices
from femopt.meshing.formats.stored import Names, Stored
from femopt.meshing.formats.tags import cell_tags, named_tags
from femopt.meshing.formats.xdmf import FACET_TAGS
from femopt.meshing.mesh import Mesh
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.progress import warn

_KINDS = {2: "line", 3: "triangle", 4: "tetra"}


def as_meshio(mesh: Mesh, for_gmsh: bool = False) -> Any:
    """The cells are the first block, and any tagged facets the second."""
    import meshio

    blocks, tags = [mesh.cells], [mesh.tags]
    data = {"tissue": tags}
    if len(mesh.facets):
        blocks, tags = [mesh.cells, mesh.facets], [mesh.tags, mesh.facet_tags]
        data = {"tissue": [tags[0], 0 * tags[1]], FACET_TAGS: [0 * tags[0], tags[1]]}
    if for_gmsh:
        data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    cells = [(_KINDS[block.shape[1]], block) for block in blocks]
    return meshio.Mesh(mesh.points, cells, cell_data=data)


def names_of(mesh: Mesh) -> Names:
    return {"regions": mesh.regions, "boundaries": mesh.boundaries, "interfaces": mesh.interfaces}


def simplices_of(
    mesh: Any, dim: int, name: str, tags: list[Array] | None = None
) -> tuple[Array, Array]:
    """The cells of one dimension, cut into simplices, and their tags; by default 1."""
    cells, own = [np.empty((0, dim + 1), np.int64)], [np.empty(0)]
    for number, block in enumerate(mesh.cells):
        if block.dim == dim:
            simplices, parents = as_simplices(block.type, block.data, name)
            cells.append(simplices)
            own.append(tags[number][parents] if tags else np.ones(len(parents)))
    joined = np.concatenate(cells)
    if joined.size and (joined.min() < 0 or joined.max() >= len(mesh.points)):
        raise InputError(f"{name}: cells refer to vertices that are missing")
    return joined, np.concatenate(own).astype(np.int32)


def as_mesh(stored: Stored, points: Array, name: str) -> Mesh:
    dim, tags = points.shape[1], cell_tags(stored.mesh)
    if tags is None and stored.names is not None and "gmsh:physical" in stored.mesh.cell_data:
        tags = stored.mesh.cell_data["gmsh:physical"]
    mesh = Mesh(points, *simplices_of(stored.mesh, dim, name, tags))
    if tags:
        mesh = _with_facets(mesh, stored.mesh, tags, name)
    names: dict[str, Any] = stored.names or _foreign_names(mesh, stored.mesh)
    mesh = replace(mesh, **names).tidied()
    if len(repeated := _repeated(np.sort(mesh.cells, axis=1))):
        warn(f"{name}: {len(repeated)} cells repeat others and are left out")
        mesh = mesh.select(np.delete(np.arange(len(mesh.cells)), repeated))
    if flat := int((mesh.volumes() == 0).sum()):
        raise InputError(f"{name}: {flat} cells have no volume")
    return mesh


def _with_facets(mesh: Mesh, stored: Any, tags: list[Array], name: str) -> Mesh:
    """A facet may have several tags. 0 and below stand for none."""
    facets, marks = simplices_of(stored, mesh.dim - 1, name, tags)
    # A file of Gmsh 4 names all but the first group of a surface only in its sets.
    for group, tag in named_tags(stored, mesh.dim - 1).items():
        members = stored.cell_sets.get(group, ())
        for block, rows in zip(stored.cells, members, strict=False):
            if block.dim == mesh.dim - 1 and rows is not None and len(rows):
                further = as_simplices(block.type, block.data[rows], name)[0]
                facets = np.vstack([facets, further])
                marks = np.append(marks, np.full(len(further), tag, np.int32))
    kept = marks > 0
    kept[_repeated(np.column_stack([np.sort(facets, axis=1), marks]))] = False
    facets, marks = facets[kept], marks[kept]
    if stray := int((cells_at(facets, mesh.cells) == 0).sum()):
        warn(f"{name}: {stray} tagged facets belong to no cell and are left out")
    return replace(mesh, facets=facets, facet_tags=marks) if len(facets) else mesh


def _foreign_names(mesh: Mesh, stored: Any) -> Names:
    """A group of facets is an interface if all of them lie between two cells."""
    groups = named_tags(stored, mesh.dim - 1)
    outer = set(mesh.facet_tags[cells_at(mesh.facets, mesh.cells) == 1].tolist()) if groups else ()
    return {
        "regions": named_tags(stored, mesh.dim),
        "boundaries": {name: tag for name, tag in groups.items() if tag in outer},
        "interfaces": {name: tag for name, tag in groups.items() if tag not in outer},
    }


def _repeated(rows: Array) -> Array:
    order = np.lexsort(rows.T)
    return order[1:][(np.diff(rows[order], axis=0) == 0).all(axis=1)]
