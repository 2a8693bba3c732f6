"""Point lists in tables, as programs and spreadsheets write them, and in Slicer's markups."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from femopt.imaging.files import FilePath, existing_file
from femopt.imaging.formats.headers import millimeters_in
from femopt.imaging.formats.tables import Line, decoded, number, split_lines, write_rows
from femopt.imaging.spaces import settled, signs
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.progress import note, warn

POINT_SUFFIXES = (".csv", ".tsv", ".txt", ".fcsv", ".json")
_AXIS = re.compile(r"([xyzraslp])[\s_]*[(\[]?([cmuµμ]?m)?[)\]]?", re.IGNORECASE)
_LEAD = re.compile(r"#+\s*(columns\s*=\s*)?", re.IGNORECASE)
_SYSTEM = re.compile(r"^#.*CoordinateSystem\s*=\s*(\w+)", re.IGNORECASE | re.MULTILINE)
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_SYSTEMS = {"0": "ras", "ras": "ras", "1": "lps", "lps": "lps"}


@dataclass(frozen=True, eq=False)
class PointList:
    """World (RAS) millimeters. `write` puts other points into a file that is else the same.

    `stated` is the file's own coordinate system, if it tells.
    """

    points: Array
    write: Callable[[Array, Path], None]
    stated: str | None


def read_points(source: FilePath, dim: int, space: str | None = None) -> PointList:
    """Read the columns x, y and z, a table of bare coordinates, or markups."""
    path = existing_file(source)
    text = decoded(path)
    if path.suffix.lower() == ".json":
        return _markups(path, text, space)
    for delimiter in ",;\t| ":
        lines = split_lines(path, text, delimiter)
        for place, (_, header) in enumerate(lines):
            # A mark that stands alone before the names is no column.
            if header[0] == "#" and len(header) > len(lines[-1][1]) > 1 and delimiter.isspace():
                header = [f"# {header[1]}", *header[2:]]
            if found := _coordinates(header, dim):
                above = [cells for _, cells in lines[:place] if cells[0].startswith("#")]
                table = _Table(path, [*above, header], found[0], delimiter)
                stated = found[1] or _stated(path, text) or _guessed(path, header, space)
                return table.read(lines[place + 1 :], stated, space)
        above = [cells for _, cells in lines if cells[0].startswith("#")]
        lines = [line for line in lines if not line[1][0].startswith("#")]
        widths = {len(cells) for _, cells in lines}
        if widths in ({dim}, {3}) and None not in map(number, lines[0][1]):
            table = _Table(path, [*above, []], list(range(*widths)), delimiter)
            return table.read(lines, _stated(path, text), space)
    raise InputError(
        f"{path}: needs columns named {', '.join('xyz'[:dim])}, or {dim} numbers in each row"
    )


def _coordinates(header: list[str], dim: int) -> tuple[list[int], str | None] | None:
    """Their columns, and the system if their names tell it, as in Slicer's tables."""
    names = [(match := _axis(cell)) and match[1].lower() for cell in header]
    for wanted in ("xyz" if dim == 3 or "z" in names else "xy", "ras", "lps"):
        if all(names.count(axis) == 1 for axis in wanted):
            return [names.index(axis) for axis in wanted], _SYSTEMS.get(wanted)
    return None


def _axis(cell: str) -> re.Match[str] | None:
    return _AXIS.fullmatch(_LEAD.sub("", cell))


def _stated(path: Path, text: str) -> str | None:
    if not (match := _SYSTEM.search(text)):
        return None
    if match[1].lower() not in _SYSTEMS:
        raise InputError(f"{path}: its coordinate system {match[1]} is neither RAS nor LPS")
    return _SYSTEMS[match[1].lower()]


def _guessed(path: Path, header: list[str], given: str | None) -> str | None:
    if given or header[:4] != ["x", "y", "z", "t"]:
        return None
    warn(f"{path}: has the columns of ANTs, so it is taken as LPS; if not, give `--space ras`")
    return "lps"


@dataclass(frozen=True)
class _Table:
    """The last of the `head`'s rows has the columns' names, if there are any."""

    path: Path
    head: list[list[str]]
    columns: list[int]
    delimiter: str

    def read(self, lines: list[Line], stated: str | None, given: str | None) -> PointList:
        space = settled(self.path, stated, given)
        *comments, header = self.head
        head = [[" ".join(cells)] if self.delimiter == " " else cells for cells in comments]
        head += [header] if header else []
        lines = [line for line in lines if not self._is_remark(line[1])]
        units = [(match := _axis(cell)) and match[2] for cell in self._of(header)]
        below = [cell.strip("()[]'-") for cell in self._of(lines[0][1] if lines else [])]
        # A row of empty cells is a point that is missing.
        if lines and any(self._of(lines[0][1])) and all(millimeters_in(c or "mm") for c in below):
            head.append(lines.pop(0)[1])
            units = [own or above for own, above in zip(below, units, strict=True)]
        if not lines:
            raise InputError(f"{self.path}: holds no points")
        lines = self._without_totals(lines)
        factors = signs(space, len(units)) * [millimeters_in(unit or "mm") for unit in units]
        digits = 4 + max(int(np.log10(np.abs(factors).max())), 0)

        def write(points: Array, path: Path) -> None:
            _require_kind(self.path, path)
            rows = [list(cells) for _, cells in lines]
            for cells, point in zip(rows, points / factors, strict=True):
                for column, x in zip(self.columns, point, strict=True):
                    cells[column] = f"{x:.{digits}f}"
            write_rows(path, [*head, *rows])

        return PointList(np.array([self._point(*line) for line in lines]) * factors, write, stated)

    def _without_totals(self, lines: list[Line]) -> list[Line]:
        """A spreadsheet's last rows may sum up the others. Their names and values both say so."""
        first = next((n for n, (_, row) in enumerate(lines) if any(map(_TOTAL.fullmatch, row))), 0)
        if first < 2:
            return lines
        points, totals = (
            np.array([self._point(*line) for line in part], float)
            for part in (lines[:first], lines[first:])
        )
        sums = np.stack([points.sum(axis=0), points.mean(axis=0)])
        if not np.isclose(totals[:, None], sums, atol=0.051).all(axis=2).any(axis=1).all():
            return lines
        note(f"{self.path}: line {lines[first][0]} sums up the points, and is left out")
        return lines[:first]

    def _is_remark(self, cells: list[str]) -> bool:
        return cells == self.head[-1] or cells[0] == "#" or cells[0].startswith("# ")

    def _of(self, cells: list[str]) -> list[str]:
        return [cells[column] if column < len(cells) else "" for column in self.columns]

    def _point(self, line: int, cells: list[str]) -> list[float | None]:
        header = self.head[-1]
        # Slicer appends values that its header does not name.
        if header and any(cells[len(header) :]) and "=" not in header[0]:
            raise InputError(
                f"{self.path}: line {line} has more values than the header; are commas also "
                "decimal marks?"
            )
        for cell in self._of(cells):
            if number(cell) is None:
                raise InputError(f"{self.path}: line {line}: {cell!r} is not a coordinate")
        return [*map(number, self._of(cells))]


def _markups(path: Path, text: str, space: str | None) -> PointList:
    placed, factors = [], []
    try:
        document = json.loads(text)
        for markup in document["markups"]:
            system = settled(path, _SYSTEMS[markup.get("coordinateSystem", "LPS").lower()], space)
            unit = markup.get("coordinateUnits", "mm")
            size = millimeters_in(unit if isinstance(unit, str) else unit[0])
            own = [point for point in markup.get("controlPoints", ()) if point.get("position")]
            placed += own
            factors += [signs(system, 3) * size] * len(own)
        points = np.array([point["position"] for point in placed], float) * factors
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: is not a markups file of Slicer") from error
    if not len(points):
        raise InputError(f"{path}: holds no points")

    def write(moved: Array, target: Path) -> None:
        _require_kind(path, target)
        for point, position in zip(placed, (moved / factors).round(7).tolist(), strict=True):
            point["position"] = position
        target.write_text(json.dumps(document, indent=4, ensure_ascii=False), encoding="utf-8")

    return PointList(points, write, system)


def _require_kind(source: Path, target: Path) -> None:
    own, wanted = source.suffix.lower(), target.suffix.lower()
    if own != wanted and (own == ".json" or wanted in (".json", ".fcsv")):
        raise InputError(
            f"{target.name}: points keep their format, so end it as {source.name} does"
        )
