"""Recording a user's forward model, misfit and regularization on a tape, and running them anew."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import firedrake as fd
import pyadjoint
from ufl import Form

from femopt.core.functionals import TapedFunctional
from femopt.core.replay.constants import constants_in, restored_afterward
from femopt.core.statistics.scalars import ScalarParameter
from femopt.fem.inspection import require_function
from femopt.fem.values import filled
from femopt.runtime import parallel
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError, SolverFailure


class Recording:
    """misfit + `weight` × regularization. `prior` is the regularization's form, if it is one."""

    def __init__(self, forward: Any, misfit: Any, regularization: Any, controls: Any) -> None:
        for name, given in (("forward", forward or print), ("misfit", misfit)):
            if not callable(given):
                raise InputError(f"{name} must be a function, not {type(given).__name__}")
        self.forward, self.misfit, self.regularization = forward, misfit, regularization
        self.names = _names_of(controls)
        listed = [*controls.values()] if self.names else controls
        self.given = list(listed) if isinstance(listed, list | tuple) else [listed]
        self.controls = list(map(_as_control, self.given))
        if not self.controls:
            raise InputError("controls is empty")
        self._weight = pyadjoint.AdjFloat(1.0)
        self.prior: Form | None = None
        self.numbers: dict[str, Any] = {}

        def build() -> float:
            terms = self._terms(self.controls)
            self.numbers = {name: as_number(term, name) for name, term in terms.items()}
            if regularization is None:
                return self.numbers["misfit"]
            self.prior = (
                terms["regularization"] if isinstance(terms["regularization"], Form) else None
            )
            self.numbers["regularization"] = self._weight * self.numbers["regularization"]
            return self.numbers["misfit"] + self.numbers["regularization"]

        comm = next((c.comm for c in self.controls if hasattr(c, "comm")), parallel.world())
        with parallel.using(comm):
            self.tape = TapedFunctional.of(build, self.controls)

    @property
    def weight(self) -> float:
        return float(self._weight.block_variable.saved_output)

    @weight.setter
    def weight(self, weight: float) -> None:
        self._weight.block_variable.checkpoint = pyadjoint.AdjFloat(weight)
        self.tape.recorded = None

    def values(self) -> dict[str, float]:
        """Of the two terms, at the last point."""
        return {name: float(one.block_variable.saved_output) for name, one in self.numbers.items()}

    def fresh(self, values: Sequence[Array]) -> float:
        """The objective from the user's functions, without the tape; NaN if a solve fails."""
        # The functions may see the controls as variables of their own, so those are set in place.
        functions = [c for c in self.controls if isinstance(c, fd.Function)]
        constants = [constant for block in self.tape.blocks for constant in constants_in(block)]
        with restored_afterward([*functions, *constants]), pyadjoint.stop_annotating():
            controls = [
                filled(c, v) if isinstance(c, fd.Function) else pyadjoint.AdjFloat(v[0])
                for c, v in zip(self.controls, values, strict=True)
            ]
            try:
                terms = self._terms(controls).values()
            except (SolverFailure, fd.ConvergenceError):
                return math.nan
            numbers = [fd.assemble(term) if isinstance(term, Form) else term for term in terms]
        return float(numbers[0] + self.weight * sum(numbers[1:]))

    def _terms(self, controls: Sequence[Any]) -> dict[str, Any]:
        if self.forward:
            terms = {"misfit": self.misfit(called(self.forward, controls, self.names))}
        else:
            terms = {"misfit": called(self.misfit, controls, self.names)}
        if (given := self.regularization) is not None:
            is_function = callable(given) and not isinstance(given, Form)
            terms["regularization"] = called(given, controls, self.names) if is_function else given
        return terms


def called(function: Callable[..., Any], controls: Sequence[Any], names: Sequence[str]) -> Any:
    """Named controls are passed by keyword."""
    return function(**dict(zip(names, controls, strict=True))) if names else function(*controls)


def as_number(term: Any, name: str) -> pyadjoint.AdjFloat:
    number = fd.assemble(term) if isinstance(term, Form) and not term.arguments() else term
    if not isinstance(number, pyadjoint.AdjFloat):
        raise InputError(
            f"{name} must give a UFL form without test functions, or a number that pyadjoint has "
            f"recorded, as from assemble or image_misfit; it gave {type(term).__name__}"
        )
    return number


def _names_of(controls: Any) -> list[str]:
    if not isinstance(controls, Mapping):
        return []
    if not controls or not all(isinstance(name, str) for name in controls):
        raise InputError("a dict of controls needs a name for each, as in {'rate': 0.1}")
    return list(controls)


def _as_control(given: Any) -> Any:
    if isinstance(given, int | float | ScalarParameter):
        return pyadjoint.AdjFloat(given.value if isinstance(given, ScalarParameter) else given)
    if not isinstance(given, fd.Constant):
        require_function(given, "a control that is not a number")
    return given
