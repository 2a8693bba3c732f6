"""The self-contained HTML report."""

from __future__ import annotations

import base64
import io
from functools import partial
from html import escape
from importlib import import_module
from typing import Any, NamedTuple
from urllib.parse import quote

from femopt.results.result import Result
from femopt.runtime import parallel

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2330; max-width: 62rem; margin: 2rem auto;
       padding: 0 1rem }
h2 { margin-top: 2rem; border-bottom: 1px solid #d5dae3 }
img { max-width: 100% }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15rem 1.2rem .15rem 0; text-align: left; vertical-align: top }
th { font-weight: 500; color: #566074 }
.scroll { overflow-x: auto }
.warning { background: #fff1d6; border-left: 4px solid #d98a00; padding: .5rem 1rem }
footer { margin-top: 2rem; color: #566074 }
"""
_NOTICE = "femopt is research software, not a medical device. Do not base clinical decisions on it."
_LEADING = ("quality", "parameters", "errors")
_TRAILING = ("evidence", "convergence", "resolution", "seconds", "inputs", "options", "versions")


class Link(NamedTuple):
    """A table's cell that leads to a file, by its path from the report."""

    text: str
    path: str


def render(result: Result) -> str:
    """All ranks call this, and they share the figures out."""
    summary = result.summary
    title = f"femopt {summary['command']}"
    # Each command draws in the module that bears its first word.
    sections = import_module(f"femopt.report.{summary['command'].split()[0]}").sections
    parts = [f"<h1>{escape(title)}</h1>"]
    if verdict := summary.get("verdict"):
        parts.append(f"<p><strong>Verdict: {escape(verdict)}</strong></p>")
    warnings = dict.fromkeys([*summary.get("doubts", ()), *summary["warnings"]])
    parts += [f'<p class="warning">{escape(warning)}</p>' for warning in warnings]
    parts += [_facts(name, summary[name]) for name in _LEADING if summary.get(name)]
    if result.context:
        parts += parallel.shared_out([partial(_section, *section) for section in sections(result)])
    parts += [_facts(name, summary[name]) for name in _TRAILING if summary.get(name)]
    return (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>'
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style>\n'
        + "\n".join(parts)
        + f"\n<footer>{_NOTICE}</footer></html>\n"
    )


def as_text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(as_text, value))
    if isinstance(value, dict):
        return "; ".join(f"{key} {as_text(item)}" for key, item in value.items())
    return f"{value:.4g}" if isinstance(value, float) else "" if value is None else str(value)


def as_columns(rows: list[dict[str, Any]]) -> str:
    """A table for the terminal."""
    lines = [[name.replace("_", " ") for name in rows[0]]]
    lines += [[as_text(value) for value in row.values()] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _section(heading: str, caption: str, content: Any) -> str:
    body = _table(content) if isinstance(content, list) else _picture(content(), heading)
    return f"<h2>{escape(heading)}</h2><p>{escape(caption)}</p>{body}"


def _facts(heading: str, facts: dict[str, Any]) -> str:
    rows = "".join(
        f"<tr><th>{escape(name.replace('_', ' '))}</th><td>{escape(as_text(value))}</td></tr>"
        for name, value in facts.items()
        if name != "history" and as_text(value)
    )
    return f"<h2>{heading.capitalize()}</h2><table>{rows}</table>"


def _table(rows: list[dict[str, Any]]) -> str:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    head = "".join(f"<th>{escape(column.replace('_', ' '))}</th>" for column in columns)
    body = "".join(
        "<tr>" + "".join(f"<td>{_cell(row.get(c))}</td>" for c in columns) + "</tr>" for row in rows
    )
    return f'<div class="scroll"><table><tr>{head}</tr>{body}</table></div>'


def _cell(value: Any) -> str:
    if isinstance(value, Link):
        return f'<a href="{quote(value.path)}">{escape(value.text)}</a>'
    return escape(as_text(value))


def _picture(figure: Any, description: str) -> str:
    """A Matplotlib figure, or the bytes of an animated GIF."""
    kind, data = "gif", figure
    if not isinstance(figure, bytes):
        stream = io.BytesIO()
        figure.savefig(stream, format="png", dpi=100, pil_kwargs={"compress_level": 2})
        kind, data = "png", stream.getvalue()
    encoded = base64.b64encode(data).decode()
    return f'<img alt="{escape(description)}" src="data:image/{kind};base64,{encoded}">'
