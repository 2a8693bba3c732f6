"""Reading and writing meshes with meshio."""

from __future__ import annotations

import contextlib
import io
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from femopt.imaging.files import FilePath, existing_file
from femopt.meshing.mesh import Mesh
from femopt.meshing.simplices import as_simplices
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError, reason
from femopt.runtime.files import write_whole
from femopt.runtime.progress import warn

MeshSource = Mesh | FilePath

_FORMATS = {".xdmf": "xdmf", ".vtu": "vtu", ".msh": "gmsh22"}
_SURFACE_SUFFIXES = (".stl", ".ply", ".obj", ".off")
_OTHER_SUFFIXES = (".vtk", ".mesh", ".xml", ".inp", *_SURFACE_SUFFIXES)
_TAG_NAMES = ("tissue", "gmsh:physical", "medit:ref", "subdomains")
# No organ is under 1 mm wide, so a mesh that small is in meters.
_LARGEST_EXTENT_IN_METERS = 1.0


def is_mesh_file(path: Path) -> bool:
    return path.suffix.lower() in (*_FORMATS, *_OTHER_SUFFIXES)


def is_flat(points: Array) -> bool:
    """Whether vertices lie in a plane z = c, and so have their slice's two axes as x and y."""
    return points.shape[1] == 2 or bool(np.ptp(points[:, 2]) <= 1e-6)


def read_stored_mesh(source: FilePath) -> Any:
    """A file as meshio reads it, with all its cells and data, but in millimeters."""
    import meshio

    path = existing_file(source)
    try:
        # meshio prints, and exits, when none of its readers understands a file.
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            stored = meshio.read(path)
    except (Exception, SystemExit) as error:
        why = "unknown content" if isinstance(error, SystemExit) else reason(error)
        raise InputError(f"{path}: cannot be read as a mesh ({why})") from error
    if not len(stored.points) or not np.isfinite(stored.points).all():
        raise InputError(f"{path}: the vertices are missing or not finite")
    if (extent := np.ptp(stored.points, axis=0).max()) < _LARGEST_EXTENT_IN_METERS:
        warn(f"{path}: is only {extent:.3g} wide, so its unit is taken to be meters")
        stored.points = 1000 * stored.points
    return stored


def write_stored_mesh(stored: Any, path: Path) -> None:
    import meshio

    if not is_mesh_file(path):
        raise InputError(
            f"{path.name}: a mesh file must end in {', '.join((*_FORMATS, *_OTHER_SUFFIXES))}"
        )
    if path.suffix.lower() in _SURFACE_SUFFIXES and any(block.dim == 3 for block in stored.cells):
        raise InputError(f"{path.name}: this format holds surfaces only; use {', '.join(_FORMATS)}")
    try:
        stored.write(path, _FORMATS.get(path.suffix.lower()))
    except meshio.WriteError as error:
        raise InputError(f"{path.name}: cannot hold this mesh ({reason(error)})") from error


def read_mesh(source: MeshSource) -> Mesh:
    """Read a file's tetrahedra, or else its triangles, which must lie in a plane z = c.

    Other cell shapes are cut into these. Unused vertices go, and inverted cells are turned.
    """
    if isinstance(source, Mesh):
        return source.tidied()
    stored = read_stored_mesh(source)
    dim = max((block.dim for block in stored.cells), default=0)
    if dim < 2:
        raise InputError(f"{source}: has no cells with an area or a volume")
    if dim == 2 and not is_flat(stored.points):
        raise InputError(
            f"{source}: is a surface in space; a mesh must be a volume, or flat with its slice's "
            "two axes as x and y"
        )
    name = next((name for name in _TAG_NAMES if name in stored.cell_data), None)
    cells, tags = [], []
    for number, block in enumerate(stored.cells):
        if block.dim == dim:
            simplices, parents = as_simplices(block.type, block.data, str(source))
            cells.append(simplices)
            tags.append(
                np.ravel(stored.cell_data[name][number])[parents] if name else np.ones(len(parents))
            )
    joined: Array = np.concatenate(cells)
    if joined.min() < 0 or joined.max() >= len(stored.points):
        raise InputError(f"{source}: cells refer to vertices that are missing")
    mesh = Mesh(
        stored.points[:, :dim].astype(float), joined, np.concatenate(tags).astype(np.int32)
    ).tidied()
    corners = np.sort(mesh.cells, axis=1)
    order = np.lexsort(corners.T)
    if len(repeated := order[1:][(np.diff(corners[order], axis=0) == 0).all(axis=1)]):
        warn(f"{source}: {len(repeated)} cells repeat others and are left out")
        mesh = mesh.select(np.delete(np.arange(len(corners)), repeated))
    if flat := int((mesh.volumes() == 0).sum()):
        raise InputError(f"{source}: {flat} cells have no volume")
    return mesh


def mesh_format(path: FilePath) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in _FORMATS:
        raise InputError(f"{path}: a mesh file must end in {', '.join(_FORMATS)}")
    return _FORMATS[suffix]


def write_mesh(mesh: Mesh, path: FilePath) -> None:
    """Write XDMF (with an .h5 file beside it), VTU or Gmsh, as the file name says.

    All ranks call this, and the first writes.
    """
    mesh_format(path)
    write_whole(Path(path), partial(store_mesh, mesh))


def store_mesh(mesh: Mesh, path: FilePath) -> None:
    import meshio

    kind = mesh_format(path)
    points = mesh.points if kind == "xdmf" else np.pad(mesh.points, ((0, 0), (0, 3 - mesh.dim)))
    names = ("gmsh:physical", "gmsh:geometrical") if kind == "gmsh22" else ("tissue",)
    cells = [("tetra" if mesh.dim == 3 else "triangle", mesh.cells)]
    meshio.Mesh(points, cells, cell_data={name: [mesh.tags] for name in names}).write(path, kind)
