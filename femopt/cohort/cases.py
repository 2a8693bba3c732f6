"""One case, and the record by which a later call knows how far it got."""

from __future__ import annotations

import json
import os
import shlex
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from femopt.cohort.rows import Row
from femopt.cohort.worker import Failure, Worker
from femopt.results.checkpoint import holds_checkpoint
from femopt.runtime.digests import digest
from femopt.runtime.errors import reason
from femopt.runtime.files import REPORT, SUMMARY
from femopt.runtime.wording import flag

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

    def stamp(self) -> int | None:
        """When the result was written, if there is one."""
        last = self.output / SUMMARY if self.writes_folder else self.output
        return last.stat().st_mtime_ns if last.exists() else None

    def is_whole(self) -> bool:
        """Whether there is a result of this command, with all the files that it lists."""
        if not self.writes_folder:
            return self.output.exists()
        with suppress(OSError, ValueError, KeyError, TypeError):
            summary = json.loads((self.output / SUMMARY).read_text(encoding="utf-8"))
            files = {*summary["files"]} - {REPORT}
            is_own = summary["command"].split()[0] == self.words[0]
            return is_own and all((self.output / name).exists() for name in files)
        return False

    def checksums(self) -> dict[str, str]:
        """Of the inputs that exist. A result is known by its summary, whatever is put beside it."""
        return {
            name: digest(
                Path(name, SUMMARY) if Path(name, SUMMARY).is_file() else name, without=self.output
            )
            for name in self.inputs
            if os.path.lexists(name)
        }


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
        except Exception as error:
            return Outcome(reason(error))

    def _attempt(self, command: Command, worker: Worker, force: bool) -> Outcome:
        inside = command.output.resolve().is_relative_to(self.logs.parent.resolve())
        # From the cohort's folder, so that this may move.
        place = os.path.relpath(command.output, self.logs.parent if inside else None)
        task: dict[str, Any] = {"words": [*command.words, place], "inputs": command.checksums()}
        record, stamp = self._record(), command.stamp()
        change, unfinished = _change(record, task), holds_checkpoint(command.output)
        was_killed = record.get("done") is False and "seconds" not in record
        if was_killed and not change and stamp != record.get("replaces") and command.is_whole():
            # It was killed between writing its result and its record.
            self._keep(record := record | {"done": True, "seconds": None})
        if stamp and record.get("done") and not force:
            if change:
                return _kept(command, change)
            if command.is_whole():
                return Outcome(seconds=record["seconds"], skipped=True)
            record |= {"done": False, "replaces": stamp}
        broke_off = record.get("done") is False and record.get("replaces") == stamp
        in_the_way = (stamp and (change or not broke_off)) or (unfinished and not broke_off)
        if in_the_way and not force:
            return _kept(command, "is not this cohort's work")

        task["replaces"], started = stamp, time.perf_counter()
        self._keep(task | {"done": False})
        resumes = unfinished and not change and not force
        failure = self._run(command, worker, bool(force or stamp or unfinished), resumes)
        if resumes and failure and failure.is_bad_input:
            failure = self._run(command, worker, force=True, resume=False)
        seconds = round(time.perf_counter() - started, 1)
        self._keep(task | {"done": failure is None, "seconds": seconds})
        return Outcome(failure.message if failure else None, seconds)

    def _run(self, command: Command, worker: Worker, force: bool, resume: bool) -> Failure | None:
        flags = [f"{flag('output')}={command.output}"]
        flags += [flag("force")] * force + [flag("resume")] * resume
        with self.log.open("a" if resume else "w", encoding="utf-8", errors="replace") as log:
            print("femopt", shlex.join([*command.words, *flags]), file=log)
        return worker.run([*command.words, *flags], self.log)

    def _record(self) -> dict[str, Any]:
        with suppress(OSError, ValueError, TypeError):
            return dict(json.loads(self.log.with_suffix(".json").read_text()))
        return {}

    def _keep(self, record: dict[str, Any]) -> None:
        aside = self.log.with_suffix(".part")
        aside.write_text(json.dumps({"format_version": _RECORD_VERSION} | record))
        aside.replace(self.log.with_suffix(".json"))


def _kept(command: Command, cause: str) -> Outcome:
    return Outcome(f"{command.output} {cause}; move it away to have the case done anew")


def _change(record: dict[str, Any], task: dict[str, Any]) -> str | None:
    """An input that has gone, as into an archive, is no change."""
    if record.get("words") != task["words"]:
        return "was made by another command"
    earlier = record["inputs"]
    changed = [name for name, checksum in task["inputs"].items() if earlier.get(name) != checksum]
    return f"was made before {changed[0]} changed" if changed else None
