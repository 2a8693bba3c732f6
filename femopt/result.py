"""What every solve returns."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from importlib import metadata
from typing import Any

import femopt
from femopt import parallel
from femopt.checkpoint import active_journal
from femopt.imaging.formats import trusted_geometry
from femopt.imaging.image import Image
from femopt.meshing.series import Series
from femopt.options import Options
from femopt.progress import Stopwatch, warn, warnings_from_now

FORMAT_VERSION = 1
_PACKAGES = ("firedrake", "petsc4py", "pyadjoint-ad", "mpi4py-fft", "numpy")


@dataclass(eq=False)
class Result:
    """The content of a result folder: each image, table and series is a file of its name.

    `context` is private: inputs that the report shows, or a loaded result's report.
    """

    summary: dict[str, Any]
    images: dict[str, Image] = field(default_factory=dict)
    tables: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    series: dict[str, Series] = field(default_factory=dict)
    context: dict[str, Any] = field(default_factory=dict, repr=False)


class Run:
    """Collects a summary while a command works."""

    def __init__(self, command: str, inputs: dict[str, Any], *options: Options) -> None:
        self.command = command
        self.inputs = {
            name: _describe(given) for name, given in inputs.items() if given is not None
        }
        self.options = {name: value for group in options for name, value in asdict(group).items()}
        self.options["trust"] = trusted_geometry.get()
        self.journal = active_journal.get()
        if self.journal:
            self.journal.bind(
                {name: inputs[name] for name in self.inputs}, {"command": command, **self.options}
            )
        self.clock = Stopwatch()
        self.warnings = warnings_from_now()

    def summary(
        self, quality: dict[str, Any], doubts: list[str] | None = None, **sections: Any
    ) -> dict[str, Any]:
        """Ends the run. One that has been judged gives its `doubts`, which become warnings."""
        if self.journal:
            self.journal.release()
        convergence = sections.get("convergence")
        if convergence and not convergence["converged"]:
            warn(
                f"the optimizer stopped before its tolerance ({convergence['stop']}); the "
                "result is kept"
            )
        for doubt in doubts or ():
            warn(doubt)
        verdict = {"verdict": "doubtful" if doubts else "good", "doubts": doubts}
        return {
            "format_version": FORMAT_VERSION,
            "command": self.command,
            **({} if doubts is None else verdict),
            "inputs": self.inputs,
            "options": self.options,
            "versions": {"femopt": femopt.__version__, **installed_versions(_PACKAGES)},
            "ranks": parallel.size(),
            "quality": quality,
            **sections,
            "warnings": self.warnings(),
            "seconds": self.clock.seconds(),
        }


def installed_versions(packages: tuple[str, ...]) -> dict[str, str]:
    found = {
        package: next(iter(metadata.distributions(name=package)), None) for package in packages
    }
    return {
        package: distribution.version for package, distribution in found.items() if distribution
    }


def _describe(given: Any) -> Any:
    if isinstance(given, list | tuple):
        return [_describe(item) for item in given]
    if isinstance(given, Image):
        return given.name
    return str(given) if isinstance(given, str) or hasattr(given, "__fspath__") else "in memory"
