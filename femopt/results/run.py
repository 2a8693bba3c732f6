"""A command at work: its inputs, clock, warnings and checkpoint."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from importlib import metadata
from typing import Any

import femopt
from femopt.imaging.image import Image
from femopt.optimize.solution import Solution, summarize
from femopt.results.checkpoint import active_journal
from femopt.results.result import FORMAT_VERSION
from femopt.runtime import parallel
from femopt.runtime.digests import flattened
from femopt.runtime.files import TrustedPath
from femopt.runtime.memory import memory_from_now
from femopt.runtime.options import Options
from femopt.runtime.progress import Stopwatch, warn, warnings_from_now
from femopt.runtime.wording import worded

_PACKAGES = ("firedrake", "petsc4py", "pyadjoint-ad", "mpi4py-fft", "numpy")


class Run:
    """A context that ties an active checkpoint to the inputs, and collects the summary."""

    def __init__(
        self,
        command: str,
        inputs: dict[str, Any],
        *options: Options,
        contents: dict[str, Any] | None = None,
    ) -> None:
        """`contents` has what an input only refers to, which a checkpoint must find unchanged."""
        self.command = command
        self.inputs = {
            name: _describe(given) for name, given in inputs.items() if given is not None
        }
        self.options = {name: value for group in options for name, value in asdict(group).items()}
        trusted = (path for path in flattened([*inputs.values()]) if isinstance(path, TrustedPath))
        self.options["trust"] = next((path.trust for path in trusted), None)
        self.given = {name: inputs[name] for name in self.inputs} | (contents or {})
        self.journal = active_journal()
        self.clock = Stopwatch()
        self.verdict: dict[str, Any] = {}
        self.warnings, self.memory = warnings_from_now(), memory_from_now()

    def __enter__(self) -> Run:
        if self.journal:
            self.journal.bind(self.given, {"command": self.command, **self.options})
        return self

    def __exit__(self, *_: object) -> None:
        if self.journal:
            self.journal.release()

    def judge(self, doubts: list[str]) -> None:
        """Give the run its verdict. Each doubt also becomes a warning."""
        for doubt in doubts:
            warn(doubt)
        self.verdict = {
            "verdict": "doubtful" if doubts else "good",
            "doubts": [*map(worded, doubts)],
        }

    def convergence(
        self, solutions: list[Solution], finals: Sequence[Solution] = ()
    ) -> dict[str, Any]:
        """The optimizer's record, with a warning if it stopped early.

        The result rests on the last solution, or on all of the `finals`.
        """
        stops = [one.stop for one in finals or solutions[-1:] if not one.converged]
        if not stops:
            return summarize(solutions)
        where = f" in {len(stops)} of {len(finals)} solves" * (len(finals) > 1)
        warn(f"the optimizer stopped before its tolerance{where} ({stops[0]}); the result is kept")
        return summarize(solutions) | {"converged": False, "stop": stops[0]}

    def summary(self, quality: dict[str, Any], **sections: Any) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "command": self.command,
            **self.verdict,
            "inputs": self.inputs,
            "options": self.options,
            "versions": {"femopt": femopt.__version__, **installed_versions(_PACKAGES)},
            "ranks": parallel.size(),
            "quality": quality,
            **sections,
            "warnings": self.warnings(),
            "seconds": self.clock.seconds(),
            "memory_of_a_rank": self.memory(),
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
