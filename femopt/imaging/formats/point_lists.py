"""Point lists in CSV files, as programs and spreadsheets write them."""

from __future__ import annotations

import codecs
import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from femopt.imaging.files import FilePath, existing_file
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_AXIS = re.compile(r"([xyz])[\s_]*(\(mm\)|\[mm\]|mm)?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class PointList:
    """World (RAS) coordinates, and the table around them, whose other columns are kept."""

    points: Array
    header: list[str]
    rows: list[list[str]]
    columns: list[int]

    def write(self, points: Array, path: Path) -> None:
        """The same table with new coordinates, as UTF-8 with commas and decimal points."""
        with path.open("w", newline="", encoding="utf-8") as stream:
            writer = csv.writer(stream)
            if self.header:
                writer.writerow(map(inert, self.header))
            for row, point in zip(self.rows, points, strict=True):
                moved = dict(zip(self.columns, (f"{x:.4f}" for x in point), strict=True))
                writer.writerow(moved.get(n, inert(cell)) for n, cell in enumerate(row))


def inert(text: str) -> str:
    """Text that a spreadsheet would run as a formula gets the apostrophe that keeps it text."""
    return f"'{text}" if text.startswith(tuple("=+-@\t\r")) and _number(text) is None else text


def read_points(source: FilePath, dim: int) -> PointList:
    """Read the columns x, y and z, or a table of bare coordinates."""
    path = existing_file(source)
    text = decoded(path)
    for delimiter in ",;\t| ":
        reader = csv.reader(
            io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True
        )
        try:
            table = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise InputError(f"{path}: is not a CSV file ({error})") from error
        table = [(line, row) for line, row in table if any(row)]
        for place, (_, header) in enumerate(table):
            names = [
                (match := _AXIS.fullmatch(cell.lstrip("# "))) and match[1].lower()
                for cell in header
            ]
            wanted = "xyz" if dim == 3 or "z" in names else "xy"
            if all(names.count(axis) == 1 for axis in wanted):
                return _parsed(
                    path, header, table[place + 1 :], [names.index(axis) for axis in wanted]
                )
        if (
            table
            and {len(row) for _, row in table} in ({dim}, {3})
            and None not in map(_number, table[0][1])
        ):
            return _parsed(path, [], table, list(range(len(table[0][1]))))
    raise InputError(
        f"{path}: needs columns named {', '.join('xyz'[:dim])}, or {dim} numbers in each row"
    )


def decoded(path: Path) -> str:
    data = path.read_bytes()
    try:
        return data.decode(
            "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
        )
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line} is not UTF-8; save the file as CSV UTF-8") from error


def _parsed(
    path: Path, header: list[str], table: list[tuple[int, list[str]]], columns: list[int]
) -> PointList:
    table = [(line, row) for line, row in table if row != header and not row[0].startswith("# ")]
    points = []
    for line, row in table:
        if header and any(row[len(header) :]):
            raise InputError(
                f"{path}: line {line} has more values than the header; are commas also "
                "decimal marks?"
            )
        cells = [row[column] if column < len(row) else "" for column in columns]
        for cell in cells:
            if _number(cell) is None:
                raise InputError(f"{path}: line {line}: {cell!r} is not a coordinate")
        points.append([_number(cell) for cell in cells])
    if not points:
        raise InputError(f"{path}: holds no points")
    return PointList(np.array(points), header, [row for _, row in table], columns)


def _number(text: str) -> float | None:
    """A comma is a decimal mark: coordinates in millimeters do not come in thousands."""
    text = text.replace("−", "-").replace(",", ".")
    return float(text) if _NUMBER.fullmatch(text) and np.isfinite(float(text)) else None
