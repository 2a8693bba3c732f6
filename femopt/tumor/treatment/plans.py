"""The treatment plans that a forecast compares, each under a name of its own."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from femopt.runtime.errors import InputError
from femopt.tumor.treatment.schedule import Treatment
from femopt.tumor.treatment.table import TreatmentSource, read_treatment

Plans = TreatmentSource | Sequence[TreatmentSource] | Mapping[str, TreatmentSource] | None
NO_TREATMENT = "none"


def read_plans(given: Plans, fitted: Treatment, day: float) -> dict[str, Treatment]:
    """The doses of each from the last scan's `day` on. The first plan has none.

    A plan may repeat what the fit knew of. Without plans, the fit's own later doses are one.
    """
    plans = {NO_TREATMENT: Treatment()}
    known = {dose[:3] for dose in fitted.doses}
    for name, source in named(given):
        plan = read_treatment(source)
        Treatment(tuple(d for d in plan.doses if d[:3] not in known)).require_from(
            day, "the last scan"
        )
        plans[_unused(name, plans)] = plan.between(day).with_cavities()
    if len(plans) == 1 and (later := fitted.between(day)):
        plans["planned"] = later
    return plans


def file_names(plans: Mapping[str, Treatment]) -> dict[str, str]:
    """For each plan, a part of a file's name that any file system keeps apart from the others."""
    names: dict[str, str] = {}
    for plan in plans:
        plain = re.sub(r"[^\w-]+", "_", plan)[:60].strip("_") or "plan"
        names[plan] = _unused(plain, names.values())
    return names


def named(given: Any) -> list[tuple[str, Any]]:
    if given is None or isinstance(given, Mapping):
        return [(str(name), source) for name, source in (given or {}).items()]
    if not isinstance(given, str | PathLike | list | tuple):
        raise InputError("treatment must be a plan, or a list or a dict of plans")
    is_one = isinstance(given, str | PathLike) or (given and isinstance(given[0], Mapping))
    sources: Any = [given] if is_one else given
    return [
        (Path(source).stem if isinstance(source, str | PathLike) else f"plan{n}", source)
        for n, source in enumerate(sources, 1)
    ]


def _unused(name: str, taken: Any) -> str:
    used = {other.casefold() for other in taken}
    names = (name if n == 1 else f"{name}_{n}" for n in range(1, len(used) + 2))
    return next(other for other in names if other.casefold() not in used)
