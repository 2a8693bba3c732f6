"""A process that runs one command after another, and so imports and loads kernels only once.

It is a rank's child and no part of its MPI job, which would end if any member were killed.
"""

from __future__ import annotations

import contextvars
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import NamedTuple

from femopt.runtime.memory import memory_limit, ranks_on_this_machine, release_memory
from femopt.runtime.wording import flag

Program = Callable[[Sequence[str]], int]

_OF_THE_JOB = ("OMPI_", "ORTE_", "PRTE_", "PMI_", "PMIX_", "HYDRA_", "SLURM_", "_FEMOPT_")
_BAD_INPUT = 2


class Failure(NamedTuple):
    message: str
    is_bad_input: bool = False


class Worker:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.child: tuple[BaseProcess, Connection] | None = None

    def run(self, words: Sequence[str], log: Path) -> Failure | None:
        """Run a command with its output added to `log`, and tell why it failed if it did."""
        if self.child and not self.child[0].is_alive():
            self.close()
        process, connection = self.child = self.child or self._started()
        try:
            connection.send((words, log))
            status = connection.recv()
        except (EOFError, ConnectionError):
            self.close()
            return Failure(_death(process.exitcode or 0))
        except KeyboardInterrupt:
            process.kill()
            raise
        if not status:
            return None
        if status != _BAD_INPUT:
            # A solve that broke off may have left its tape and solvers in any state.
            self.close()
        last = log.read_text(encoding="utf-8", errors="replace").strip().rsplit("\n", 1)[-1]
        return Failure(last.removeprefix("femopt: "), status == _BAD_INPUT)

    def close(self) -> None:
        if self.child:
            (process, connection), self.child = self.child, None
            connection.close()
            process.join()

    def _started(self) -> tuple[BaseProcess, Connection]:
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        memory = memory_limit() / ranks_on_this_machine()
        process = context.Process(target=_serve, args=(self.program, theirs, memory), daemon=True)
        process.start()
        theirs.close()
        return process, ours


def _death(code: int) -> str:
    if code == -signal.SIGKILL:
        return f"was killed, perhaps for lack of memory; try again with fewer {flag('ranks')}"
    if code < 0:
        return f"was ended by a signal ({signal.strsignal(-code)})"
    return f"ended with status {code}; see its log"


def _serve(program: Program, connection: Connection, memory: float) -> None:
    """`memory` is this worker's part of the machine's, in bytes."""
    os.environ["FEMOPT_MEMORY_GB"] = str(memory / 1e9)
    for name in [name for name in os.environ if name.startswith(_OF_THE_JOB)]:
        del os.environ[name]
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    # Else a late flush would put other lines after the error.
    sys.stdout = open(sys.stdout.fileno(), "w", 1, "utf-8", "replace", closefd=False)  # noqa: SIM115
    with suppress(EOFError):
        while True:
            words, log = connection.recv()
            with log.open("ab") as file:
                for stream in (sys.stdout, sys.stderr):
                    os.dup2(file.fileno(), stream.fileno())
            # So that a flag of one case does not outlast it.
            status = contextvars.copy_context().run(program, words)
            connection.send(status)
            release_memory()


def _end_with_parent() -> None:
    """Left running, it would write where the next call does."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
