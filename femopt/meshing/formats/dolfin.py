"""DOLFIN's XML, with its cells' markers inside or in files beside it."""

from __future__ import annotations

import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

_MARKERS = re.compile(
    r'<mesh_value_collection[^>]*dim="(\d)"(.*?)</mesh_value_collection>', re.DOTALL
)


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
    return mesh


def _marks(file: Path, dim: str) -> bool:
    with file.open(errors="replace") as stream:
        return bool(re.search(f'<mesh_function[^>]*dim="{dim}"', stream.read(2048)))
