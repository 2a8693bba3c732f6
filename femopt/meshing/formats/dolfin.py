"""DOLFIN's XML and HDF5, with the markers of cells and facets inside or in files beside them."""

from __future__ import annotations

import re
import shutil
import tempfile
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from femopt.meshing.formats.tags import merged

_MARKERS = re.compile(
    r'<mesh_value_collection[^>]*dim="(\d)"(.*?)</mesh_value_collection>', re.DOTALL
)


_FACET_MARKER = re.compile(r'cell_index="(\d+)"\s+local_entity="(\d)"\s+value="(\d{1,9})"')


def read_dolfin(path: Path) -> Any:
    import meshio

    text = path.read_text(errors="replace")
    dim = "3" if "<tetrahedron" in text else "2"
    # meshio takes every file beside it for the cells', and fails on those of the facets.
    with tempfile.TemporaryDirectory() as folder:
        for file in path.parent.iterdir():
            is_beside = file.name.startswith(f"{path.stem}_") and file.suffix == ".xml"
            if file == path or (is_beside and _marks(file, dim)):
                shutil.copyfile(file, Path(folder, file.name))
        mesh = meshio.read(Path(folder, path.name))
    for values in (values for own, values in _MARKERS.findall(text) if own == dim):
        found = np.array(re.findall(r'cell_index="(\d+)"[^>]*value="(\d+)"', values), int)
        tags = np.zeros(len(mesh.cells[0]), np.int32)
        np.put(tags, *found.reshape(-1, 2).T)
        mesh.cell_data["subdomains"] = [tags]
    cells = np.sort(mesh.cells[0].data, axis=1)
    facet_dim, facets, marks = str(int(dim) - 1), [], []
    for values in (values for own, values in _MARKERS.findall(text) if own == facet_dim):
        # A facet's number in its cell is that of the opposite vertex.
        for cell, opposite, tag in _FACET_MARKER.findall(values):
            facets.append(np.delete(cells[int(cell)], int(opposite)))
            marks.append(int(tag))
    if not facets:
        return mesh
    kind = "triangle" if dim == "3" else "line"
    return merged(
        mesh, meshio.Mesh(mesh.points, [(kind, facets)], cell_data={"boundaries": [marks]})
    )


def read_dolfin_hdf5(path: Path) -> Any:
    """The mesh and each function of markers are groups, as in SVMTK's tutorials."""
    import h5py
    import meshio

    kinds, parts = {2: "line", 3: "triangle", 4: "tetra"}, []
    with h5py.File(path) as store:
        for name, group in store.items():
            if isinstance(group, h5py.Group) and {"coordinates", "topology"} <= set(group):
                cells = [
                    (kinds[group["topology"].shape[1]], group["topology"][()].astype(np.int64))
                ]
                data = {name: [group["values"][()]]} if "values" in group else {}
                parts.append(meshio.Mesh(group["coordinates"][()], cells, cell_data=data))
    if not parts:
        raise ValueError("it has no mesh of DOLFIN's; if it belongs to an .xdmf file, name that")
    return reduce(merged, sorted(parts, key=lambda part: (-part.cells[0].dim, -len(part.cells[0]))))


def _marks(file: Path, dim: str) -> bool:
    with file.open(errors="replace") as stream:
        return bool(re.search(f'<mesh_function[^>]*dim="{dim}"', stream.read(2048)))
