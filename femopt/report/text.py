"""A result as text for the terminal."""

from __future__ import annotations

import shutil
import textwrap
from typing import Any

from femopt.report.glossary import Fact, Term, facts_of, main_facts, number, written_unit
from femopt.results.result import Result

_LEAST_GUIDE, _LONGEST_VALUE = 24, 22


def summarized(summary: dict[str, Any]) -> str:
    """The verdict with its doubts, and the main figures."""
    lines = []
    if verdict := summary.get("verdict"):
        lines += [f"Verdict: {verdict}", *(f"  {doubt}" for doubt in summary["doubts"])]
    groups = {
        "Result": main_facts(summary),
        "Errors against the truth": facts_of("errors", summary),
    }
    every = [fact for facts in groups.values() for fact in facts]
    for heading, facts in groups.items():
        if facts:
            lines += [heading, *(_line(fact, every) for fact in facts)]
    return "\n".join(lines)


def _line(fact: Fact, every: list[Fact]) -> str:
    names = max(len(other.name) for other in every)
    values = min(max(len(other.value) for other in every), _LONGEST_VALUE)
    start, indent = f"  {fact.name:{names}}  {fact.value:{values}}  ", " " * (names + values + 6)
    room = max(shutil.get_terminal_size((200, 0)).columns - len(indent), _LEAST_GUIDE)
    if len(start) > len(indent):
        start = f"{start.rstrip()}\n{indent}"
    return (start + f"\n{indent}".join(textwrap.wrap(fact.guide, room))).rstrip()


def scores_in_words(result: Result) -> list[dict[str, Any]]:
    is_slice = result.summary["quality"]["unit"] == "cm2"
    return [
        {"Region": row["region"], "Size": Term("", "ml").told(row["volume"], is_slice)}
        | {
            "Overlap (Dice)": number(row["dice"]),
            "Core covered": Term("", "%").told(row["coverage"]),
        }
        for row in result.tables["scores"]
    ]


def plans_in_words(result: Result) -> list[dict[str, Any]]:
    def told(row: dict[str, Any], key: str, scale: float = 1.0) -> str:
        ends = [
            number(scale * row[end]) for end in (f"{key}_low_5", f"{key}_high_95") if end in row
        ]
        return number(scale * row[key]) + f" ({' to '.join(ends)})" * bool(ends)

    unit = written_unit(result.summary["quality"]["unit"])
    return [
        {
            "Plan": row["plan"],
            "Day": f"{row['day']:g}",
            f"Burden, {unit}": told(row, "total"),
            "Percent of untreated": told(row, "ratio", 100),
            f"Visible volume, {unit}": told(row, "volume"),
        }
        for row in result.tables["plans"]
    ]


def as_text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(as_text, value))
    if isinstance(value, dict):
        return "; ".join(f"{key} {as_text(item)}" for key, item in value.items())
    return f"{value:.4g}" if isinstance(value, float) else "" if value is None else str(value)


def as_columns(rows: list[dict[str, Any]]) -> str:
    """A table for the terminal."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [[name.replace("_", " ") for name in names]]
    lines += [[as_text(row.get(name)) for name in names] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
