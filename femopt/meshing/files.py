"""Reading and writing meshes with meshio, and time series for ParaView."""

from __future__ import annotations

import contextlib
import io
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from femopt.arrays import Array
from femopt.errors import InputError
from femopt.imaging.files import FilePath, existing_file, first_line
from femopt.meshing.mesh import Mesh

MeshSource = Mesh | FilePath

_FORMATS = {".xdmf": "xdmf", ".vtu": "vtu", ".msh": "gmsh22"}
_TAG_NAMES = ("tissue", "gmsh:physical", "medit:ref", "subdomains")


def read_mesh(source: MeshSource) -> Mesh:
    """Read the tetrahedra of a mesh file, or else its triangles, which must lie in a plane z = c."""
    import meshio

    if isinstance(source, Mesh):
        return source.tidied()
    path = existing_file(source)
    try:
        # meshio prints, and exits, when none of its readers understands a file.
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            stored = meshio.read(path)
    except (Exception, SystemExit) as error:
        reason = "unknown content" if isinstance(error, SystemExit) else first_line(error)
        raise InputError(f"{path}: cannot be read as a mesh ({reason})") from error
    dim = max((block.dim for block in stored.cells), default=0)
    kinds = {block.type for block in stored.cells if block.dim == dim}
    if kinds not in ({"tetra"}, {"triangle"}):
        raise InputError(
            f"{path}: needs tetrahedra or triangles, found {sorted(kinds) or 'no cells'}"
        )
    if dim == 2 and stored.points.shape[1] == 3 and np.ptp(stored.points[:, 2]) > 1e-6:
        raise InputError(f"{path}: is a surface in space; a volume mesh is needed")
    blocks = [n for n, block in enumerate(stored.cells) if block.dim == dim]
    cells = np.concatenate([stored.cells[n].data for n in blocks])
    tags = np.ones(len(cells), np.int32)
    if name := next((name for name in _TAG_NAMES if name in stored.cell_data), None):
        tags[:] = np.concatenate([stored.cell_data[name][n] for n in blocks]).ravel()
    if not np.isfinite(stored.points).all() or cells.min() < 0 or cells.max() >= len(stored.points):
        raise InputError(f"{path}: cells refer to vertices that are missing or not finite")
    mesh = Mesh(stored.points[:, :dim].astype(float), cells, tags).tidied()
    if flat := int((mesh.volumes() == 0).sum()):
        raise InputError(f"{path}: {flat} cells have no volume")
    return mesh


def mesh_format(path: FilePath) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in _FORMATS:
        raise InputError(f"{path}: a mesh file must end in {', '.join(_FORMATS)}")
    return _FORMATS[suffix]


def write_mesh(mesh: Mesh, path: FilePath) -> None:
    """Write XDMF (with an .h5 file beside it), VTU or Gmsh, as the file name says."""
    import meshio

    kind = mesh_format(path)
    points = mesh.points if kind == "xdmf" else np.pad(mesh.points, ((0, 0), (0, 3 - mesh.dim)))
    names = ("gmsh:physical", "gmsh:geometrical") if kind == "gmsh22" else ("tissue",)
    cells = [("tetra" if mesh.dim == 3 else "triangle", mesh.cells)]
    meshio.Mesh(points, cells, cell_data={name: [mesh.tags] for name in names}).write(path, kind)


@dataclass(frozen=True, eq=False)
class Series:
    """A scalar field on a mesh's vertices, one row of `values` for each of the `times`."""

    mesh: Mesh
    name: str
    times: Array
    values: Array

    def write(self, path: Path) -> None:
        """Write XDMF and HDF5. meshio's own series writer puts its data in the working folder."""
        import h5py

        data = path.with_suffix(".h5")
        root = ElementTree.Element("Xdmf", Version="3.0")
        domain = ElementTree.SubElement(root, "Domain")
        frames = ElementTree.SubElement(
            domain, "Grid", GridType="Collection", CollectionType="Temporal"
        )
        with h5py.File(data, "w") as store:

            def add(
                parent: ElementTree.Element, tag: str, key: str, array: Array, **kinds: str
            ) -> None:
                if key not in store:
                    store[key] = array
                ElementTree.SubElement(
                    ElementTree.SubElement(parent, tag, kinds),
                    "DataItem",
                    DataType="Float" if array.dtype.kind == "f" else "Int",
                    Dimensions=" ".join(map(str, array.shape)),
                    Format="HDF",
                    Precision=str(array.itemsize),
                ).text = f"{data.name}:/{key}"

            shape = "Tetrahedron" if self.mesh.dim == 3 else "Triangle"
            for n, (time, values) in enumerate(zip(self.times, self.values, strict=True)):
                frame = ElementTree.SubElement(frames, "Grid", GridType="Uniform")
                add(
                    frame,
                    "Geometry",
                    "points",
                    self.mesh.points,
                    GeometryType="XYZ"[: self.mesh.dim],
                )
                add(frame, "Topology", "cells", self.mesh.cells, TopologyType=shape)
                ElementTree.SubElement(frame, "Time", Value=f"{time:g}")
                add(
                    frame,
                    "Attribute",
                    f"{self.name}/{n}",
                    values.astype(np.float32),
                    Name=self.name,
                    Center="Node",
                )
        ElementTree.ElementTree(root).write(path)
