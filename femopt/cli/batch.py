"""From a table's rows to commands that are known to parse."""

from __future__ import annotations

from argparse import SUPPRESS, Action
from pathlib import Path

from femopt.cli.flags import Parser
from femopt.cohort.cases import Case, Command
from femopt.cohort.rows import Row, read_rows
from femopt.cohort.templates import Values, columns_in, filled, split
from femopt.runtime.digests import flattened
from femopt.runtime.errors import InputError

_OUTPUT_FLAGS, _ASKING = ("-o", "--output"), {"-h", "--help", "--version"}


def plan(parser: Parser, table: str, template: str | None, folder: Path) -> list[Case]:
    """A fault of one row fails its case; a fault of all is the command's."""
    cases, writers = [], dict[Path, str]()
    for row in read_rows(table, columns_in(template)):
        try:
            command = _command(parser, row, template, folder)
        except InputError as error:
            cases.append(Case(row, folder / "logs", None, str(error)))
            continue
        other = writers.setdefault(command.output.resolve(), row.name)
        if other != row.name or command.output.resolve() == folder.resolve():
            sharer = f"case {other}" if other != row.name else "the cohort's table"
            raise InputError(
                f"case {row.name} and {sharer} would both go to {command.output}; "
                "put {case} into the command's -o"
            )
        cases.append(Case(row, folder / "logs", command))
    if not writers:
        raise InputError(f"{table}: case {cases[0].row.name}: {cases[0].fault}")
    return cases


def _command(parser: Parser, row: Row, template: str | None, folder: Path) -> Command:
    words = split(row.cell("command") or template)
    actions = parser.actions_for(words)
    flags = {flag: _values(action) for action in actions for flag in action.option_strings}
    words, chosen = _without_output([*filled(words, row, flags)])
    if not words or words[0] in ("batch", "setup", "doctor", "demo") or _ASKING & {*words}:
        raise InputError("the command must be one that writes a result, such as register")
    output = Path(chosen) if chosen else folder / "cases" / row.name
    arguments = vars(parser.parse_args([*words, f"--output={output}"]))
    writes_folder = "ranks" in arguments
    if not writes_folder and not chosen:
        raise InputError(f"{words[0]} writes a file; name it, as in -o 'out/{{case}}.nii.gz'")
    if arguments.get("ranks") not in (None, 1):
        raise InputError("a case runs on one core; give --ranks to batch, for so many at a time")
    if arguments["force"] or arguments.get("resume"):
        raise InputError("give --force to batch itself; it resumes cases without being asked")
    inputs = [arguments[action.dest] for action in actions if _is_input(action)]
    return Command(
        words, [name for name in flattened(inputs) if isinstance(name, str)], output, writes_folder
    )


def _values(action: Action) -> Values:
    most = 1 if action.nargs in (None, "?") else action.nargs
    kind = getattr(action.type, "__name__", "")
    return Values(most if isinstance(most, int) else None, kind in ("float", "number_or_word"))


def _is_input(action: Action) -> bool:
    """Options have a type or choices, and files have neither."""
    is_text = not action.type and not action.choices and action.default != SUPPRESS
    return is_text and action.dest != "output"


def _without_output(words: list[str]) -> tuple[list[str], str | None]:
    for place, word in enumerate(words):
        flag, _, value = word.partition("=")
        if flag in _OUTPUT_FLAGS and (value or place + 1 < len(words)):
            return words[:place] + words[place + (1 if value else 2) :], value or words[place + 1]
    return words, None
