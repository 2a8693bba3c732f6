"""A mesh as a file holds it, Slicer's mark of RAS or LPS, and femopt's comment with the names."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from femopt.runtime.arrays import Array

_MARK = re.compile(rb"SPACE=(RAS|LPS)")
_STL_HEADER = 80
# How a comment at the end of a file starts and ends.
_COMMENTS = dict.fromkeys((".xdmf", ".vtu", ".vtp", ".xml"), ("<!-- ", " -->")) | {
    ".msh": ("$Comments\n", "\n$EndComments"),
    ".inp": ("** ", ""),
    ".obj": ("# ", ""),
    ".mesh": ("# ", ""),
}
_OPENING, _LONGEST_COMMENT = "femopt, in millimeters: ", 2**22

Names = dict[str, dict[str, int]]
"""The tag of each name, under `regions`, `boundaries` and `interfaces`."""


@dataclass(frozen=True, eq=False)
class Stored:
    """`mesh` is meshio's, with all cells and data, in the coordinates of `space` if it is stated.

    Where meshio would lose something, `rewrite` writes the same kind of file with other points.
    A file has `names` if femopt wrote it.
    """

    mesh: Any
    space: str | None = None
    rewrite: Callable[[Array, Path], None] | None = None
    names: Names | None = None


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


def can_comment(path: Path) -> bool:
    return path.suffix.lower() in _COMMENTS


def append_names(path: Path, names: Names) -> None:
    """Few formats have a place for names or a unit, so both go into a last comment."""
    start, end = _COMMENTS[path.suffix.lower()]
    # A comment in XML must not have two hyphens in a row.
    text = json.dumps(names).replace("--", r"\u002d\u002d")
    with path.open("r+b") as stream:
        stream.seek(-1, os.SEEK_END)
        stream.write(b"" if stream.read() == b"\n" else b"\n")
        stream.write(f"{start}{_OPENING}{text}{end}\n".encode())


def appended_names(path: Path) -> Names | None:
    if not can_comment(path):
        return None
    with path.open("rb") as stream:
        stream.seek(max(0, path.stat().st_size - _LONGEST_COMMENT))
        match = re.search(_OPENING.encode() + rb"(\{.*\})", stream.read())
    return json.loads(match[1]) if match else None
