"""Text tables, whose cells stay text."""

from __future__ import annotations

import codecs
import csv
import io
import math
import re
from collections.abc import Callable, Iterable
from itertools import dropwhile
from pathlib import Path

from femopt.runtime.errors import InputError

Line = tuple[int, list[str]]
"""Its number in the file, and its cells."""

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_STATED_DELIMITER = re.compile(r'\A"?sep=(.)"?\s*\n', re.IGNORECASE)
# A line of its own, unless an open quote swallows it.
_END = "\x04"


def decoded(path: Path, fallback: str = "") -> str:
    """A `fallback` encoding suits a table in which a misread letter can do no harm."""
    data = path.read_bytes()
    try:
        return data.decode(
            "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
        )
    except UnicodeDecodeError as error:
        if fallback:
            return data.decode(fallback, "replace")
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line} is not UTF-8; save the file as CSV UTF-8") from error


def split_lines(path: Path, text: str, delimiter: str) -> list[Line]:
    """Those that are not empty."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path}: is not a CSV file ({error})") from error
    if delimiter == " ":
        lines = [(place, cells[:-1] if cells[-1:] == [""] else cells) for place, cells in lines]
    return [line for line in lines if any(line[1])]


def from_header(
    path: Path, text: str, is_header: Callable[[list[str]], bool], delimiters: str = "\t,;"
) -> tuple[str, list[Line]]:
    """The delimiter that gives the header the most columns, and the lines from the header on.

    A title may stand above the header. If no line is a header, all are returned.
    """
    if stated := _STATED_DELIMITER.match(text):
        text, delimiters = "\n" + text[stated.end() :], stated[1]

    def split(delimiter: str) -> list[Line]:
        filled = split_lines(path, f"{text}\n{_END}", delimiter)
        lines = [*dropwhile(lambda line: line[1][0].startswith("# "), filled)]
        return lines[next((n for n, (_, cells) in enumerate(lines) if is_header(cells)), 0) :]

    def merit(delimiter: str) -> tuple[bool, int]:
        header = tables[delimiter][0][1] if tables[delimiter] else []
        found = is_header(header)
        # Spaces also stand within a column's name, so they are the last resort.
        return found, 0 if delimiter == " " else len(header)

    tables = {delimiter: split(delimiter) for delimiter in delimiters}
    delimiter = max(tables, key=merit)
    *lines, (_, last) = tables[delimiter] or [(0, [])]
    if last != [_END]:
        after = lines[-1][0] if lines else 0
        raise InputError(f"{path}: a quotation mark after line {after} is never closed")
    return delimiter, lines


def write_rows(path: Path, rows: Iterable[Iterable[str]]) -> None:
    """As UTF-8 with commas."""
    with path.open("w", newline="", encoding="utf-8") as stream:
        csv.writer(stream).writerows(map(inert, cells) for cells in rows)


def inert(text: str) -> str:
    """Text that a spreadsheet would run as a formula gets the apostrophe that keeps it text."""
    return f"'{text}" if text.startswith(tuple("=+-@\t\r")) and number(text) is None else text


def number(text: str) -> float | None:
    """A comma is a decimal mark: coordinates in millimeters do not come in thousands."""
    text = text.replace("−", "-").replace(",", ".")
    return float(text) if _NUMBER.fullmatch(text) and math.isfinite(float(text)) else None
