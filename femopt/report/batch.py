"""The report of a cohort, which leads with the cases that need a look."""

from __future__ import annotations

from collections.abc import Iterator
from statistics import median
from typing import Any

from femopt.report.figures import Section
from femopt.report.page import Link
from femopt.results.result import Result


def sections(result: Result) -> Iterator[Section]:
    rows, pages = result.tables["table"], result.context["pages"]

    def case(row: dict[str, Any]) -> Link | str:
        return Link(row["case"], pages[row["case"]]) if pages[row["case"]] else row["case"]

    for verdict, heading, caption in (
        ("doubtful", "Doubtful cases", "Each name leads to the case's own report."),
        ("failed", "Failed cases", "A name leads to the log, if the case ran in this call."),
    ):
        if chosen := [row for row in rows if row["verdict"] == verdict]:
            yield heading, caption, [{"case": case(r), "reason": r["reason"]} for r in chosen]
    spreads = []
    for name in result.context["figures"]:
        numbers = [row for row in rows if type(row.get(name)) in (int, float)]
        numbers.sort(key=lambda row: row[name])
        if numbers and numbers[0][name] < numbers[-1][name]:
            spreads.append(
                {"figure": name.replace("_", " "), "median": median(r[name] for r in numbers)}
                | {"least": numbers[0][name], "least_in": case(numbers[0])}
                | {"greatest": numbers[-1][name], "greatest_in": case(numbers[-1])}
            )
    if spreads:
        yield "Figures", "Over the cases that ended, doubtful ones included.", spreads
    shown = ("verdict", "seconds", "warnings")
    listed = [{"case": case(row)} | {name: row[name] for name in shown} for row in rows]
    yield "All cases", "table.csv has each one's figures.", listed
