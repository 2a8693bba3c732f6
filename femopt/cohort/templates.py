"""A command with columns in braces, filled in from a row."""

from __future__ import annotations

import os
import re
import shlex
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from femopt.cohort.rows import Row
from femopt.runtime.errors import InputError

_PLACEHOLDER = re.compile(r"\{([^{}]*)\}")
_FLAG = re.compile(r"-(?![\d.]+$).*", re.DOTALL)
_DECIMAL_COMMA = re.compile(r"-?\d+,\d+(e[+-]?\d+)?", re.IGNORECASE)


class Values(NamedTuple):
    """What a flag takes: `most` words, or any number, which may be real numbers."""

    most: int | None = None
    are_real: bool = False


def columns_in(template: str | None) -> set[str]:
    """Those that a table must have for it."""
    named = {column.strip().casefold() for column in _PLACEHOLDER.findall(template or "{command}")}
    return named - {"case"}


def split(template: str | None) -> list[str]:
    if not template:
        raise InputError("there is no command; give `--command`, or a column of that name")
    # A column's name may have spaces.
    glued = _PLACEHOLDER.sub(lambda match: match[0].replace(" ", "\0"), template)
    try:
        words = [word.replace("\0", " ") for word in shlex.split(glued)]
    except ValueError as error:
        raise InputError(f"the command cannot be split into words ({error})") from error
    return words[1:] if words[:1] == ["femopt"] else words


def filled(words: list[str], row: Row, flags: Mapping[str, Values]) -> Iterator[str]:
    """A cell stays one word whatever it holds.

    An empty cell is left out, and so is a flag that has no other values.
    """
    groups: list[list[str]] = []
    for word in words:
        most = flags.get(groups[-1][0], Values(0)).most if groups else 0
        if not groups or _FLAG.fullmatch(word) or (most is not None and len(groups[-1]) > most):
            groups.append([])
        groups[-1].append(word)
    for first, *values in groups:
        takes = flags.get(first.partition("=")[0], Values())
        # In a list, a comma may also separate.
        decimal = takes.are_real and (takes.most == 1 or row.has_decimal_commas)
        texts = [text for word in values if (text := _word(word, row, decimal)) is not None]
        if (texts or not values) and (text := _word(first, row, decimal)) is not None:
            yield from (text, *texts)


def _word(word: str, row: Row, decimal: bool) -> str | None:
    for column in _PLACEHOLDER.findall(word):
        if row.cell(column) is None:
            raise InputError(f"{{{column}}} is none of the columns {', '.join(row.cells)}")
        if not row.cell(column):
            if word == f"{{{column}}}":
                return None
            raise InputError(f"its {column} is empty, but {word} needs it")

    def cell(placeholder: re.Match[str]) -> str:
        text = row.cell(placeholder[1]) or ""
        return text.replace(",", ".") if decimal and _DECIMAL_COMMA.fullmatch(text) else text

    text = _PLACEHOLDER.sub(cell, word)
    if _FLAG.fullmatch(text) and not _FLAG.fullmatch(word):
        if not os.path.lexists(text):
            raise InputError(f"{text!r} would be read as a flag; only the command has those")
        return f"./{text}"
    return str(Path.home() / text[2:]) if text.startswith("~/") else text
