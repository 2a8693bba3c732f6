"""How results, images, meshes and progress appear in a notebook."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterable
from importlib import import_module
from typing import Any


class Displayed:
    """The pictures are drawn by `report/notebook.py`, which is imported when one is wanted."""

    def plot(self) -> Any:
        """Draw it.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it, and its `savefig` writes it to a file.
        """
        return import_module("femopt.report.notebook").plot(self)

    def _repr_html_(self) -> str:
        return import_module("femopt.report.notebook").html(self)


def shortened(items: Iterable[object], most: int = 6) -> str:
    words = list(map(str, items))
    return ", ".join(words[:most] + ["..."] * (len(words) > most))


class _ProgressLine(logging.Handler):
    """One line that rewrites itself. Warnings and notes stay above it."""

    width = 0

    def emit(self, record: logging.LogRecord) -> None:
        # The user has set up logging, which then shows what it is told to.
        if logging.getLogger().handlers:
            return
        is_warning = record.levelno >= logging.WARNING
        text = "warning: " * is_warning + record.getMessage().strip()
        stays = is_warning or hasattr(record, "lasting")
        print("\r" + text.ljust(self.width), end="\n" if stays else "", flush=True)
        self.width = 0 if stays else len(text)


def show_progress_in_notebook(log: logging.Logger) -> None:
    if "ipykernel" in sys.modules and not (
        log.handlers or log.level or logging.getLogger().handlers
    ):
        log.addHandler(_ProgressLine())
        log.setLevel(logging.INFO)
