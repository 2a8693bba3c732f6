"""Progress as a bar on a terminal, and as lines in a log."""

from __future__ import annotations

import logging
import os
import signal
import stat
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any, TextIO

from femopt.runtime import parallel
from femopt.runtime.progress import Stage, log

_LAUNCHERS = ("mpiexec", "mpirun", "orterun", "prterun")


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()


class Bar(logging.Handler):
    """One line with the stage and the time elapsed. Warnings and notes stay above it."""

    def __init__(self, terminal: TextIO, verbose: bool) -> None:
        super().__init__()
        self.terminal, self.verbose = terminal, verbose
        self.display: Any = None

    def emit(self, record: logging.LogRecord) -> None:
        if stage := getattr(record, "stage", None):
            self._show(stage)
        elif self.display and (step := getattr(record, "step", None)):
            self.display.update(self.task, step=f"step {step}")
        least = logging.INFO if self.verbose or hasattr(record, "lasting") else logging.WARNING
        if record.levelno < least:
            return
        if self.display:
            self.display.console.out(self.format(record), highlight=False)
        else:
            print(self.format(record), file=self.terminal, flush=True)

    def end(self) -> None:
        if self.display:
            self.display.stop()
        self.display = None

    def _show(self, stage: Stage) -> None:
        if self.display is None:
            self.display = _display(self.terminal)
            self.task = self.display.add_task(stage.title, step="")
            self.display.start()
            # A rank that is killed could not bring the cursor back.
            self.display.console.show_cursor()
        (task,) = self.display.tasks
        # `update` can neither take a total away nor keep the clock going after a full bar.
        task.total, task.completed = stage.total, stage.done
        is_new = stage.title != task.description
        task.description, task.fields["step"] = stage.title, ""
        if is_new:
            self.display.refresh()


def _display(terminal: TextIO) -> Any:
    from rich import progress
    from rich.console import Console

    width = os.get_terminal_size(terminal.fileno()).columns or 80
    return progress.Progress(
        progress.TimeElapsedColumn(),
        progress.BarColumn(20),
        progress.TextColumn("{task.description}", markup=False),
        progress.TextColumn("{task.fields[step]}", style="dim"),
        console=Console(file=terminal, width=width),
        refresh_per_second=4,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )


def show_progress(quiet: bool, verbose: bool) -> None:
    terminal = _terminal() if parallel.is_root() and not quiet else None
    handler = Bar(terminal, verbose) if terminal else logging.StreamHandler()
    handler.setFormatter(_Formatter())
    log.handlers = [handler if parallel.is_root() else logging.NullHandler()]
    log.propagate = False
    log.setLevel(logging.WARNING if quiet else logging.DEBUG if terminal else logging.INFO)


def end_progress() -> None:
    for handler in log.handlers:
        if isinstance(handler, Bar):
            handler.end()


def say(text: str) -> None:
    """Print a result once, and clear of the bar."""
    end_progress()
    if not parallel.is_root():
        return
    # A reader such as `head` may have gone, which PETSc's handler would take for a crash.
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    try:
        print(text, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _terminal() -> TextIO | None:
    """The one on which this process's messages end up, if they do."""
    if os.environ.get("TERM") in ("dumb", "unknown"):
        return None
    if sys.stderr.isatty():
        return sys.stderr
    # mpiexec passes a rank's messages on through a pipe.
    parent = Path("/proc", str(os.getppid()))
    with suppress(OSError):
        if (
            stat.S_ISFIFO(os.fstat(2).st_mode)
            and (parent / "comm").read_text().startswith(_LAUNCHERS)
            and str(device := (parent / "fd/2").readlink()).startswith(("/dev/pts/", "/dev/tty"))
        ):
            return os.fdopen(os.open(device, os.O_WRONLY | os.O_NOCTTY), "w", errors="replace")
    return None
