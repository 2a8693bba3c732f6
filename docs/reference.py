"""The manual's generated pages: the public names with their docstrings, and each command's help."""

import dataclasses
import inspect
from collections.abc import Iterator
from typing import Any

import femopt
from femopt.cli.flags import Parser
from femopt.cli.parser import build_parser
from femopt.runtime.options import Options

# A class's public methods, and how it is made if not by its fields.
_METHODS = {
    "Image": "from_array, with_array",
    "Mesh": "statistics",
    "InverseProblem": "solve, check_derivatives, posterior",
    "RegistrationOperators": "project, transport, misfit, warp",
    "CardiacOperators": "natural_shape, misfit, energy",
}
_MADE_AS = {"Image": "()", "Result": "()", "Mesh": "(points, cells, tags)"}
_TOPICS = {
    "Registration": ("registration",),
    "Studies of many images": ("population",),
    "Tumors": ("tumor",),
    "Hearts": ("cardiac",),
    "Images and meshes": ("imaging", "io", "meshing", "fem"),
    "Results and errors": ("results", "report", "runtime"),
    "Your own problems": ("core", "optimize"),
}


def python() -> str:
    topics = {topic: list[str]() for topic in _TOPICS}
    for name in sorted({*femopt.__all__} - {"forms"}, key=str.swapcase):
        package = getattr(femopt, name).__module__.split(".")[1]
        (topic,) = (topic for topic, packages in _TOPICS.items() if package in packages)
        topics[topic].append(_entry(name))
    topics["Forms"] = [".. automodule:: femopt.forms\n   :members:\n"]
    return "".join(
        f"\n## {topic}\n\n```{{eval-rst}}\n" + "\n".join(entries) + "```\n"
        for topic, entries in topics.items()
    )


def _entry(name: str) -> str:
    thing = getattr(femopt, name)
    if not inspect.isclass(thing):
        return f".. autofunction:: femopt.{name}\n"
    made_as = _MADE_AS.get(name, "(message)" if issubclass(thing, Exception) else "")
    if issubclass(thing, Options):
        required = [f.name for f in dataclasses.fields(thing) if not f.kw_only]
        made_as = f"({', '.join([*required, '**options'])})"
    methods = f"   :members: {_METHODS[name]}\n" if name in _METHODS else ""
    return f".. autoclass:: femopt.{name}{made_as}\n{methods}"


def complete(_: Any, kind: str, name: str, thing: Any, options: Any, lines: list[str]) -> None:
    """Make a docstring valid markup, and list an option class's fields with their flags' help."""
    lines[:] = [line.replace("|", r"\|") for line in lines]
    if kind != "class" or not issubclass(thing, Options):
        return
    for field in dataclasses.fields(thing):
        default = f"={field.default!r}" if field.kw_only else ""
        text = " ".join(map(_as_argument, field.metadata["help"].split()))
        text += ", in mm" * (field.metadata["metavar"] == "MM")
        if choices := field.metadata["choices"]:
            text += "; one of " + ", ".join(f"`{choice!r}`" for choice in choices)
        lines += ["", f"* `{field.name}{default}`: {text}"]


def _as_argument(word: str) -> str:
    return word[2:].replace("-", "_") if word.startswith("--") else word


def commands() -> str:
    return "".join(
        f"\n## {parser.prog}\n\n```text\n{parser.format_help()}```\n"
        for parser in _leaves(build_parser())
    )


def _leaves(parser: Parser) -> Iterator[Parser]:
    if not parser.subcommands():
        yield parser
    for command in parser.subcommands().values():
        yield from _leaves(command)
