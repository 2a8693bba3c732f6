"""One case, and the record by which a later call knows how far it got."""

from __future__ import annotations

import json
import shlex
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from femopt.cohort.rows import Row
from femopt.cohort.worker import Worker
from femopt.results.checkpoint import holds_checkpoint
from femopt.runtime.digests import digest
from femopt.runtime.files import SUMMARY

_RECORD_VERSION = 1


class Outcome(NamedTuple):
    failure: str | None = None
    seconds: float | None = None
    skipped: bool = False


@dataclass(frozen=True)
class Command:
    """It writes `output`, a folder or a file, from the files and folders `inputs`."""

    words: list[str]
    inputs: list[str]
    output: Path
    writes_folder: bool

    def is_written(self) -> bool:
        return (self.output / SUMMARY if self.writes_folder else self.output).exists()


@dataclass(frozen=True)
class Case:
    """A row without a `command` has a `fault`."""

    row: Row
    logs: Path
    command: Command | None
    fault: str | None = None

    @property
    def log(self) -> Path:
        return self.logs / f"{self.row.name}.log"

    def attempt(self, worker: Worker, force: bool) -> Outcome:
        if self.command is None:
            return Outcome(self.fault)
        try:
            return self._attempt(self.command, worker, force)
        except OSError as error:
            return Outcome(str(error))

    def _attempt(self, command: Command, worker: Worker, force: bool) -> Outcome:
        # The output is left out, so that the whole folder may move.
        task = {"words": command.words, "inputs": digest(command.inputs, without=self.logs.parent)}
        record = self._record()
        same = all(record.get(key) == value for key, value in task.items())
        if command.is_written() and not force:
            if same and record["done"]:
                return Outcome(seconds=record["seconds"], skipped=True)
            if not same:
                return Outcome(
                    f"{command.output} was made by another command or from other files; "
                    "remove it, or add --force to do all cases anew"
                )
        resumes = same and not force and holds_checkpoint(command.output)
        words = [*command.words, f"--output={command.output}", "--force", *["--resume"] * resumes]
        self.logs.mkdir(parents=True, exist_ok=True)
        with self.log.open("a" if resumes else "w", encoding="utf-8", errors="replace") as log:
            print("femopt", shlex.join(words), file=log)
        self._keep(task | {"done": False})
        started = time.perf_counter()
        failure = worker.run(words, self.log)
        seconds = round(time.perf_counter() - started, 1)
        self._keep(task | {"done": failure is None, "seconds": seconds})
        return Outcome(failure, seconds)

    def _record(self) -> dict[str, Any]:
        with suppress(OSError, ValueError, TypeError):
            return dict(json.loads(self.log.with_suffix(".json").read_text()))
        return {}

    def _keep(self, record: dict[str, Any]) -> None:
        aside = self.log.with_suffix(".part")
        aside.write_text(json.dumps({"format_version": _RECORD_VERSION} | record))
        aside.replace(self.log.with_suffix(".json"))
