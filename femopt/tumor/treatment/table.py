"""A treatment's table, as people and spreadsheets write it."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from itertools import zip_longest
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from femopt.imaging.image import Image
from femopt.imaging.masks import marked
from femopt.io.images import FilePath, existing_file, from_foreign, is_foreign, read_scalar
from femopt.io.tables import decoded, from_header, number
from femopt.runtime.errors import InputError
from femopt.runtime.files import TrustedPath
from femopt.runtime.progress import note, warn
from femopt.tumor.treatment.schedule import KINDS, Dose, Treatment

TreatmentSource = FilePath | Sequence[Mapping[str, Any]]
"""A table's file, or its rows."""

_Row = tuple[str, dict[str, Any]]
"""Where it stands, and its cells by column. The column `unit` comes from the dose's heading."""

_HEADING = re.compile(r"(day|kind|dose|map)s?(?:[\s_]*[(\[/_ ](?:in )?\s*([^()\[\]]*?)[)\]]?)?:?")
_WITH_UNIT = re.compile(r"(.*?[\d.,])\s*([^\d\s.,].*)")
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")
_TOTAL = re.compile(r"(grand )?(totals?|sum):?")
_SPREADSHEET_ERROR = re.compile(r"#+|#[A-Z][A-Z/0]+[!?]?")
_BLANK = ("", "-", "–", "—", "na", "n/a", "nan", "none", "null")
_DAYS = {"": 1.0, "d": 1.0, "day": 1.0, "days": 1.0}
_UNITS = {"radiation": {"": 1.0, "gy": 1.0, "cgy": 0.01}, "resection": {"": 1.0, "%": 0.01}}
# A plan's hottest voxel gets between these multiples of the prescribed dose.
_HOTTEST, _MOST_RELATIVE = (0.9, 1.3), 2.0


def read_treatment(source: TreatmentSource | None) -> Treatment:
    if source is None:
        return Treatment()
    is_file = isinstance(source, str | PathLike)
    rows = list(_in_file(source) if is_file else _in_memory(source))  # type: ignore[arg-type]
    doses = [_dose(*row) for row in rows]
    drugs = (row for row, dose in zip(rows, doses, strict=True) if dose.kind == "drug")
    _require_one_unit(list(drugs))

    users: dict[tuple[Any, str], list[int]] = {}
    for n, (_, cells) in enumerate(rows):
        if not _is_blank(given := cells.get("map")):
            key = given if isinstance(given, str | PathLike) else id(given)
            users.setdefault((key, doses[n].kind), []).append(n)
    for numbers in users.values():
        place, cells = rows[numbers[0]]
        image = _read_map(place, cells["map"], source if is_file else None)
        image = _relative(place, image, [doses[n] for n in numbers])
        for n in numbers:
            doses[n] = doses[n]._replace(map=image)
    return Treatment(tuple(sorted(doses, key=lambda dose: dose.day)))


def described(source: TreatmentSource | None) -> FilePath | None:
    """For a summary's inputs."""
    return source if source is None or isinstance(source, str | PathLike) else "in memory"


def _in_file(source: FilePath) -> Iterator[_Row]:
    path = existing_file(source)
    if path.read_bytes().startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: is a spreadsheet's own file; save it as CSV")

    def is_header(cells: list[str]) -> bool:
        return {"day", "kind", "dose"} <= {_heading(cell)[0] for cell in cells}

    delimiter, lines = from_header(path, decoded(path, "cp1252"), is_header, "\t,;| ")
    if not lines or not is_header(header := lines[0][1]):
        raise InputError(f"{path}: needs a line that names the columns day, kind and dose")
    for line, cells in lines[1:]:
        first, place = next(filter(None, cells)), f"{path}, line {line}"
        is_rule = not "".join(cells).strip("-:=`")
        is_comment = first[0] == "#" and not (
            _SPREADSHEET_ERROR.fullmatch(first) and any(cells[1:])
        )
        if cells == header or is_rule or is_comment or _TOTAL.fullmatch(first.casefold()):
            continue
        if any(cells[len(header) :]):
            raise InputError(f"{place}: has more values than the header; quote those with commas")
        row = _by_column(place, [*zip_longest(header, cells[: len(header)], fillvalue="")])
        if delimiter != ";" and _THOUSANDS.fullmatch(text := _split(row["dose"])[0]):
            raise InputError(f"{place}: the comma in the dose {text} is ambiguous; leave it out")
        yield place, row


def _in_memory(rows: Any) -> Iterator[_Row]:
    if not isinstance(rows, list | tuple) or not all(isinstance(row, Mapping) for row in rows):
        raise InputError("a treatment must be a path, or a list with a dict for each dose")
    for n, row in enumerate(rows, 1):
        yield (place := f"treatment, row {n}"), _by_column(place, [*row.items()])


def _heading(text: str) -> tuple[str, str]:
    """A column's name and any unit; neither for a column that is not needed."""
    match = _HEADING.fullmatch(" ".join(str(text).casefold().split()).lstrip("# "))
    return (match[1], match[2] or "") if match else ("", "")


def _by_column(place: str, cells: Sequence[tuple[str, Any]]) -> dict[str, Any]:
    headed = [(*_heading(text), cell) for text, cell in cells]
    row: dict[str, Any] = {}
    for wanted in ("day", "kind", "dose", "map"):
        found = [(unit, cell) for name, unit, cell in headed if name == wanted]
        # Beside `day`, a column such as `day of week` is a remark.
        found = [pair for pair in found if not pair[0]] or found
        if len(found) > 1:
            raise InputError(f"{place}: has {len(found)} columns for the {wanted}")
        unit, row[wanted] = found[0] if found else ("", "")
        if wanted == "dose":
            row["unit"] = unit
    return row


def _dose(place: str, cells: dict[str, Any]) -> Dose:
    kind = unicodedata.normalize("NFKC", str(cells["kind"])).strip(" .").casefold()
    if kind not in KINDS:
        raise InputError(
            f"{place}: the kind must be radiation, drug or resection, not {cells['kind']!r}"
        )
    day = _quantity(place, "day", cells["day"], _DAYS)
    if kind == "resection" and _is_blank(cells["dose"]):
        return Dose(day, kind, 1.0, None, place)
    units = _UNITS.get(kind)
    if units:
        stated = (units[word] for word in re.findall(r"[a-z%]+", cells["unit"]) if word in units)
        units = units | {"": next(stated, 1.0)}
    amount = _quantity(place, "dose", cells["dose"], units)
    if amount < 0:
        raise InputError(f"{place}: the dose must not be negative, but is {cells['dose']}")
    if kind == "resection" and amount > 1:
        raise InputError(
            f"{place}: a resection's dose is the fraction of the cells removed, such as 0.9 or "
            f"90%, not {cells['dose']}"
        )
    if kind == "resection" and not amount:
        warn(f"{place}: a resection with the dose 0 is taken as a complete one, as if it had none")
    return Dose(day, kind, amount or float(kind == "resection"), None, place)


def _split(cell: Any) -> tuple[str, str]:
    """The number and the unit."""
    text = str(cell).strip()
    match = _WITH_UNIT.fullmatch(text) if number(text) is None else None
    return (match[1], match[2].casefold()) if match else (text, "")


def _quantity(place: str, column: str, cell: Any, units: dict[str, float] | None) -> float:
    """Without `units`, any will do."""
    text, unit = _split(cell)
    value = number(text)
    is_unit = unit in units if units else unit[:1].isalpha() or not unit
    if value is None or not is_unit:
        raise InputError(f"{place}: the {column} must be a number, not {cell!r}")
    return value * (units[unit] if units else 1)


def _require_one_unit(drugs: list[_Row]) -> None:
    places = {unit: place for place, cells in drugs if (unit := _split(cells["dose"])[1])}
    if len(places) > 1:
        raise InputError(
            f"{[*places.values()][-1]}: give the drug in one unit, not in {' and '.join(places)}"
        )


def _is_blank(cell: Any) -> bool:
    if isinstance(cell, str):
        return cell.strip().casefold() in _BLANK
    return cell is None or (isinstance(cell, float) and math.isnan(cell))


def _read_map(place: str, given: Any, table: Any) -> Image:
    """A relative path starts from the table's folder, or else from the working one."""
    if table is not None:
        names = (Path(name).expanduser() for name in (given, given.replace("\\", "/")))
        paths = [folder / name for name in names for folder in (Path(table).parent, Path())]
        given = next((path for path in paths if path.exists()), paths[0])
        if isinstance(table, TrustedPath):
            given = TrustedPath.of(str(given), table.trust)
    try:
        return read_scalar(from_foreign(given) if is_foreign(given) else given)
    except InputError as error:
        raise InputError(f"{place}: {error}") from error


def _relative(place: str, image: Image, doses: list[Dose]) -> Image:
    """A cavity as 0 and 1. A dose map may also be in percent, or in the unit of its doses."""
    values = image.array.astype(np.float32)
    peak, amounts = float(values.max()), [dose.amount for dose in doses]
    if doses[0].kind == "resection":
        return image.with_array(marked(values, peak).astype(np.float32))
    if values.min() < -0.05 * max(peak, 0):
        raise InputError(f"{place}: the map {image.name} has negative doses")
    scales = {"the sum of its doses": sum(amounts), "one dose": max(amounts), "100%": 100.0}
    scales = {k: v for k, v in scales.items() if _HOTTEST[0] * v <= peak <= _HOTTEST[1] * v}
    scale = peak if np.isin(values, (0, peak)).all() and peak > _MOST_RELATIVE else 1.0
    if peak > 1.5 and scales:
        meaning, scale = next(iter(scales.items()))
        note(f"{image.name}: is taken relative to {meaning}, which is {scale:g} in it")
    elif peak > _MOST_RELATIVE * scale:
        raise InputError(
            f"{place}: the map {image.name} reaches {peak:g}; divide it by the prescribed dose"
        )
    return image.with_array(values.clip(0) / np.float32(scale))
