"""A table of cases, as programs and spreadsheets write it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Set
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path

from femopt.io.images import FilePath, existing_file
from femopt.io.tables import decoded, from_header
from femopt.runtime.errors import InputError

_LONGEST_NAME = 60


@dataclass(frozen=True)
class Row:
    """`name` is safe as a file's; `cells` are as the table has them."""

    name: str
    cells: dict[str, str]
    has_decimal_commas: bool = field(default=False, compare=False)

    def cell(self, column: str) -> str | None:
        found = {key.casefold(): text for key, text in self.cells.items()}
        return ({"case": self.name} | found).get(column.strip().casefold())


def read_rows(source: FilePath, wanted: Set[str] = frozenset()) -> list[Row]:
    """The header is the first line with the `wanted` columns; a title may stand above it."""
    path = existing_file(source)
    delimiter, lines = from_header(
        path, decoded(path), lambda cells: wanted <= {*map(str.casefold, cells)}
    )
    if len(lines) < 2:
        raise InputError(f"{path}: needs a line of column names, and then a line for each case")
    header, table = lines[0][1], []
    if twice := _repeated([name for name in header if name]):
        raise InputError(f"{path}: has two columns named {twice}")
    for number, cells in lines[1:]:
        if any(cells[len(header) :]):
            raise InputError(
                f"{path}: line {number} has more values than the header; quote those with commas"
            )
        if cells != header:
            table.append({k: text for k, text in zip_longest(header, cells, fillvalue="") if k})
    named = zip(_names(path, table), table, strict=True)
    return [Row(name, cells, delimiter == ";") for name, cells in named]


def _names(path: Path, table: list[dict[str, str]]) -> list[str]:
    """From the column `case`, or else the first whose values all differ, or else by number."""
    if not table:
        raise InputError(f"{path}: holds no cases")
    columns = {key.casefold(): [_as_name(row[key]) for row in table] for key in table[0]}
    if names := columns.get("case"):
        if not all(names):
            raise InputError(f"{path}: case number {names.index('') + 1} has no name")
        if twice := _repeated(names):
            raise InputError(f"{path}: two cases would be named {twice}")
        return names
    columns.pop("command", None)
    distinct = (names for names in columns.values() if all(names) and not _repeated(names))
    return next(distinct, [str(number) for number in range(1, len(table) + 1)])


def _as_name(text: str) -> str:
    return re.sub(r"[^\w. +-]", "_", text)[-_LONGEST_NAME:].strip("._ -")


def _repeated(names: list[str]) -> str | None:
    """Some file systems do not tell capitals apart."""
    counts = Counter(name.casefold() for name in names)
    return next((name for name in names if counts[name.casefold()] > 1), None)
