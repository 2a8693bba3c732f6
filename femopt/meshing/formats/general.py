"""The files that meshio knows, with what it would lose of their tags."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from femopt.meshing.formats.dolfin import read_dolfin
from femopt.meshing.formats.stored import Stored, marked_space
from femopt.meshing.formats.tags import abaqus_sets, cell_tags
from femopt.runtime.errors import InputError

FORMATS = {".xdmf": "xdmf", ".vtu": "vtu", ".msh": "gmsh22"}


def read_with_meshio(path: Path) -> Stored:
    import meshio

    # meshio prints, and exits, when none of its readers understands a file.
    with _silence(), _tags_for_all_of_gmsh():
        mesh = read_dolfin(path) if path.suffix.lower() == ".xml" else meshio.read(path)
    if path.suffix.lower() == ".inp" and (sets := abaqus_sets(path, mesh.cells)) is not None:
        mesh.cell_sets = sets
    return Stored(mesh, marked_space(path))


def write_with_meshio(mesh: Any, path: Path) -> None:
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
        data = {"gmsh:physical": tags, "gmsh:geometrical": tags} | data
    elif tags and suffix in (".mesh", ".node", ".ele"):
        data = {"medit:ref" if suffix == ".mesh" else "tetgen:ref": tags}
    elif tags and suffix != ".inp" and (sets or suffix == ".xml"):
        data, sets = {"tissue": tags} | (data if suffix != ".xml" else {}), {}
    ready = meshio.Mesh(
        mesh.points, mesh.cells, mesh.point_data, data, mesh.field_data, mesh.point_sets, sets
    )
    # Some of its writers print numbers as NumPy shows them.
    with _silence(), np.printoptions(legacy="1.25"):
        ready.write(path, FORMATS.get(suffix))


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
