"""Checkpoints: a journal of every optimizer run in a solve, from which the solve can be replayed.

What lies between optimizer runs (continuation, searches) is deterministic, so it needs no state.
Each rank stores its controls with labels that do not depend on the number of ranks. An optimizer
run is known by its number of unknowns and its turn among those of that size, because many ranks
leave coarse stages out. Version 2 adds the choices on which the meaning of the controls rests,
such as a registration's affine, so that a later release need not be able to make them again.
"""

from __future__ import annotations

import json
import shutil
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar
from zipfile import BadZipFile

import numpy as np

from femopt.runtime import parallel
from femopt.runtime.arrays import Array
from femopt.runtime.digests import digest
from femopt.runtime.errors import InputError

FORMAT_VERSION = 2
# Of the defaults that decide on which grids the controls lie.
_REVISION = 1
T = TypeVar("T")
_FOLDER = "checkpoint"
_active: ContextVar[Journal | None] = ContextVar("journal", default=None)


@contextmanager
def checkpointing(
    directory: str | PathLike[str], *, resume: bool = False, force: bool = False
) -> Iterator[None]:
    """A context in which solves keep a checkpoint after each step. It is removed if all ends well.

    Parameters
    ----------
    directory : path
        Where to keep it.
    resume : bool
        Go on from the checkpoint that is there. Changed inputs or options are refused.
    force : bool
        Start anew over a checkpoint that is there.

    Examples
    --------
    >>> with femopt.checkpointing("registered", resume=True):
    ...     result = femopt.register("subject.nii.gz", "atlas.nii.gz")
    """
    journal = Journal(Path(directory, _FOLDER))
    stored = parallel.on_root(journal.read)
    if stored is None and resume:
        raise InputError(f"{directory}: holds no checkpoint to resume from")
    if stored is not None and not (resume or force):
        raise InputError(
            f"{directory}: holds an unfinished run; pass `--resume` to go on or "
            "`--force` to start anew"
        )
    if resume:
        journal.state = parallel.on_root(lambda: journal.validated(stored))
    earlier = _active.set(journal)
    try:
        yield
    finally:
        _active.reset(earlier)
    parallel.on_root(journal.remove)


def holds_checkpoint(directory: Path) -> bool:
    return Journal(directory / _FOLDER).read() is not None


def active_journal() -> Journal | None:
    return _active.get()


def recalled(name: str, choice: T) -> T:
    """What the run that is being resumed chose here, or else `choice`, of JSON's types."""
    if (journal := active_journal()) is None:
        return choice
    journal.recalled[name] += 1
    key = f"{journal.runs}/{name}/{journal.recalled[name]}"
    return journal.state.setdefault("choices", {}).setdefault(key, choice)


def chosen_once(name: str, choose: Callable[[], T], earlier: T) -> T:
    """Like `recalled`, for a costly choice whose own solves keep no checkpoint.

    A run that began under a release without this choice goes on with `earlier`.
    """
    if (journal := active_journal()) is None:
        return choose()
    key = f"{journal.runs}/{name}/{journal.recalled[name] + 1}"
    has_begun = any(solve.startswith(f"{journal.runs}/") for solve in journal.state["solves"])
    if has_begun or key in journal.state.get("choices", {}):
        return recalled(name, earlier)
    with without_checkpoint():
        choice = choose()
    return recalled(name, choice)


@contextmanager
def without_checkpoint() -> Iterator[None]:
    earlier = _active.set(None)
    try:
        yield
    finally:
        _active.reset(earlier)


class Journal:
    def __init__(self, folder: Path) -> None:
        self.folder, self.index = folder, folder / "journal.json"
        self.state: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "revision": _REVISION,
            "runs": [],
            "solves": {},
        }
        self.runs, self.depth, self.begun = 0, 0, Counter[int]()
        self.recalled = Counter[str]()

    def read(self) -> bytes | None:
        try:
            return self.index.read_bytes()
        except OSError:
            return None

    def validated(self, stored: Any) -> dict[str, Any]:
        try:
            state = json.loads(stored)
            if state["format_version"] > FORMAT_VERSION:
                raise InputError(f"{self.folder}: was written by a newer femopt")
            for name in _files(state):
                with np.load(self.folder / name) as part:
                    np.stack([part["labels"], part["values"]])
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, EOFError, BadZipFile) as error:
            raise InputError(f"{self.folder}: is damaged; start anew with `--force`") from error
        return state

    def bind(self, inputs: dict[str, Any], options: dict[str, Any]) -> None:
        """Tie the journal to a command's inputs until `release`, or refuse if they have changed.

        A refusal leaves the journal as it was. A command that another one calls needs no record.
        """
        if not self.depth:
            self._require_unchanged(inputs, options)
            self.runs += 1
        self.depth += 1

    def _require_unchanged(self, inputs: dict[str, Any], options: dict[str, Any]) -> None:
        # The first format did not look into subfolders, and the result's own folder is no input.
        checksum = partial(
            digest, deep=self.state["format_version"] > 1, without=self.folder.parent
        )
        given = parallel.on_root(lambda: {name: checksum(one) for name, one in inputs.items()})
        current = json.loads(json.dumps({"inputs": given, "options": options}))
        if self.runs == len(self.state["runs"]):
            self.state["runs"].append(current)
        for kind, values in current.items():
            stored = self.state["runs"][self.runs][kind]
            # An option that the checkpoint's release did not have is no change.
            names = stored.keys() | values.keys() if kind == "inputs" else stored.keys()
            if changed := sorted(name for name in names if stored.get(name) != values.get(name)):
                raise InputError(
                    f"cannot resume: {kind} changed since the checkpoint ({', '.join(changed)})"
                )

    def release(self) -> None:
        self.depth -= 1
        if not self.depth:
            self.begun.clear()
            self.recalled.clear()

    def begin(self, labels: Array, unknowns: int) -> tuple[str, dict[str, Any] | None]:
        """The next optimizer run's key and, if it had begun, its record with `controls`."""
        self.begun[unknowns] += 1
        key = f"{self.runs}/{unknowns}/{self.begun[unknowns]}"
        if (solve := self.state["solves"].get(key)) is None:
            return key, None
        order, controls = np.argsort(labels), np.full(len(labels), np.nan)
        for name in solve["files"] if len(labels) else ():
            with np.load(self.folder / name) as part:
                theirs = part["labels"]
                places = order[
                    np.minimum(np.searchsorted(labels, theirs, sorter=order), len(labels) - 1)
                ]
                mine = labels[places] == theirs
                controls[places[mine]] = part["values"][mine]
        if parallel.total(int(np.isnan(controls).any())):
            raise InputError(f"{self.folder}: does not fit this problem; start anew with `--force`")
        return key, solve["record"] | {"controls": controls}

    def store(self, key: str, record: dict[str, Any], labels: Array, controls: Array) -> None:
        """The index is replaced last, so a kill at any moment leaves the earlier state whole."""
        stamp = parallel.on_root(lambda: uuid.uuid4().hex[:8])
        names = [f"{stamp}-{rank}.npz" for rank in range(parallel.size())]

        def write_part() -> None:
            self.folder.mkdir(parents=True, exist_ok=True)
            np.savez(self.folder / names[parallel.rank()], labels=labels, values=controls)

        parallel.together(write_part)
        self.state["solves"][key] = {"record": record, "files": names}
        parallel.on_root(self._commit)

    def folder_of_parts(self) -> Path:
        """For what this run keeps apart from its solves. A run that starts anew has another."""
        if "parts" not in self.state:
            self.state["parts"] = parallel.on_root(lambda: f"parts-{uuid.uuid4().hex[:8]}")
        folder = self.folder / self.state["parts"] / str(self.runs)
        parallel.on_root(lambda: folder.mkdir(parents=True, exist_ok=True))
        parallel.on_root(self._commit)
        return folder

    def remove(self) -> None:
        self.index.unlink(missing_ok=True)
        self._sweep(set())
        with suppress(OSError):
            self.folder.rmdir()
        for scratch in self.folder.parent.glob(".femopt-*"):
            shutil.rmtree(scratch, ignore_errors=True)

    def _commit(self) -> None:
        aside = self.index.with_suffix(".part")
        aside.write_text(json.dumps(self.state))
        aside.replace(self.index)
        self._sweep({*_files(self.state), self.state.get("parts", "")})

    def _sweep(self, kept: set[str]) -> None:
        for parts in self.folder.glob("parts-????????"):
            if parts.name not in kept:
                shutil.rmtree(parts, ignore_errors=True)
        for file in self.folder.glob("????????-*.npz"):
            if file.name not in kept:
                file.unlink()


def _files(state: dict[str, Any]) -> set[str]:
    return {name for solve in state["solves"].values() for name in solve["files"]}
