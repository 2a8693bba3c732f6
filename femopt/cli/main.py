"""The entry point: logging, errors and exit status, on any number of ranks."""

from __future__ import annotations

import logging
import os
import sys
import traceback
from collections.abc import Sequence

from femopt import parallel
from femopt.cli.commands import build_parser
from femopt.errors import FemoptError, InputError
from femopt.progress import log


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()


def main(argv: Sequence[str] | None = None) -> int:
    # Ranks are the unit of parallel work; threads inside them only get in each other's way.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    # PETSc reads the process's arguments when it starts, and would take ours for its own.
    argv, sys.argv = sys.argv[1:] if argv is None else argv, sys.argv[:1]
    try:
        arguments = build_parser().parse_args(argv)
        _show_progress(quiet=getattr(arguments, "quiet", False))
        if trust := getattr(arguments, "trust", None):
            from femopt.imaging.formats import trusted_geometry

            trusted_geometry.set(trust)
        return arguments.run(arguments) or 0
    except (FemoptError, OSError) as error:
        if parallel.is_root():
            print(f"femopt: {error}", file=sys.stderr, flush=True)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("femopt: interrupted", file=sys.stderr)
        return _end_all_ranks()
    except Exception:
        traceback.print_exc()
        return _end_all_ranks()


def _show_progress(quiet: bool) -> None:
    handler = logging.StreamHandler() if parallel.is_root() else logging.NullHandler()
    handler.setFormatter(_Formatter())
    log.handlers = [handler]
    log.propagate = False
    log.setLevel(logging.WARNING if quiet else logging.INFO)


def _end_all_ranks() -> int:
    """The other ranks may be waiting for this one."""
    if parallel.size() > 1:
        parallel.world().Abort(1)
    return 1
