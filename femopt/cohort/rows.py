"""A table of cases, and the command that each row fills in."""

from __future__ import annotations

import csv
import io
import re
import shlex
from collections import Counter
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

from femopt.imaging.files import FilePath, existing_file
from femopt.imaging.formats.point_lists import decoded
from femopt.runtime.errors import InputError

_PLACEHOLDER = re.compile(r"\{([^{}]*)\}")
_FLAG = re.compile(r"-(?![\d.]+$).*", re.DOTALL)
_STATED_DELIMITER = re.compile(r'\A"?sep=(.)"?\s*\n', re.IGNORECASE)
_LONGEST_NAME = 60


@dataclass(frozen=True)
class Row:
    """`name` is safe as a file's; `cells` are as the table has them."""

    name: str
    cells: dict[str, str]

    def cell(self, column: str) -> str | None:
        found = {key.casefold(): text for key, text in self.cells.items()}
        return ({"case": self.name} | found).get(column.strip().casefold())

    def words(self, template: str | None) -> list[str]:
        """The command is split first, so a cell stays one word whatever it holds.

        An empty cell is left out, and so is a flag that has no other values.
        """
        groups: list[list[str]] = [[]]
        for word in _split(self.cell("command") or template):
            groups += [[]] if _FLAG.fullmatch(word) else []
            groups[-1].append(word)
        words = []
        for group in groups:
            filled = [text for text in map(self._filled, group) if text is not None]
            if len(filled) == len(group) or len(filled) > 1 or group is groups[0]:
                words += filled
        return words

    def _filled(self, word: str) -> str | None:
        for column in _PLACEHOLDER.findall(word):
            if self.cell(column) is None:
                raise InputError(f"{{{column}}} is none of the columns {', '.join(self.cells)}")
            if not self.cell(column):
                if word == f"{{{column}}}":
                    return None
                raise InputError(f"its {column} is empty, but {word} needs it")
        filled = _PLACEHOLDER.sub(lambda match: self.cell(match[1]) or "", word)
        if _FLAG.fullmatch(filled) and not _FLAG.fullmatch(word):
            if not Path(filled).exists():
                raise InputError(f"{filled!r} would be read as a flag; only the command has those")
            return f"./{filled}"
        return filled


def read_rows(source: FilePath) -> list[Row]:
    path = existing_file(source)
    lines = _lines(path)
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
    return [Row(name, cells) for name, cells in zip(_names(path, table), table, strict=True)]


def _lines(path: Path) -> list[tuple[int, list[str]]]:
    text = decoded(path)
    delimiters = "\t,;"
    if stated := _STATED_DELIMITER.match(text):
        text, delimiters = "\n" + text[stated.end() :], stated[1]

    def split(delimiter: str) -> list[tuple[int, list[str]]]:
        stream = io.StringIO(text, newline="")
        reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
        lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        return [(n, cells) for n, cells in lines if any(cells) and not cells[0].startswith("# ")]

    try:
        tables = [split(delimiter) for delimiter in delimiters]
    except csv.Error as error:
        raise InputError(f"{path}: is not a CSV file ({error})") from error
    return max(tables, key=lambda lines: len(lines[0][1]) if lines else 0)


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


def _split(template: str | None) -> list[str]:
    if not template:
        raise InputError("there is no command; give `--command`, or a column of that name")
    # A column's name may have spaces.
    glued = _PLACEHOLDER.sub(lambda match: match[0].replace(" ", "\0"), template)
    try:
        words = [word.replace("\0", " ") for word in shlex.split(glued)]
    except ValueError as error:
        raise InputError(f"the command cannot be split into words ({error})") from error
    return words[1:] if words[:1] == ["femopt"] else words
