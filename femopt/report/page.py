"""The self-contained HTML report: the verdict and a picture, then figures, then details."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from femopt.report import markup
from femopt.report.glossary import facts_of, further_facts, main_facts
from femopt.report.markup import element
from femopt.report.text import as_text
from femopt.results.result import Result
from femopt.runtime import parallel
from femopt.runtime.wording import flag

_NOTICE = "femopt is research software, not a medical device. Do not base clinical decisions on it."
_TITLES = {
    "register": "Registration",
    "tumor simulate": "Simulated tumor",
    "tumor invert": "Fitted tumor",
    "tumor score": "A forecast against a later scan",
    "cardiac": "Tracked heart",
    "batch": "Cohort",
}
_SUBJECTS = ("fixed", "moving", "segmentation", "density", "cine", "later", "cases")
_MEANINGS = {
    "good": "femopt's checks found no sign of failure. Still look at the pictures.",
    "doubtful": "Do not use this before you have looked into the following.",
}
_FOLDED = {
    "resolution": "Mesh and time step",
    "convergence": "Optimizer",
    "seconds": "Time",
    "memory_of_a_rank": "Memory",
}


def render(result: Result) -> str:
    """All ranks call this, and they share the figures out."""
    summary, drawn = result.summary, list[str]()
    if result.context:
        # Each command draws in the module that bears its first word.
        sections = import_module(f"femopt.report.{summary['command'].split()[0]}").sections
        drawn = parallel.shared_out([partial(markup.section, *part) for part in sections(result)])
    title = _TITLES.get(summary["command"], f"femopt {summary['command']}")
    style = Path(__file__).with_name("style.css").read_text(encoding="utf-8")
    parts = [
        f'<!doctype html><html lang="en"><meta charset="utf-8">{element("title", title)}',
        f'<meta name="viewport" content="width=device-width"><style>{style}</style>',
        element("h1", title),
        *_opening(summary),
        *drawn[:1],
        *_figures(summary),
        *drawn[1:],
        *_details(summary),
        element("footer", _NOTICE),
    ]
    return "\n".join(parts) + "</html>\n"


def _opening(summary: dict[str, Any]) -> Iterator[str]:
    given = summary["inputs"]
    if named := [f"{name}: {as_text(given[name])}" for name in _SUBJECTS if name in given]:
        yield element("p", " · ".join(named), "subject")
    if verdict := summary.get("verdict"):
        words = element("strong", f"Verdict: {verdict}") + _MEANINGS.get(verdict, "")
        yield f'<p class="verdict{" good" * (verdict == "good")}">{words}</p>'
    yield from (element("p", doubt, "warning") for doubt in summary.get("doubts", ()))


def _figures(summary: dict[str, Any]) -> Iterator[str]:
    if facts := main_facts(summary):
        yield element("h2", "Result") + markup.facts(facts)
    if facts := facts_of("errors", summary):
        yield element("h2", "Errors against the truth") + markup.facts(facts)
    if others := [text for text in summary["warnings"] if text not in summary.get("doubts", ())]:
        yield element("h2", "Keep in mind")
        yield from (element("p", text, "warning") for text in others)


def _details(summary: dict[str, Any]) -> Iterator[str]:
    yield element("h2", "Details")
    yield markup.facts(further_facts(summary))
    if affine := summary.get("parameters", {}).get("affine"):
        axes = "xyz"[: len(affine) - 1]
        columns = ["", *(f"times {axis}" for axis in axes), "plus, mm"]
        rows = [
            dict(zip(columns, [f"new {axis}", *(round(x, 4) + 0.0 for x in row)], strict=True))
            for axis, row in zip(axes, affine, strict=False)
        ]
        yield markup.folded("The affine's matrix", markup.table(rows))
    for name, heading in _FOLDED.items():
        if facts := facts_of(name, summary):
            yield markup.folded(heading, markup.facts(facts))
    flags = {flag(name): value for name, value in summary["options"].items()}
    for heading, values in (("Inputs", summary["inputs"]), ("Options", flags)):
        if any(map(as_text, values.values())):
            yield markup.folded(heading, markup.pairs(values))
    yield markup.folded("Versions", markup.pairs(summary["versions"]))
