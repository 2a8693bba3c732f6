"""Running a study."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from femopt.report.text import as_text
from femopt.results.result import Result
from femopt.results.run import Run
from femopt.runtime.errors import InputError
from femopt.runtime.progress import begin, note
from femopt.studies.options import STUDIES, StudyOptions

Row = dict[str, Any]


@dataclass(frozen=True)
class Plot:
    """Columns `y` against `x`, one curve for each combination of the columns `by`."""

    x: str
    y: tuple[str, ...]
    by: tuple[str, ...] = ()
    logarithmic: bool = True


@dataclass(frozen=True)
class Study:
    """`rows` makes the table, and its docstring is the report's account of the method."""

    rows: Callable[[StudyOptions], Iterator[Row]]
    plots: tuple[Plot, ...]


def study(*plots: Plot) -> Callable[[Callable[[StudyOptions], Iterator[Row]]], Study]:
    return lambda rows: Study(rows, plots)


def compare(name: str, options: StudyOptions | None = None) -> Result:
    """Run one of the comparisons of methods."""
    if name not in STUDIES:
        raise InputError(f"there is no study {name!r}; choose from {', '.join(STUDIES)}")
    options = options or StudyOptions()
    module, attribute = STUDIES[name].split(".")
    chosen: Study = getattr(import_module(f"femopt.studies.{module}"), attribute)
    rows = []
    with Run(f"compare {name}", {}, options) as run:
        begin(f"Comparing: {name}")
        for row in chosen.rows(options):
            rows.append({k: v.item() if hasattr(v, "item") else v for k, v in row.items()})
            note(f"{name}: {as_text(rows[-1])}")
    summary = run.summary({}, method=" ".join((chosen.rows.__doc__ or "").split()))
    return Result(summary, tables={"table": rows}, context={"plots": chosen.plots})
