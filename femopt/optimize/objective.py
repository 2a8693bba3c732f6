"""What an optimizer may ask of a problem, and what a problem may ask of a discretization.

Controls and directions are arrays of this rank's entries. Gradients and Hessian actions are
dual: their plain dot product with a direction, summed over ranks, is a derivative.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from femopt.runtime import parallel
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.options import refuse_lacking

Penalty = Callable[[Any], Any]
"""A user's function from a Firedrake function to a UFL form. Only `fem` looks inside."""


def require_penalty(penalty: Penalty, backend: str) -> None:
    if not callable(penalty):
        raise InputError("penalty must be a function that returns a UFL form")
    refuse_lacking(backend, {"a penalty": backend != "fem"})


class Objective(ABC):
    """A function to minimize. `value` also sets the point at which derivatives are taken."""

    distributed: bool = True
    """Whether the ranks share the controls out. If not, each holds all of them."""

    bounds: tuple[Array, Array] | None = None

    loosest_forcing: float = 0.5
    """The relative residual at which the first Newton systems count as solved."""

    reproducibility: float = 1e-2
    """By this share the value at a checkpoint's controls may differ, for the same problem."""

    has_metric: bool = False
    """Whether `riesz` is more than a factor, so that L-BFGS and bounds have to heed it."""

    @abstractmethod
    def value(self, controls: Array) -> float: ...

    @abstractmethod
    def gradient(self) -> Array: ...

    @abstractmethod
    def hessian(self, direction: Array, exact: bool) -> Array:
        """The full Hessian's action if `exact`, else Gauss-Newton's. Follows `gradient`."""

    def riesz(self, dual: Array) -> Array:
        """The direction that represents a gradient in the problem's inner product."""
        return dual

    def prepare_preconditioner(self) -> Array | None:
        """Called before each Newton step. A small problem returns a matrix near its Hessian."""
        return None

    def precondition(self, dual: Array) -> Array:
        """Apply an approximate inverse Hessian, where there is no matrix."""
        return self.riesz(dual)

    def labels(self) -> Array | None:
        """For distributed controls, a number for each that does not depend on the ranks."""
        return None

    def monitor(self) -> dict[str, float]:
        """Figures of the current point to keep in the convergence history."""
        return {}

    def dot(self, first: Array, second: Array) -> float:
        own = float(first.ravel() @ second.ravel())
        return parallel.total(own) if self.distributed else own


class Functional(Protocol):
    """A PDE-constrained number as a function of several arrays, as a backend offers it."""

    def value(self, controls: Sequence[Array]) -> float: ...

    def gradient(self) -> list[Array]: ...

    def hessian(self, directions: Sequence[Array], exact: bool) -> list[Array]: ...
