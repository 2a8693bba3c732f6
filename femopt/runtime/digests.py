"""Checksums of inputs, by their content, so that a file may move."""

from __future__ import annotations

import hashlib
import re
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

_PAIR = re.compile(r"(.*)\.(?:hdr|img)(?:\.gz)?", re.IGNORECASE)
# Where a header of text may name a data file. NRRD and MetaImage can list one a line.
_LINE = re.compile(r"^(?:data ?file:|ElementDataFile *=)?\s*(.+?)\s*$", re.MULTILINE)
_DATA_NAMES = {".nhdr": _LINE, ".mhd": _LINE, ".xdmf": re.compile(r">\s*([^<>:]+):/")}
_NUMBERED = re.compile(r"(\S*)%\d*d(\S*) .*")


def digest(source: Any, deep: bool = True, without: Path | None = None) -> str:
    """Of a file with its data files, a folder, an image, a mesh, an array, or a list of those.

    If `deep`, a folder includes its subfolders, but for what lies in `without`.
    """
    checksum = hashlib.sha256()
    for item in flattened(source):
        if isinstance(item, str | PathLike):
            for file in (
                _inside(Path(item), deep, without) if Path(item).is_dir() else _parts(Path(item))
            ):
                # The reader will say what is wrong with a file that does not open.
                with suppress(OSError, ValueError), file.open("rb") as stream:
                    while chunk := stream.read(2**24):
                        checksum.update(chunk)
        elif isinstance(item, np.ndarray | int | float):
            checksum.update(np.ascontiguousarray(item).tobytes())
        else:
            # Of an earlier result, the warp is what counts.
            item = getattr(item, "images", {}).get("warp", item)
            for name in ("array", "affine", "points", "cells"):
                checksum.update(np.ascontiguousarray(getattr(item, name, 0)).tobytes())
    return checksum.hexdigest()


def flattened(source: Any) -> list[Any]:
    if not isinstance(source, list | tuple):
        return [source]
    return [item for part in source for item in flattened(part)]


def _inside(folder: Path, deep: bool, without: Path | None) -> list[Path]:
    nested = sorted(folder.glob("*/**/*")) if deep else []
    if without:
        nested = [file for file in nested if not file.resolve().is_relative_to(without.resolve())]
    return [*sorted(folder.iterdir()), *nested]


def _parts(path: Path) -> list[Path]:
    if not path.is_file():
        return []
    if pair := _PAIR.fullmatch(path.name):
        beside = (_PAIR.fullmatch(file.name) for file in sorted(path.parent.iterdir()))
        return [path.with_name(other[0]) for other in beside if other and other[1] == pair[1]]
    parts = [path]
    if pattern := _DATA_NAMES.get(path.suffix.lower()):
        for name in dict.fromkeys(pattern.findall(path.read_text("utf-8", "surrogateescape"))):
            if numbered := _NUMBERED.fullmatch(name):
                files = path.parent / f"{numbered[1]}[0-9]*{numbered[2]}"
                parts += sorted(files.parent.glob(files.name))
            else:
                parts.append(path.parent / name)
    return parts
