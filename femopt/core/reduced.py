"""The methods of `InverseProblem`, for a `ReducedFunctional` that the user has recorded."""

from __future__ import annotations

from typing import Any

from femopt.core.problem import InverseProblem
from femopt.core.statistics.posterior import Posterior
from femopt.optimize.checks import DerivativeCheck
from femopt.optimize.options import SolverOptions
from femopt.results.result import Result


def minimize(
    reduced: Any,
    solver: SolverOptions | None = None,
    *,
    bounds: Any = None,
    preconditioner: Any = None,
) -> Result:
    """Minimize a `ReducedFunctional` from its controls' values, and leave it at the minimum.

    Parameters
    ----------
    reduced : pyadjoint.ReducedFunctional
        Its gradients are measured in each control's `riesz_map`, by default that of L².
    solver : SolverOptions, optional
        The method and when it stops.
    bounds, preconditioner : optional
        As for `InverseProblem`. The default preconditioner is the Riesz map.

    Returns
    -------
    Result
        With the list `controls`, and a `summary`.

    Examples
    --------
    >>> (best,) = femopt.minimize(cost, bounds=(0, None), preconditioner=penalty).controls
    """
    return InverseProblem.of_reduced(reduced, bounds, preconditioner).solve(solver)


def check_derivatives(
    reduced: Any, direction: Any = None, *, step: float = 1e-2
) -> DerivativeCheck:
    """Run a Taylor test of a `ReducedFunctional` at its controls' values.

    Parameters
    ----------
    reduced : pyadjoint.ReducedFunctional
        It is left at those values.
    direction, step : optional
        As for `InverseProblem.check_derivatives`, which also describes the result.

    Examples
    --------
    >>> assert femopt.check_derivatives(cost).passed
    """
    return InverseProblem.of_reduced(reduced).check_derivatives(direction, step=step)


def posterior(reduced: Any, prior: Any, *, rank: int = 500) -> Posterior:
    """The Laplace approximation at the controls' values, where `minimize` has left them.

    Parameters
    ----------
    reduced : pyadjoint.ReducedFunctional
        The negative log-posterior: the misfit over the variance of the noise, plus the prior.
    prior, rank
        As for `InverseProblem.posterior`, which also describes the result.

    Examples
    --------
    >>> (variance,) = femopt.posterior(cost, penalty).variance()
    """
    return InverseProblem.of_reduced(reduced).posterior(prior, rank=rank)
