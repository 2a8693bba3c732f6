"""The files that meshio knows, with what it would lose of their tags."""

from __future__ import annotations

import contextlib
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from femopt.meshing.formats.stored import Stored, marked_space
from femopt.runtime.arrays import Array

FORMATS = {".xdmf": "xdmf", ".vtu": "vtu", ".msh": "gmsh22"}
_TAG_NAMES = ("tissue", "gmsh:physical", "medit:ref", "subdomains", "tetgen:ref")
# Whole numbers on cells that say nothing of tissue.
_NO_TAGS = re.compile(r"gmsh:|vtk|.*(ids?|index|rank|partition)$", re.IGNORECASE)
_MATERIAL = re.compile(r"material|region|label|tag|domain|marker|entity|tissue", re.IGNORECASE)


def read_with_meshio(path: Path) -> Stored:
    import meshio

    # meshio prints, and exits, when none of its readers understands a file.
    with _silence(), _tags_for_all_of_gmsh():
        return Stored(meshio.read(path), marked_space(path))


def write_with_meshio(mesh: Any, path: Path) -> None:
    """Each format has its own place for tags."""
    import meshio

    suffix, tags = path.suffix.lower(), cell_tags(mesh)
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


def cell_tags(mesh: Any) -> list[Array] | None:
    """For each block of cells: from data that are named so, else from named sets."""
    whole = [
        name
        for name, blocks in mesh.cell_data.items()
        if all(block.dtype.kind in "iu" and block.size == len(block) for block in blocks)
    ]
    names = [name for name in _TAG_NAMES if name in mesh.cell_data]
    names += filter(_MATERIAL.search, whole)
    unnamed = [name for name in whole if not _NO_TAGS.match(name)]
    for name in [*names, *unnamed[: len(unnamed) == 1]]:
        tags = [np.ravel(block).astype(np.int32) for block in mesh.cell_data[name]]
        if name == "tissue" or any(block.any() for block in tags):
            return tags
    return _from_sets(mesh)


def _from_sets(mesh: Any) -> list[Array] | None:
    """Numbered as their names end, or else in order. A smaller set goes over a larger one."""
    sets = {
        name: parts
        for name, parts in mesh.cell_sets.items()
        if not name.startswith("gmsh:") and _is_plain(parts, mesh.cells)
    }
    if not sets:
        return None
    ends = [re.search(r"\d{1,9}$", name) for name in sets]
    numbers = [int(end[0]) for end in ends if end]
    if len(set(numbers)) < len(sets):
        numbers = list(range(1, len(sets) + 1))
    tags = [np.zeros(len(block), np.int32) for block in mesh.cells]
    numbered = zip(numbers, sets.values(), strict=True)
    for number, parts in sorted(numbered, key=lambda entry: -sum(map(np.size, entry[1]))):
        for block, members in zip(tags, parts, strict=True):
            block[np.asarray(members, int)] = number
    return tags if any(block.any() for block in tags) else None


def _is_plain(parts: list[Any], blocks: list[Any]) -> bool:
    """meshio garbles a set of sets, and one that several blocks of elements name."""
    return len(parts) == len(blocks) and all(
        isinstance(part, np.ndarray)
        and part.ndim == 1
        and (not part.size or (part.max() < len(block) and sum(p is part for p in parts) == 1))
        for part, block in zip(parts, blocks, strict=True)
    )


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
