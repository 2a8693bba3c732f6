"""Command-line flags made from the option classes."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from dataclasses import MISSING, fields
from typing import Any, NoReturn, TypeVar

from femopt.optimize.options import SolverOptions
from femopt.runtime.errors import InputError
from femopt.runtime.options import Options
from femopt.runtime.wording import flag

OptionsT = TypeVar("OptionsT", bound=Options)

_OF_ANY_COMMAND = ("help", "force", "resume", "trust", "ranks", "quiet", "verbose")


class Parser(argparse.ArgumentParser):
    """Reports bad usage like any other bad input: in one line, on one rank."""

    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a later release adds a flag.
        super().__init__(**settings, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def lead_with(self, *flags: str) -> None:
        """In the help, put the required flags and these first, and those of any command last."""
        usual = [a for a in self._actions if a.option_strings and a.required]
        usual += [self._option_string_actions[name] for name in flags]
        last = [a for a in self._actions if a.dest in _OF_ANY_COMMAND and a not in usual]
        for group in self._action_groups:
            group._group_actions[:] = [a for a in group._group_actions if a not in usual + last]
        self.add_argument_group("most needed")._group_actions.extend(dict.fromkeys(usual))
        self._action_groups.insert(1, self._action_groups.pop())
        self._optionals.title = "further inputs"
        self.add_argument_group("running")._group_actions.extend(last)

    def format_help(self) -> str:
        if not self.subcommands() and not self.usage:
            needed = [a for a in self._actions if a.required or not a.option_strings]
            formatter = argparse.HelpFormatter(self.prog, width=200)
            formatter.add_usage(None, needed, [], prefix="")
            self.usage = formatter.format_help().strip() + " [options]"
        return super().format_help()

    def subcommands(self) -> dict[str, Parser]:
        groups = (a for a in self._actions if isinstance(a, argparse._SubParsersAction))
        return next((group.choices for group in groups), {})

    def named(self, words: list[str]) -> Parser:
        """The subcommand that the first words name."""
        command = self.subcommands().get(words[0]) if words else None
        return command.named(words[1:]) if command else self

    def actions_for(self, words: list[str]) -> list[argparse.Action]:
        return self.named(words)._actions


def add_command(commands: Any, name: str, run: Callable[[argparse.Namespace], Any]) -> Parser:
    """A subcommand whose help is the docstring of the function that runs it."""
    text = run.__doc__ or ""
    parser = commands.add_parser(name, help=text.split("\n")[0], description=text)
    parser.set_defaults(run=run)
    return parser


def add_output(parser: Parser, metavar: str = "DIR", required: bool = True) -> None:
    parser.add_argument("-o", "--output", metavar=metavar, required=required, help="where to write")
    parser.add_argument("--force", action="store_true", help="replace an earlier result")
    parser.add_argument(
        "--trust",
        choices=("affine", "voxel-size"),
        help="what decides in a header where the two disagree",
    )
    if metavar == "DIR":
        parser.add_argument(
            "--ranks", type=int, metavar="N", help="run on N cores, through mpiexec"
        )
    add_loudness(parser)


def add_optimizer(parser: Parser) -> None:
    add_options(parser, "optimizer", SolverOptions)
    parser.add_argument("--resume", action="store_true", help="go on from the checkpoint in DIR")


def add_loudness(parser: Parser) -> None:
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    parser.add_argument(
        "--verbose", action="store_true", help="on a terminal, show each step, as a log does"
    )


def add_options(parser: Parser, title: str, options: type[Options], repeated: str = "") -> None:
    """The option named `repeated` may be given more than once, or as a list with commas."""
    group = parser.add_argument_group(title)
    for entry in fields(options):
        kind, about, default = str(entry.type), entry.metadata, entry.default
        text = about["help"].replace("%", "%%")
        settings: dict[str, Any] = {"default": argparse.SUPPRESS, "required": default is MISSING}
        if kind == "bool":
            settings["action"] = argparse.BooleanOptionalAction if default else "store_true"
        elif kind == "bool | float":
            settings |= {"nargs": "?", "const": True, "type": float, "metavar": about["metavar"]}
        else:
            choices = about["choices"] and "{" + ",".join(map(str, about["choices"])) + "}"
            settings |= {"metavar": about["metavar"] or choices, "type": _converter(kind)}
            if kind.startswith("tuple"):
                settings |= {"nargs": "+", "type": _list_of(settings["type"])}
            if default not in (MISSING, None, (), ""):
                shown = " ".join(map(str, default)) if isinstance(default, tuple) else default
                text += f" (default: {shown})"
            if entry.name == repeated:
                settings |= {"action": "append", "type": _list_of(settings["type"])}
        group.add_argument(flag(entry.name), help=text, **settings)


def read_options(arguments: argparse.Namespace, options: type[OptionsT]) -> OptionsT:
    given = {
        f.name: getattr(arguments, f.name) for f in fields(options) if hasattr(arguments, f.name)
    }
    joined = {name: sum(value, ()) for name, value in given.items() if isinstance(value, list)}
    return options(**given | joined)


def by_name(
    words: list[str] | None, flag: str, convert: Callable[[str], Any] = str
) -> dict[str, Any]:
    """From words of the form NAME=VALUE. A word without a name goes on with the last value."""
    values: dict[str, str] = {}
    for word in words or ():
        name, sign, value = word.rpartition("=")
        if not (name if sign else values):
            raise InputError(f"{flag} needs a name, an equals sign and a value, not {word!r}")
        if name in values:
            raise InputError(f"{flag} names {name} twice")
        name = name or next(reversed(values))
        values[name] = f"{values.get(name, '')} {value}".strip()
    return {name: convert(value) for name, value in values.items()}


def _converter(kind: str) -> Callable[[str], Any]:
    if kind == "float | str":
        return number_or_word
    return float if "float" in kind else int if "int" in kind else str


def number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _list_of(convert: Callable[[str], Any]) -> Callable[[str], tuple[Any, ...]]:
    """Lists may be separated by spaces or by commas."""

    def split(text: str) -> tuple[Any, ...]:
        return tuple(convert(item) for item in text.split(",") if item)

    split.__name__ = convert.__name__
    return split
