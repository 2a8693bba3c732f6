"""The files that meshio knows, with what it would lose of their tags."""

from __future__ import annotations

import contextlib
import io
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from femopt.meshing.formats.dolfin import read_dolfin, read_dolfin_hdf5
from femopt.meshing.formats.stored import Names, Stored, appended_names, marked_space
from femopt.meshing.formats.tags import abaqus_sets, cell_tags, merged
from femopt.meshing.formats.xdmf import FACET_TAGS, facets_beside, read_xdmf, write_xdmf
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError

FORMATS = {".xdmf": "xdmf", ".vtu": "vtu", ".msh": "gmsh22"}


def read_with_meshio(path: Path) -> Stored:
    import meshio

    suffix, names = path.suffix.lower(), appended_names(path)
    readers: dict[str, Callable[[Path], Any]] = {".xml": read_dolfin, ".h5": read_dolfin_hdf5}
    readers[".xdmf"] = partial(read_xdmf, is_own=names is not None)
    # meshio prints, and exits, when none of its readers understands a file.
    with _silence(), _tags_for_all_of_gmsh():
        mesh = readers.get(suffix, meshio.read)(path)
    if suffix == ".xdmf" and names is None and facets_beside(path).is_file():
        mesh = merged(mesh, read_xdmf(facets_beside(path)))
    if suffix == ".inp" and (sets := abaqus_sets(path, mesh.cells)) is not None:
        mesh.cell_sets = sets
    return Stored(mesh, None if suffix == ".xdmf" else marked_space(path), names=names)


def write_with_meshio(mesh: Any, path: Path, names: Names | None = None) -> None:
    """Each format has its own place for tags."""
    import meshio

    suffix, tags = path.suffix.lower(), cell_tags(mesh)
    if suffix in (".node", ".ele") and {block.type for block in mesh.cells} != {"tetra"}:
        raise InputError(f"{path.name}: this format holds tetrahedra only; use .msh or .vtu")
    data, sets = dict(mesh.cell_data), dict(mesh.cell_sets)
    sets.pop("gmsh:bounding_entities", None)
    if tags and suffix == ".inp" and not sets:
        values = np.unique(np.concatenate(tags))
        sets = {f"tissue_{n}": [np.flatnonzero(block == n) for block in tags] for n in values}
    elif tags and suffix == ".msh":
        # meshio cannot read back further data on several blocks.
        twice = ("tissue", FACET_TAGS) if len(tags) > 1 else ()
        data = {name: parts for name, parts in data.items() if name not in twice}
        data = {"gmsh:physical": tags, "gmsh:geometrical": tags} | data
    elif tags and suffix in (".mesh", ".node", ".ele"):
        data = {"medit:ref" if suffix == ".mesh" else "tetgen:ref": tags}
    elif tags and suffix != ".inp" and (sets or suffix == ".xml"):
        data, sets = {"tissue": tags} | (data if suffix != ".xml" else {}), {}
    cells, fields, facets = mesh.cells, mesh.field_data, None
    if suffix == ".msh" and names:
        fields = _physical_names(names, cells[0].dim)
    elif suffix == ".xml" and len({block.dim for block in cells}) == len(cells) > 1:
        # DOLFIN's files hold one kind of cell.
        top = max(range(len(cells)), key=lambda n: cells[n].dim)
        cells, data = [cells[top]], {name: [parts[top]] for name, parts in data.items()}
    elif suffix == ".xdmf" and tags and names and len(cells) == 2 and cells[1].dim < cells[0].dim:
        data = {name: parts[:1] for name, parts in data.items() if name != FACET_TAGS}
        cells, facets = cells[:1], (cells[1].data, tags[1])
    ready = meshio.Mesh(mesh.points, cells, mesh.point_data, data, fields, mesh.point_sets, sets)
    # Some of its writers print numbers as NumPy shows them.
    with _silence(), np.printoptions(legacy="1.25"):
        if suffix == ".xdmf":
            write_xdmf(ready, path, facets)
        else:
            ready.write(path, FORMATS.get(suffix))


def _physical_names(names: Names, dim: int) -> dict[str, Array]:
    """For other programs. Gmsh has no way to quote, and meshio takes each name once."""
    found: dict[str, Array] = {}
    for kind, tags in names.items():
        for name, tag in tags.items():
            plain = re.sub(r'["\\]', "_", name)
            plain = f"{plain} ({kind})" if plain in found else plain
            found[plain] = np.array([tag, dim - (kind != "regions")])
    return found


@contextlib.contextmanager
def _silence() -> Iterator[None]:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        yield


@contextlib.contextmanager
def _tags_for_all_of_gmsh() -> Iterator[None]:
    """meshio fails on a file of version 4.1 in which only some elements are in a group."""
    from meshio.gmsh import _gmsh41

    usual = _gmsh41._read_entities

    def with_zeros(*arguments: Any) -> Any:
        groups, bounds = usual(*arguments)
        return [{entity: tags or [0] for entity, tags in one.items()} for one in groups], bounds

    _gmsh41._read_entities = with_zeros
    try:
        yield
    finally:
        _gmsh41._read_entities = usual
