"""The tags of cells and facets, from wherever a file keeps them."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from femopt.meshing.facets import same_rows
from femopt.runtime.arrays import Array, point_tree

_TAG_NAMES = ("tissue", "gmsh:physical", "medit:ref", "subdomains", "tetgen:ref", "boundaries")
# Whole numbers on cells that say nothing of tissue.
_NO_TAGS = re.compile(r"gmsh:|vtk|.*(ids?|index|rank|partition)$", re.IGNORECASE)
_MATERIAL = re.compile(
    r"material|region|label|tag|domain|marker|entity|tissue|part(?!it|icle)", re.IGNORECASE
)


def cell_tags(mesh: Any) -> list[Array] | None:
    """For each block of cells: from data that are named so, else from named sets.

    Cells and facets may have their tags in different data.
    """
    found: dict[int, Array] = {}
    dims = {block.dim for block in mesh.cells}
    for dim in dims:
        own = [number for number, block in enumerate(mesh.cells) if block.dim == dim]
        data = {name: [blocks[n] for n in own] for name, blocks in mesh.cell_data.items() if blocks}
        found |= dict(zip(own, _from_data(data, dim == max(dims)), strict=False))
    if not found:
        return _from_sets(mesh)
    # Where only the facets have tags the cells get 1, unless their format has given them 0.
    plain = int(not any(":" in name and name in mesh.cell_data for name in _TAG_NAMES))
    return [
        found.get(n, np.full(len(block), plain * (block.dim == max(dims)), np.int32))
        for n, block in enumerate(mesh.cells)
    ]


def _from_data(data: dict[str, list[Array]], of_cells: bool) -> list[Array]:
    single = {
        name: np.concatenate([np.ravel(block) for block in blocks])
        for name, blocks in data.items()
        if all(block.dtype.kind in "iuf" and block.size == len(block) for block in blocks)
    }
    whole = [name for name, values in single.items() if values.dtype.kind != "f" and values.any()]
    names = [name for name in _TAG_NAMES if name in data]
    names += [name for name in filter(_MATERIAL.search, single) if not (single[name] % 1).any()]
    unnamed = [name for name in whole if not _NO_TAGS.match(name)]
    for name in [*names, *unnamed[: len(unnamed) == 1]]:
        tags = [np.ravel(block).astype(np.int32) for block in data[name]]
        if (name == "tissue" and of_cells) or any(block.any() for block in tags):
            return tags
    return []


def named_tags(mesh: Any, dim: int) -> dict[str, int]:
    """The names of Gmsh's physical groups of one dimension, which XDMF may hold too."""
    groups = {name: np.ravel(entry) for name, entry in mesh.field_data.items()}
    return {
        name: int(entry[0])
        for name, entry in groups.items()
        if entry.dtype.kind in "iu" and entry[1:].tolist() == [dim]
    }


def merged(mesh: Any, other: Any) -> Any:
    """A mesh with the facets of another that has the same vertices, and with its cells' data."""
    import meshio

    numbers = np.arange(len(other.points))
    if not np.array_equal(mesh.points, other.points):
        own, theirs = (
            np.pad(p, ((0, 0), (0, 3 - p.shape[1]))) for p in (mesh.points, other.points)
        )
        distances, numbers = point_tree(own).query(theirs)
        if distances.max() > 1e-5 * np.ptp(own):
            raise ValueError("the tags belong to a mesh with other vertices")
    blocks, given = list(mesh.cells), [dict[str, Array]() for _ in mesh.cells]
    for name, values in mesh.cell_data.items():
        for data, part in zip(given, values, strict=True):
            data[name] = part
    for n, block in enumerate(other.cells):
        cells = numbers[block.data]
        data = {name: values[n] for name, values in other.cell_data.items()}
        if block.dim < max(own.dim for own in mesh.cells):
            blocks.append(meshio.CellBlock(block.type, cells))
            given.append(data)
            continue
        for own, present in zip(mesh.cells, given, strict=False):
            if own.type == block.type:
                rows = same_rows(own.data, cells)
                present.update(
                    {
                        name: (values[rows].T * (rows >= 0)).T
                        for name, values in data.items()
                        if name not in present
                    }
                )
    kinds = {name: part for data in given for name, part in data.items()}
    cell_data = {
        name: [
            data.get(name, np.zeros((len(block), *part.shape[1:]), part.dtype))
            for block, data in zip(blocks, given, strict=True)
        ]
        for name, part in kinds.items()
    }
    fields = other.field_data | mesh.field_data
    sets = {
        name: [*parts, *[np.empty(0, int)] * (len(blocks) - len(parts))]
        for name, parts in mesh.cell_sets.items()
    }
    return meshio.Mesh(mesh.points, blocks, mesh.point_data, cell_data, fields, cell_sets=sets)


def _from_sets(mesh: Any) -> list[Array] | None:
    """Numbered as their names end, or else in order. A smaller set goes over a larger one."""
    sets = {
        name: parts
        for name, parts in mesh.cell_sets.items()
        if not name.startswith("gmsh:") and _is_plain(parts, mesh.cells)
    }
    names, owners = list(sets), [np.zeros(len(block), np.int32) for block in mesh.cells]
    for name in sorted(sets, key=lambda name: -sum(map(np.size, sets[name]))):
        for block, members in zip(owners, sets[name], strict=True):
            block[np.asarray(members, int)] = names.index(name) + 1
    if not any(block.any() for block in owners):
        return None
    numbers = np.zeros(len(names) + 1, np.int32)
    # Surfaces and volumes count apart, and a set that others hide does not count.
    for dim in {block.dim for block in mesh.cells}:
        own = [o for o, block in zip(owners, mesh.cells, strict=True) if block.dim == dim]
        seen = np.setdiff1d(np.concatenate(own), 0)
        ends = [int(end[0]) for n in seen if (end := re.search(r"\d{1,9}$", names[n - 1]))]
        numbers[seen] = ends if len(set(ends)) == len(seen) else range(1, len(seen) + 1)
    return [numbers[block] for block in owners]


def _is_plain(parts: list[Any], blocks: list[Any]) -> bool:
    """meshio garbles a set of sets, and one that several blocks of elements name."""
    return len(parts) == len(blocks) and all(
        isinstance(part, np.ndarray)
        and part.ndim == 1
        and (not part.size or (part.max() < len(block) and sum(p is part for p in parts) == 1))
        for part, block in zip(parts, blocks, strict=True)
    )


def abaqus_sets(path: Path, blocks: list[Any]) -> dict[str, list[Array]] | None:
    """The sets of elements, which meshio puts in the wrong blocks. None if files are included."""
    text = re.sub(r"(?m)^\*\*.*\n", "", path.read_text(errors="replace"))
    numbers: list[Array] = []
    members: dict[str, list[int]] = {}
    for keyword, settings, body in re.findall(r"(?im)^\*(element|elset)\s*,(.*)([^*]*)", text):
        words = body.replace(",", " ").split()
        if keyword.lower() == "element":
            if len(numbers) == len(blocks):
                return None
            numbers.append(np.array(words[:: blocks[len(numbers)].data.shape[1] + 1], int))
            own = numbers[-1].tolist()
        elif "generate" in settings.lower():
            spans = ([*map(int, row.replace(",", " ").split()), 1] for row in body.splitlines())
            own = [n for span in spans if span[1:] for n in range(span[0], span[1] + 1, span[2])]
        else:
            own = [n for w in words for n in ([int(w)] if w.isdigit() else members.get(w, ()))]
        if name := re.search(r"(?i)elset\s*=\s*([^,]*[^,\s])", settings):
            members[name[1]] = members.get(name[1], []) + own
    if len(numbers) < len(blocks):
        return None
    return {
        name: [np.flatnonzero(np.isin(b, own)) for b in numbers] for name, own in members.items()
    }
