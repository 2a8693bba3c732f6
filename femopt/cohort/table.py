"""The cohort's table of verdicts and figures."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from femopt.cohort.cases import Case, Outcome
from femopt.results.result import Result
from femopt.results.run import Run
from femopt.results.storage import read_summary
from femopt.runtime.errors import InputError
from femopt.runtime.files import REPORT

_OWN_COLUMNS = ("case", "verdict", "reason", "warnings", "seconds", "result")
_MOST_NAMED, _LONGEST_LIST = 20, 3


def tabulated(
    cases: Sequence[Case], outcomes: dict[str, Outcome], folder: Path, run: Run
) -> Result:
    found = [_findings(case, outcomes[case.row.name], folder) for case in cases]
    figures = list(dict.fromkeys(key for row in found for key in row if key not in _OWN_COLUMNS))
    taken = {*_OWN_COLUMNS, *figures}
    renames = any(case.row.cell("case") != case.row.name for case in cases)
    rows = []
    for case, row in zip(cases, found, strict=True):
        given = {
            f"given_{column}" if column in taken else column: text
            for column, text in case.row.cells.items()
            if column.casefold() != "case" or renames
        }
        rows.append({column: row.get(column) for column in _OWN_COLUMNS} | given | row)
    counts = Counter(row["verdict"] for row in rows)
    run.judge([_naming(rows, verdict) for verdict in ("failed", "doubtful") if counts[verdict]])
    quality = {"cases": len(rows)} | {key: counts[key] for key in ("good", "doubtful", "failed")}
    quality["done_before"] = sum(outcome.skipped for outcome in outcomes.values())
    pages = {case.row.name: _page(case, row, folder) for case, row in zip(cases, rows, strict=True)}
    context = {"pages": pages, "figures": figures}
    return Result(run.summary(quality), tables={"table": rows}, context=context)


def _findings(case: Case, outcome: Outcome, folder: Path) -> dict[str, Any]:
    row = {"case": case.row.name, "verdict": "done", "seconds": outcome.seconds}
    if outcome.failure or case.command is None:
        return row | {"verdict": "failed", "reason": outcome.failure}
    row["result"] = os.path.relpath(case.command.output, folder)
    if not case.command.writes_folder:
        return row
    try:
        summary = read_summary(case.command.output)
    except InputError as error:
        return row | {"verdict": "failed", "reason": f"{error}; remove it"}
    doubts = summary.get("doubts", [])
    row |= {
        "verdict": summary.get("verdict", "done"),
        "reason": " | ".join(doubts),
        "warnings": " | ".join(text for text in summary["warnings"] if text not in doubts),
    }
    for section in ("quality", "parameters"):
        for name, value in _flattened(summary.get(section, {})):
            row[f"{section}_{name}" if name in row else name] = value
    return row


def _flattened(facts: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Matrices and long lists stay in the cases' own summaries."""
    for name, value in facts.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}_")
        elif not isinstance(value, list):
            yield prefix + name, value
        elif len(value) <= _LONGEST_LIST and not any(isinstance(x, list | dict) for x in value):
            yield from ((f"{prefix}{name}_{n}", item) for n, item in enumerate(value, 1))


def _naming(rows: list[dict[str, Any]], verdict: str) -> str:
    names = [row["case"] for row in rows if row["verdict"] == verdict]
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return f"{len(names)} of {len(rows)} {verdict}: {', '.join(names[:_MOST_NAMED])}{more}"


def _page(case: Case, row: dict[str, Any], folder: Path) -> str | None:
    """What tells most about a case, from the cohort's folder."""
    if row["verdict"] != "failed" and case.command and case.command.writes_folder:
        return str(Path(row["result"], REPORT))
    return os.path.relpath(case.log, folder) if row["seconds"] is not None else None
