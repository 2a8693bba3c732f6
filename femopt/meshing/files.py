"""Reading and writing meshes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from femopt.io.coordinates import announce, settled, signs
from femopt.io.images import FilePath, existing_file
from femopt.meshing.formats import cortical, polydata
from femopt.meshing.formats.conversion import as_mesh, as_meshio, names_of, simplices_of
from femopt.meshing.formats.general import FORMATS, read_with_meshio, write_with_meshio
from femopt.meshing.formats.stored import Names, Stored, append_names, can_comment, can_mark, mark
from femopt.meshing.formats.tags import merged
from femopt.meshing.formats.xdmf import remove_stale_facets
from femopt.meshing.mesh import Mesh
from femopt.meshing.morphing import morphed
from femopt.meshing.series import Series
from femopt.runtime import parallel
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError, reason
from femopt.runtime.files import write_whole
from femopt.runtime.progress import note, warn

MeshSource = Mesh | FilePath

_SURFACE_SUFFIXES = (".stl", ".ply", ".obj", ".off", ".vtp", ".gii")
_SUFFIXES = (*FORMATS, ".vtk", ".mesh", ".xml", ".inp", ".node", ".ele", *_SURFACE_SUFFIXES)
_NORMALS = ("nx", "ny", "nz", "obj:vn", "Normals")
# No organ is under 1 mm wide, so a mesh that small is in meters unless femopt wrote it.
_LARGEST_EXTENT_IN_METERS = 1.0


def is_mesh_file(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES or (path.is_file() and cortical.is_freesurfer(path))


def is_flat(points: Array) -> bool:
    """Whether vertices lie in a plane z = c, and so have their slice's two axes as x and y."""
    return points.shape[1] == 2 or bool(np.ptp(points[:, 2]) <= 1e-6)


def move_mesh_file(
    source: Path,
    target: Path,
    move: Callable[[Array], Array],
    space: str | None,
    repair: bool = True,
) -> None:
    """With all its cells and data, and its coordinate system. `move` takes RAS millimeters."""
    if Series.is_in(source) and target.suffix.lower() == ".xdmf":
        settled(source, "ras", space)
        series = Series.read(source)
        series.moved(move, morphed(series.mesh, move(series.mesh.points), repair)).write(target)
        return
    stored = _read_stored(source)
    own, mesh = settled(source, stored.space, space), stored.mesh
    announce(source, stored.space, space)
    factors = signs(own, mesh.points.shape[1])
    mesh.points = _morphed(mesh, move(mesh.points * factors) * factors, repair)
    suffix = target.suffix.lower()
    if stored.rewrite and (suffix == source.suffix.lower() or _both_freesurfer(source, target)):
        stored.rewrite(mesh.points, target)
        return
    # They would no longer be normal, and viewers make them anew.
    for name in _NORMALS if mesh.cells else ():
        mesh.point_data.pop(name, None)
    # Unless the user has said it, a system that no file states would be lost.
    if stored.space == "lps" and not (can_mark(target) or suffix == ".vtp"):
        warn(f"{target.name}: this format cannot say LPS, so it holds RAS")
        mesh.points = mesh.points * factors
    _write_stored(mesh, target, stored.space or space, stored.names)


def _morphed(stored: Any, points: Array, repair: bool) -> Array:
    """Surfaces are left as they are. Cells of higher order are only checked."""
    dim = max((block.dim for block in stored.cells), default=0)
    if dim < 2 or (dim == 2 and not (is_flat(stored.points) and is_flat(points))):
        return points
    kinds = {block.type for block in stored.cells if block.dim == dim}
    try:
        mesh = Mesh(stored.points[:, :dim].astype(float), *simplices_of(stored, dim, ""))
    except InputError:
        return points
    is_linear = not any(kind[-1].isdigit() for kind in kinds)
    return np.hstack([morphed(mesh, points[:, :dim], repair and is_linear), points[:, dim:]])


def _both_freesurfer(source: Path, target: Path) -> bool:
    return target.suffix.lower() not in _SUFFIXES and cortical.is_freesurfer(source)


def _read_stored(source: FilePath, facets: FilePath | None = None) -> Stored:
    """In millimeters."""
    path, stored = Path(source), _decoded(source)
    if facets is not None:
        tagged = _decoded(facets).mesh
        try:
            stored = replace(stored, mesh=merged(stored.mesh, tagged))
        except ValueError as error:
            raise InputError(f"{facets}: {error} than those of {path}") from error
    mesh = stored.mesh
    if stored.names is None and _looks_like_meters(mesh.points):
        extent = np.ptp(mesh.points, axis=0).max()
        warn(f"{path}: is only {extent:.3g} wide, so its unit is taken to be meters")
        mesh.points = 1000 * mesh.points
    return stored


def _decoded(source: FilePath) -> Stored:
    path = existing_file(source)
    try:
        stored = _reader(path)(path)
    except (Exception, SystemExit) as error:
        why = "unknown content" if isinstance(error, SystemExit) else reason(error)
        raise InputError(f"{path}: cannot be read as a mesh ({why})") from error
    if not len(stored.mesh.points) or not np.isfinite(stored.mesh.points).all():
        raise InputError(f"{path}: the vertices are missing or not finite")
    return stored


def _looks_like_meters(points: Array) -> bool:
    return bool(np.ptp(points, axis=0).max() < _LARGEST_EXTENT_IN_METERS)


def _reader(path: Path) -> Callable[[Path], Stored]:
    if Series.is_in(path):
        return lambda path: Stored(as_meshio(Series.read(path).mesh), "ras", names={})
    if path.suffix.lower() == ".gii":
        return cortical.read_gifti
    if cortical.is_freesurfer(path):
        return cortical.read_freesurfer
    if polydata.needs_vtk(path):
        return polydata.read_with_vtk
    return _read_legacy_vtk if path.suffix.lower() == ".vtk" else read_with_meshio


def _read_legacy_vtk(path: Path) -> Stored:
    """meshio knows its structured grids, and VTK all that may stand beside the cells."""
    try:
        return read_with_meshio(path)
    except (Exception, SystemExit):
        return polydata.read_with_vtk(path)


def _write_stored(mesh: Any, path: Path, space: str | None, names: Names | None) -> None:
    import meshio

    suffix = path.suffix.lower()
    if suffix not in _SUFFIXES:
        raise InputError(f"{path.name}: a mesh file must end in {', '.join(_SUFFIXES)}")
    if suffix in _SURFACE_SUFFIXES and any(block.dim == 3 for block in mesh.cells):
        raise InputError(f"{path.name}: this format holds surfaces only; use {', '.join(FORMATS)}")
    if suffix == ".gii":
        if set(mesh.cells_dict) != {"triangle"}:
            raise InputError(f"{path.name}: this format holds triangles only")
        cortical.write_gifti(mesh.points, mesh.cells_dict["triangle"], path)
    elif suffix == ".vtp":
        polydata.write_polydata(mesh, path, space)
    else:
        try:
            write_with_meshio(mesh, path, names)
        except meshio.WriteError as error:
            raise InputError(f"{path.name}: cannot hold this mesh ({reason(error)})") from error
        if space and can_mark(path):
            mark(path, space)
    if can_comment(path) and (names is not None or _looks_like_meters(mesh.points)):
        append_names(path, names or {})
    elif _looks_like_meters(mesh.points):
        warn(f"{path.name}: cannot state its unit, and so small a mesh will be read as meters")


def read_mesh(source: MeshSource, *, facets: FilePath | None = None) -> Mesh:
    """Read a file's tetrahedra, or else its triangles, which must lie in a plane z = c.

    Parameters
    ----------
    source : path
        A file in a format that meshio reads, or DOLFIN's HDF5.
    facets : path, optional
        A second file with tagged facets of the same mesh, as is usual with FEniCS.

    Returns
    -------
    Mesh
        With the tags and names of its cells and facets. Other cell shapes are cut into simplices,
        unused vertices are dropped, and inverted cells are reoriented.

    Examples
    --------
    >>> mesh = femopt.read_mesh("brain.msh")
    """
    if isinstance(source, Mesh):
        if facets is not None:
            raise InputError("facets can be read only together with a file's cells")
        return source.tidied()
    if not isinstance(source, str | PathLike):
        raise InputError(f"expected a femopt Mesh or its path, not {type(source).__name__}")
    stored = _read_stored(source, facets)
    dim = max((block.dim for block in stored.mesh.cells), default=0)
    if dim < 2:
        raise InputError(f"{source}: has no cells with an area or a volume")
    if dim == 2 and not is_flat(stored.mesh.points):
        raise InputError(
            f"{source}: is a surface in space; a mesh must be a volume, or flat with its slice's "
            "two axes as x and y"
        )
    return as_mesh(stored, _in_ras(stored, dim, source), str(source))


def read_surface(source: FilePath) -> tuple[Array, Array]:
    """The vertices and triangles of a surface in space."""
    stored = _read_stored(source)
    if max((block.dim for block in stored.mesh.cells), default=0) != 2:
        raise InputError(f"{source}: is not a surface")
    if is_flat(stored.mesh.points):
        raise InputError(f"{source}: the surface is not closed: it lies in a plane")
    return _in_ras(stored, 3, source), simplices_of(stored.mesh, 2, str(source))[0]


def _in_ras(stored: Stored, dim: int, source: FilePath) -> Array:
    if stored.space == "lps":
        note(f"{source}: is turned from LPS to RAS")
    return stored.mesh.points[:, :dim].astype(float) * signs(stored.space or "ras", dim)


def mesh_format(path: FilePath) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in FORMATS:
        raise InputError(f"{path}: a mesh file must end in {', '.join(FORMATS)}")
    return FORMATS[suffix]


def write_mesh(mesh: Mesh, path: FilePath) -> None:
    """Write a mesh. All ranks call this, and the first one writes.

    Parameters
    ----------
    mesh : Mesh
        What to write.
    path : path
        Its ending chooses XDMF (with an .h5 file beside it), VTU or Gmsh. Each keeps the tags and
        names of cells and facets.

    Examples
    --------
    >>> femopt.write_mesh(mesh, "brain.xdmf")
    """
    mesh_format(path)
    publish_mesh(Path(path), partial(store_mesh, mesh))


def publish_mesh(path: Path, write: Callable[[Path], None], force: bool = True) -> None:
    write_whole(path, write, force)
    if path.suffix.lower() == ".xdmf":
        parallel.on_root(partial(remove_stale_facets, path))


def store_mesh(mesh: Mesh, path: FilePath) -> None:
    kind = mesh_format(path)
    if kind != "xdmf":
        mesh = replace(mesh, points=np.pad(mesh.points, ((0, 0), (0, 3 - mesh.dim))))
    _write_stored(as_meshio(mesh, kind == "gmsh22"), Path(path), None, names_of(mesh))
