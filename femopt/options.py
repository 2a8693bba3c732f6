"""How an option is stated once, for the Python API and the command line alike."""

from __future__ import annotations

import math
from dataclasses import MISSING, dataclass, field, fields
from numbers import Real
from typing import Any

from femopt.errors import InputError


def option(
    default: Any = MISSING,
    *,
    help: str,
    metavar: str | None = None,
    choices: tuple[Any, ...] | None = None,
    above: float | None = None,
    least: float | None = None,
    below: float | None = None,
) -> Any:
    """A dataclass field with its help text and its valid values."""
    limits = {"choices": choices, "above": above, "least": least, "below": below}
    return field(default=default, metadata={"help": help, "metavar": metavar, **limits})


@dataclass(frozen=True)
class Options:
    """Base of all option sets: checks each value against what its field allows."""

    def __post_init__(self) -> None:
        for entry in fields(self):
            value = getattr(self, entry.name)
            if hasattr(value, "tolist"):
                value = value.tolist()
            if isinstance(value, list):
                value = tuple(value)
            elif str(entry.type).startswith("tuple") and isinstance(value, str | Real):
                value = (value,)
            object.__setattr__(self, entry.name, value)
            for item in value if isinstance(value, tuple) else (value,):
                if item is not None and (problem := _problem(item, entry.metadata)):
                    raise InputError(f"{flag(entry.name)} must be {problem}, not {item!r}")


def refuse_lacking(backend: str, requested: dict[str, bool]) -> None:
    for name, asked in requested.items():
        if asked:
            raise InputError(f"--backend {backend} does not offer {name}")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _problem(value: Any, limits: Any) -> str | None:
    if (choices := limits.get("choices")) and value not in choices:
        return "one of " + ", ".join(map(str, choices))
    if not isinstance(value, int | float):
        return None
    if not math.isfinite(value):
        return "a finite number"
    if limits.get("above") is not None and value <= limits["above"]:
        return f"greater than {limits['above']:g}"
    if limits.get("least") is not None and value < limits["least"]:
        return f"{limits['least']:g} or more"
    if limits.get("below") is not None and value >= limits["below"]:
        return f"less than {limits['below']:g}"
    return None
