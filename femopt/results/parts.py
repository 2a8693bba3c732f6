"""Parts of a long run that its checkpoint keeps, such as each subject's registration.

A part is a folder of arrays, which appears whole or not at all. They are mapped into memory and not
read, so that a study may be larger than the memory.
"""

from __future__ import annotations

import json
import shutil
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from femopt.results.checkpoint import active_journal, without_checkpoint
from femopt.runtime import parallel
from femopt.runtime.errors import InputError
from femopt.runtime.files import naming, scratch_in
from femopt.runtime.progress import begin, silenced, without_warnings

Part = dict[str, Any]
"""Arrays, and values of JSON's types."""

_FACTS = "facts.json"


def spread(name: str, title: str, jobs: Sequence[Callable[[], Part]]) -> list[Part]:
    """Run each job on one rank, unless the checkpoint has its part, and give every rank all."""
    folder = _folder()
    places = [folder / f"{name}-{number}" for number in range(len(jobs))] if folder else []
    done = parallel.on_root(lambda: {n for n, place in enumerate(places) if place.exists()})
    pending, ranks = [n for n in range(len(jobs)) if n not in done], parallel.size()

    def run(turn: int, number: int) -> Part:
        count = len(done) + turn - turn % ranks
        begin(title, count, len(jobs), f"{title}: {count} of {len(jobs)} done")
        with without_checkpoint(), without_warnings(), silenced():
            part = jobs[number]()
        if places:
            _store(part, places[number])
        return {} if places else part

    parts = parallel.map_over_ranks([partial(run, *entry) for entry in enumerate(pending)])
    return [*map(_read, places)] if places else parts


def kept(name: str, job: Callable[[], Part]) -> Part:
    """What all ranks work out together. It replaces the parts that `spread` kept by this name."""
    if (folder := _folder()) is None:
        return job()
    if not parallel.on_root((folder / name).exists):
        parallel.on_root(partial(_store, job(), folder / name))
        parallel.on_root(lambda: [*map(shutil.rmtree, folder.glob(f"{name}-*"))])
    return _read(folder / name)


def _folder() -> Path | None:
    journal = active_journal()
    return journal.folder_of_parts() if journal else None


def _store(part: Part, place: Path) -> None:
    arrays = {name: value for name, value in part.items() if isinstance(value, np.ndarray)}
    with scratch_in(place.parent) as scratch, naming(place):
        for name, array in arrays.items():
            np.save(scratch / f"{name}.npy", array)
        facts = {name: value for name, value in part.items() if name not in arrays}
        (scratch / _FACTS).write_text(json.dumps([facts, [*arrays]]))
        scratch.rename(place)


def _read(place: Path) -> Part:
    try:
        facts, arrays = json.loads((place / _FACTS).read_text())
        # Copy on write, since Numba compiles anew for arrays that are read-only.
        return facts | {name: np.asarray(np.load(place / f"{name}.npy", "c")) for name in arrays}
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{place}: is damaged; remove it, and resume again") from error
