"""Progress messages, through the `femopt` logger, and the time that each stage takes."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, TypeVar

from femopt.runtime.display import show_progress_in_notebook
from femopt.runtime.wording import worded

T = TypeVar("T")

log = logging.getLogger("femopt")
show_progress_in_notebook(log)
_warnings: list[str] = []
_unheard = ContextVar("unheard", default=False)
_first_of_run = ContextVar("first_of_run", default=0)


class Stage(NamedTuple):
    """What a run is doing, and how many of its parts are done if they can be counted."""

    title: str
    done: int = 0
    total: int | None = None


def begin(title: str, done: int = 0, total: int | None = None, line: str = "") -> None:
    """Start a stage. A terminal's bar shows the title, and a log that or a fuller `line`."""
    log.info(line or title, extra={"stage": Stage(title, done, total)})


def show(title: str, done: int = 0, total: int | None = None) -> None:
    """Move a terminal's bar, without a line in a log."""
    log.debug(title, extra={"stage": Stage(title, done, total)})


def counted(items: Collection[T], title: str) -> Iterator[T]:
    """A stage whose parts are too many or too short for a log's lines."""
    begin(title, 0, len(items))
    for done, item in enumerate(items, 1):
        yield item
        show(title, done, len(items))


def note(message: str) -> None:
    """Say what was assumed. Unlike a step's line, this stays on a terminal."""
    log.info(message, extra={"lasting": True})


def warn(message: str, once: bool = False) -> None:
    """Show a warning now, or only `once` in a run, and keep it for that run's summary."""
    message = worded(message)
    if not _unheard.get() and not (once and message in _warnings[_first_of_run.get() :]):
        log.warning(message)
        _warnings.append(message)


@contextmanager
def without_warnings() -> Iterator[None]:
    """For a command within another, whose warnings would name flags that the user cannot give."""
    token = _unheard.set(True)
    try:
        yield
    finally:
        _unheard.reset(token)


@contextmanager
def silenced() -> Iterator[None]:
    """For solves within a larger one, whose stages and steps would flood the log."""

    def is_warning(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.WARNING

    log.addFilter(is_warning)
    try:
        yield
    finally:
        log.removeFilter(is_warning)


def warnings_from_now() -> Callable[[], list[str]]:
    """A function that gives the warnings since this call, each once."""
    first = len(_warnings)
    _first_of_run.set(first)
    return lambda: list(dict.fromkeys(_warnings[first:]))


class Stopwatch:
    """Adds up wall time by stage."""

    def __init__(self) -> None:
        self._started = time.perf_counter()
        self._stages: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self._stages[name] = self._stages.get(name, 0.0) + time.perf_counter() - started

    def seconds(self) -> dict[str, float]:
        stages = {**self._stages, "total": time.perf_counter() - self._started}
        return {name: round(seconds, 3) for name, seconds in stages.items()}
