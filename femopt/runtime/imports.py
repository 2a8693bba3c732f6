"""Quicker imports of large libraries, in a command's own process."""

from __future__ import annotations

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from femopt.runtime.wording import on_command_line


@contextmanager
def without(package: str) -> Iterator[None]:
    """Libraries that are imported inside do not find an optional package. Later imports do."""
    if not on_command_line.get() or package in sys.modules:
        yield
        return
    sys.modules[package] = None  # type: ignore[assignment]
    try:
        yield
    finally:
        del sys.modules[package]


@contextmanager
def frozen_imports() -> Iterator[None]:
    """Hide the objects that an import makes from the collector.

    Scanning them again and again slows a short run, and delays freeing the functions of a solve.
    """
    if not on_command_line.get() or gc.get_freeze_count():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        # Importing leaves cycles that hold the callers' frames, and so all their arrays.
        gc.collect()
        gc.freeze()
        gc.enable()
