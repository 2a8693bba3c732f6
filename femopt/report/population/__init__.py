"""Figures of templates, fused labels, corrected series and morphometry."""

from __future__ import annotations

from collections.abc import Iterator
from importlib import import_module

from femopt.report.figures import Section
from femopt.results.result import Result

COMMANDS = {
    "template": "groups",
    "morphometry": "groups",
    "fuse": "labels",
    "overlap": "labels",
    "motion": "series",
}


def sections(result: Result) -> Iterator[Section]:
    command = result.summary["command"]
    return getattr(import_module(f"{__name__}.{COMMANDS[command]}"), command)(result)
