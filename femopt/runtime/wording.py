"""Messages name an option as the user gave it: as a flag, or in Python as an argument.

A message marks an option with backticks, in the flag's spelling and perhaps with its value.
"""

from __future__ import annotations

import re
from contextvars import ContextVar

on_command_line: ContextVar[bool] = ContextVar("on_command_line", default=False)

_MARKED = re.compile(r"`--([a-z][a-z0-9-]*)(?: ([^`]+))?`")
_NUMBER = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?")
# A message tells the user to add these, where it only names the others.
_SWITCHES = ("force", "resume")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def marked(name: str) -> str:
    return f"`{flag(name)}`"


def worded(message: str) -> str:
    return _MARKED.sub(_as_flag if on_command_line.get() else _as_argument, message)


def _as_flag(option: re.Match[str]) -> str:
    return option[0].strip("`")


def _as_argument(option: re.Match[str]) -> str:
    name = option[1].replace("-", "_")
    if name.startswith("no_"):
        return f"{name.removeprefix('no_')}=False"
    if option[2] is None:
        return f"{name}=True" if name in _SWITCHES else name
    values = [word if _NUMBER.fullmatch(word) else repr(word) for word in option[2].split()]
    return f"{name}={values[0]}" if len(values) == 1 else f"{name}=({', '.join(values)})"
