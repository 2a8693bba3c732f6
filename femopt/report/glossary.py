"""A summary's figures in plain words, each with its unit and how to read it."""

from __future__ import annotations

import functools
import math
import re
import tomllib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_PROBLEMS = ("register", "cardiac", "tumor")
# A table of their own has these, for each region or plan.
_IN_TABLES = {"tumor score": ("dice_", "coverage_"), "tumor forecast": ("total_",)}


class Term(NamedTuple):
    name: str
    unit: str = ""
    guide: str = ""

    def told(self, value: Any, is_slice: bool = False) -> str:
        """A value with its unit."""
        if self.unit == "%":
            return _written(value, scale=100, sign="%")
        return f"{_written(value)} {'cm²' if is_slice and self.unit == 'ml' else self.unit}".strip()


class Fact(NamedTuple):
    name: str
    value: str
    guide: str


class _Range(NamedTuple):
    low: float
    high: float


@functools.cache
def terms(scope: str) -> dict[str, Term]:
    """Those of one table of `glossary.toml`."""
    return {key: Term(*words) for key, words in _glossary().get(scope, {}).items()}


def terms_for(keys: Collection[str]) -> dict[str, Term]:
    """Those of all problems, with the meaning that they have in the one that these keys are of."""
    each = [terms(problem) | terms(f"{problem}-more") for problem in _PROBLEMS]
    each.sort(key=lambda known: len(known.keys() & keys))
    return {key: term for known in each for key, term in known.items()}


def main_facts(summary: dict[str, Any]) -> list[Fact]:
    """What most readers want."""
    problem, figures = summary["command"].split()[0], _figures(summary)
    main = {key: value for key, value in figures.items() if key in terms(problem)}
    facts = _facts(main, problem, summary)
    if problem == "register" and "affine" in figures:
        facts += _facts(_parts_of(figures["affine"]), "affine", summary)
    return facts


def further_facts(summary: dict[str, Any]) -> list[Fact]:
    """All other figures, with the evidence for the verdict."""
    problem = summary["command"].split()[0]
    shown = {*terms(problem), "affine"}
    rest = {key: value for key, value in _figures(summary).items() if key not in shown}
    return _facts(rest, f"{problem}-more", summary)


def facts_of(section: str, summary: dict[str, Any]) -> list[Fact]:
    return _facts(summary.get(section, {}), section, summary)


def written_unit(unit: str) -> str:
    """A summary's unit of volume, as it is printed."""
    return unit.replace("cm2", "cm²")


def number(value: float) -> str:
    """Three digits, or all before the point."""
    if abs(value) >= 100 or isinstance(value, int):
        return f"{value:,.0f}"
    return f"{round(value, 9) + 0.0:.3g}"


@functools.cache
def _glossary() -> dict[str, dict[str, list[str]]]:
    return tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))


def _figures(summary: dict[str, Any]) -> dict[str, Any]:
    sections = (summary.get(name, {}) for name in ("quality", "parameters", "evidence"))
    hidden = _IN_TABLES.get(summary["command"], ())
    return {k: v for part in sections for k, v in part.items() if not k.startswith(hidden)}


def _facts(figures: dict[str, Any], scope: str, summary: dict[str, Any]) -> list[Fact]:
    is_slice = summary["quality"].get("unit") == "cm2"
    return [
        Fact(term.name, term.told(_as_range(key, value), is_slice), term.guide)
        for key, term, value in _named(figures, terms(scope))
        if key not in ("unit", "history") and value is not None
    ]


def _as_range(key: str, value: Any) -> Any:
    is_pair = isinstance(value, list | tuple) and len(value) == 2
    return _Range(*value) if is_pair and key.endswith("_range") else value


def _named(figures: dict[str, Any], known: dict[str, Term]) -> Iterator[tuple[str, Term, Any]]:
    """In the glossary's order. A key that it lacks, such as a user's own, comes last as it is."""
    yield from ((key, term, figures[key]) for key, term in known.items() if key in figures)
    for key in (key for key in figures if key not in known):
        stem = re.sub(r"\d.*", "", key)
        term = known.get(stem, Term(key.replace("_", " ").capitalize()))
        yield key, term._replace(name=term.name.replace("{number}", key[len(stem) :])), figures[key]


def _parts_of(affine: list[list[float]]) -> dict[str, Any]:
    """By the polar decomposition."""
    matrix = np.array(affine)
    left, scales, right = np.linalg.svd(matrix[:-1, :-1])
    cosine = (np.trace(left @ right) - (len(scales) - 2)) / 2
    return {
        "turn": round(math.degrees(math.acos(np.clip(cosine, -1, 1))), 1),
        "scale_range": [scales.min(), scales.max()],
        "shift": round(float(np.linalg.norm(matrix[:-1, -1])), 1),
    }


def _written(value: Any, scale: float = 1, sign: str = "") -> str:
    if isinstance(value, _Range):
        return " to ".join(dict.fromkeys(_written(end, scale, sign) for end in value))
    if isinstance(value, list | tuple):
        parts = [_written(item, scale, sign) for item in value]
        is_nested = any(isinstance(item, list | tuple) for item in value)
        return ", ".join(f"({part})" if is_nested else part for part in parts) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, int | float):
        return str(value)
    return number(round(value * scale, 2) if sign else value) + sign
