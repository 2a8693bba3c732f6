"""Tables and pictures as HTML. All text is escaped here."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any, NamedTuple
from urllib.parse import quote

from femopt.report.glossary import Fact
from femopt.report.text import as_text


class Link(NamedTuple):
    """A table's cell that leads to a file, by its path from the report."""

    text: str
    path: str


class Wipe(NamedTuple):
    """Two figures by their names, each a row of so many equal panels, for a slider to part."""

    figures: dict[str, Any]
    panels: int


def element(tag: str, text: str, kind: str = "") -> str:
    opening = f'<{tag} class="{escape(kind)}">' if kind else f"<{tag}>"
    return f"{opening}{escape(text)}</{tag}>"


def section(heading: str, caption: str, content: Any) -> str:
    """`content` is a table's rows, or a function that draws a figure, a `Wipe` or a GIF."""
    if isinstance(content, list):
        body = table(content)
    else:
        drawn = content()
        body = _slider(drawn) if isinstance(drawn, Wipe) else _picture(drawn, heading)
    return element("h2", heading) + element("p", caption) + body


def facts(listed: Sequence[Fact]) -> str:
    return _rows(
        element("th", name) + element("td", value, "value") + element("td", guide, "guide")
        for name, value, guide in listed
    )


def pairs(values: dict[str, Any]) -> str:
    texts = {name: as_text(value) for name, value in values.items()}
    return _rows(element("th", name) + element("td", text) for name, text in texts.items() if text)


def table(rows: list[dict[str, Any]]) -> str:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    head = "".join(element("th", column.replace("_", " ")) for column in columns)
    return _rows([head, *("".join(_cell(row.get(column)) for column in columns) for row in rows)])


def folded(heading: str, body: str) -> str:
    return f"<details>{element('summary', heading)}{body}</details>"


def _rows(rows: Iterable[str]) -> str:
    return f'<div class="scroll"><table>{"".join(f"<tr>{row}</tr>" for row in rows)}</table></div>'


def _cell(value: Any) -> str:
    if isinstance(value, Link):
        return f'<td><a href="{quote(value.path)}">{escape(value.text)}</a></td>'
    return element("td", as_text(value))


def _slider(wipe: Wipe) -> str:
    left, right = map(escape, wipe.figures)
    pictures = "".join(_picture(figure, name) for name, figure in wipe.figures.items())
    moved = "this.closest('.wipe').style.setProperty('--at', this.value + '%')"
    return (
        f'<div class="wipe" style="--panel: calc(100% / {wipe.panels})">'
        f'<div class="both">{pictures}<div class="edge"></div></div><label>◂ {left}'
        f'<input type="range" autocomplete="off" oninput="{moved}">{right} ▸</label></div>'
    )


def _picture(figure: Any, description: str) -> str:
    """A Matplotlib figure, or the bytes of an animated GIF."""
    kind, data = "gif", figure
    if not isinstance(figure, bytes):
        stream = io.BytesIO()
        figure.savefig(stream, format="png", dpi=100, pil_kwargs={"compress_level": 2})
        kind, data = "png", stream.getvalue()
    encoded = base64.b64encode(data).decode()
    return f'<img alt="{escape(description)}" src="data:image/{kind};base64,{encoded}">'
