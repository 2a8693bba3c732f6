"""Tags and names for the facets of the boundaries and the interfaces."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from femopt.meshing.domains.anatomy import Anatomy
from femopt.meshing.facets import Adjacency, area_vectors, facing_outward
from femopt.meshing.mesh import Mesh
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError


def with_facet_tags(mesh: Mesh, anatomy: Anatomy) -> Mesh:
    """The boundaries come first, and then each pair of regions that touch, in the tags' order."""
    adjacency, name_of = Adjacency(mesh.cells), {tag: name for name, tag in mesh.regions.items()}
    outer, owners = adjacency.boundary()
    outer = facing_outward(mesh.points, outer, mesh.cells[owners])
    outer_tags = _by_label_beyond(mesh, outer, anatomy)
    boundaries = {name: tag for tag, name in enumerate(anatomy.boundaries, 1)}

    shared, behind, ahead = adjacency.interfaces(mesh.tags)
    pairs, numbers = np.unique(mesh.tags[np.stack([behind, ahead], 1)], axis=0, return_inverse=True)
    interfaces: dict[str, int] = {}
    for tag, pair in enumerate(pairs.tolist(), len(boundaries) + 1):
        name = "-".join(name_of.get(side, str(side)) for side in pair)
        interfaces[f"{name} {tag}" if name in interfaces else name] = tag

    facets = np.vstack([outer, facing_outward(mesh.points, shared, mesh.cells[behind])])
    tags = np.append(outer_tags, len(boundaries) + 1 + numbers).astype(np.int32)
    order = np.argsort(tags, kind="stable")[np.count_nonzero(tags == 0) :]
    mesh = replace(mesh, facets=facets[order], facet_tags=tags[order])
    return replace(mesh, boundaries=boundaries, interfaces=interfaces)


def _by_label_beyond(mesh: Mesh, facets: Array, anatomy: Anatomy) -> Array:
    tags = np.zeros(len(facets), int)
    if not (anatomy.boundaries and anatomy.beyond):
        return tags
    normals = area_vectors(mesh.points, facets)
    normals *= anatomy.voxels.grid.spacing.min() / 2 / np.linalg.norm(normals, axis=1)[:, None]
    beyond = anatomy.beyond(mesh.points[facets].mean(axis=1) + normals)
    for tag, (name, labels) in enumerate(anatomy.boundaries.items(), 1):
        tags[np.isin(beyond, labels)] = tag
        if tag not in tags:
            raise InputError(
                f"{anatomy.voxels.name}: the boundary {name} has no facet: its labels do not "
                "border the mesh, or are too small for its cells"
            )
    return tags
