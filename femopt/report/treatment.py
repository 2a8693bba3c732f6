"""Figures of treatment plans, and of rates that vary in space."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from femopt.imaging.image import Image
from femopt.report.densities import maps, planes_of
from femopt.report.figures import Section, color_scale, drawn_rows, panels
from femopt.report.glossary import written_unit
from femopt.report.text import plans_in_words
from femopt.results.result import Result

_VISIBLE = 0.2
_RATES = {"growth": "growth rate, 1/day", "diffusion": "white matter's diffusivity, mm²/day"}


def plan_sections(result: Result, anatomy: Image) -> Iterator[Section]:
    images, options = result.images, result.summary["options"]
    caption = (
        "The integral of the density under each plan, with 90% intervals that take the model as "
        "right. Marks along the bottom are the days of doses."
    )
    yield "Tumor burden", caption, partial(_burden, result)
    caption = (
        "The visible volume is where the density exceeds "
        f"{options['edema_threshold']:g}. In parentheses are the 90% intervals."
    )
    yield "Plans", caption, plans_in_words(result)
    outline = [(images["start"], options["edema_threshold"], "cyan")]
    for day in options["days"]:
        plans = result.summary["plans"].items()
        rows = {_plain(plan): images[f"forecast_{part}_day{day:g}"] for plan, part in plans}
        caption = "The density under each plan, with the tumor of the last scan in cyan."
        yield f"Day {day:g}", caption, partial(maps, anatomy, rows, outline, images["start"])


def rate_sections(result: Result, anatomy: Image) -> Iterator[Section]:
    is_used = result.summary["parameters"].get("varying")
    for name in (name for name in _RATES if f"{name}_map" in result.images):
        caption = "The scans inform it only where the front has passed; the last one is in cyan."
        if not is_used:
            caption += " The scans do not support it, so the fit and its forecasts do not use it."
        yield (
            f"Varying {name}",
            caption,
            partial(_field, result, anatomy, f"{name}_map", _RATES[name]),
        )
        caption = "It is low where the scans inform the rate."
        drawing = partial(
            _field, result, anatomy, f"{name}_uncertainty", "standard deviation of its logarithm"
        )
        yield f"Uncertainty of that {name}", caption, drawing


def _field(result: Result, anatomy: Image, name: str, meaning: str) -> Any:
    field, density = result.images[name], result.images["density"]
    planes, inside = planes_of(anatomy, density), field.array[field.array > 0]

    def draw(panel: Any, number: int) -> Any:
        plane = planes[number]
        values = np.ma.masked_less(plane.values(field), inside.min() * 0.999)
        shown = plane.show(panel, values, cmap="viridis", vmin=inside.min(), vmax=inside.max())
        plane.outline(panel, plane.values(density), _VISIBLE, "cyan")
        return shown

    figure, shown = drawn_rows([plane.title for plane in planes], {"": draw}, flat_height=4.2)
    color_scale(figure, shown, label=meaning)
    return figure


def _burden(result: Result) -> Any:
    figure, ((panel,),) = panels(1, 1)
    lines = []
    for n, (plan, treatment) in enumerate(result.context["plans"].items()):
        rows = [row for row in result.tables["burden"] if row["plan"] == plan]
        days, totals = ([row[key] for row in rows] for key in ("day", "total"))
        lines += panel.plot(days, totals, color=f"C{n}")
        if "total_low_5" in rows[0]:
            ends = ([row[f"total_{end}"] for row in rows] for end in ("low_5", "high_95"))
            panel.fill_between(days, *ends, color=f"C{n}", alpha=0.2, linewidth=0)
        doses = sorted({dose.day for dose in treatment.doses if dose.day < days[-1]})
        place = panel.get_xaxis_transform()
        panel.plot(doses, [0.03 * n] * len(doses), "|", color=f"C{n}", transform=place)
    panel.legend(lines, [*map(_plain, result.context["plans"])])
    unit = written_unit(result.summary["quality"]["unit"])
    panel.set(xlabel="day", ylabel=f"tumor burden, {unit}", ylim=(0, None))
    return figure


def _plain(name: str) -> str:
    """Matplotlib would read what stands between dollar signs as mathematics."""
    return name.replace("$", r"\$")
