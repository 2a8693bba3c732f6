"""A mesh as a file holds it, and the mark by which Slicer says RAS or LPS."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from femopt.runtime.arrays import Array

_MARK = re.compile(rb"SPACE=(RAS|LPS)")
_STL_HEADER = 80


@dataclass(frozen=True, eq=False)
class Stored:
    """`mesh` is meshio's, with all cells and data, in the coordinates of `space` if it is stated.

    Where meshio would lose something, `rewrite` writes the same kind of file with other points.
    """

    mesh: Any
    space: str | None = None
    rewrite: Callable[[Array, Path], None] | None = None


def marked_space(path: Path) -> str | None:
    with path.open("rb") as stream:
        match = _MARK.search(stream.read(1024))
    return match[1].decode().lower() if match else None


def can_mark(path: Path) -> bool:
    return path.suffix.lower() in (".stl", ".ply", ".obj", ".vtk")


def mark(path: Path, space: str) -> None:
    """Into a file that meshio has written."""
    data, text, suffix = path.read_bytes(), f"SPACE={space.upper()}".encode(), path.suffix.lower()
    first, second, rest = data.split(b"\n", 2) if data.count(b"\n") > 1 else (data, b"", b"")
    if suffix == ".stl" and not data.startswith(b"solid"):
        path.write_bytes(text.ljust(_STL_HEADER) + data[_STL_HEADER:])
        return
    lines = {
        ".stl": (b"solid " + text, second),
        ".ply": (first, second, b"comment " + text),
        ".obj": (b"# " + text, first, second),
        ".vtk": (first, text),
    }
    path.write_bytes(b"\n".join([*lines[suffix], rest]))
