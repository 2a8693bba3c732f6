"""Progress messages, through the `femopt` logger, and the time that each stage takes."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from femopt.runtime.wording import worded

log = logging.getLogger("femopt")
_warnings: list[str] = []
_unheard = ContextVar("unheard", default=False)
_first_of_run = ContextVar("first_of_run", default=0)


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
