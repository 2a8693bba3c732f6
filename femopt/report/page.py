"""The self-contained HTML report, from the Jinja templates in `templates/`."""

from __future__ import annotations

import base64
import io
from functools import cache, partial
from importlib import import_module
from typing import Any

import jinja2

from femopt.report import glossary, population
from femopt.report.figures import Link, Section, Wipe, convergence
from femopt.report.text import as_text
from femopt.results.result import Result
from femopt.runtime import parallel
from femopt.runtime.wording import flag

_TABLES = {
    "estimates": "Given the noise, each number has a standard deviation and a 90% interval.",
    "correlations": "Near 1 or -1, the data can hardly tell two numbers apart.",
    "weights": "The weights of the regularization that were tried.",
}


def render(result: Result) -> str:
    """All ranks call this, and they divide the figures among them."""
    summary, parts = result.summary, []
    if result.context:
        # Each command draws in the module that bears its first word.
        word = summary["command"].split()[0]
        module = "population" if word in population.COMMANDS else word
        parts = import_module(f"femopt.report.{module}").sections(result)
    elif result.controls:
        parts = [
            (name.capitalize(), _TABLES.get(name, ""), rows) for name, rows in result.tables.items()
        ]
        parts.append(convergence(summary))
    affine = _affine_rows(summary.get("parameters", {}).get("affine") or [])
    flags = {flag(name): value for name, value in summary["options"].items()}
    return filled("page.html", parts, summary=summary, affine=affine, flags=flags)


def template(name: str) -> jinja2.Template:
    return _templates().get_template(name)


def filled(name: str, /, parts: list[Section], **values: Any) -> str:
    section = template("section.html").render
    jobs = [partial(section, heading=a, caption=b, content=c) for a, b, c in parts]
    return template(name).render(sections=parallel.map_over_ranks(jobs), **values)


@cache
def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("femopt.report")
    made = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    made.filters.update(text=as_text, data_url=_data_url)
    made.tests.update(link=lambda x: isinstance(x, Link), wipe=lambda x: isinstance(x, Wipe))
    made.globals.update(
        main_facts=glossary.main_facts,
        further_facts=glossary.further_facts,
        facts_of=glossary.facts_of,
    )
    return made


def _affine_rows(affine: list[list[float]]) -> list[dict[str, Any]]:
    axes = "xyz"[: len(affine) - 1]
    columns = ["", *(f"times {axis}" for axis in axes), "plus, mm"]
    return [
        dict(zip(columns, [f"new {axis}", *(round(x, 4) + 0.0 for x in row)], strict=True))
        for axis, row in zip(axes, affine, strict=False)
    ]


def _data_url(figure: Any) -> str:
    """Of a Matplotlib figure, or of the bytes of an animated GIF."""
    kind, data = "gif", figure
    if not isinstance(figure, bytes):
        stream = io.BytesIO()
        figure.savefig(stream, format="png", dpi=100, pil_kwargs={"compress_level": 2})
        kind, data = "png", stream.getvalue()
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
