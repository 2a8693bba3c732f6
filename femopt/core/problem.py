"""The one form of every problem: minimize misfit(forward(controls)) + regularization(controls)."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

from femopt.io.arguments import checked
from femopt.optimize.checks import DerivativeCheck
from femopt.optimize.objective import ControlSpace, Objective
from femopt.optimize.operators import IDENTITY, Composed, Functional, Sum
from femopt.optimize.options import SolverOptions
from femopt.optimize.solution import Limits, Solution
from femopt.results.checkpoint import active_journal
from femopt.results.result import Result
from femopt.runtime import parallel
from femopt.runtime.arrays import Array

if TYPE_CHECKING:
    from femopt.core.fitting import Fit
    from femopt.core.statistics.posterior import Posterior


class Model(NamedTuple):
    """A forward model that takes a Firedrake function of each of its `spaces`."""

    solve: Callable[..., Any]
    spaces: Sequence[Any]


class InverseProblem:
    """Find the controls that minimize `misfit(forward(*controls)) + regularization(*controls)`.

    pyadjoint records the three functions once, and replays them. They are called again only to
    check that replay. All ranks of the controls' mesh make the same calls.

    Parameters
    ----------
    forward : callable or None
        Takes the controls and returns the state, for example from `integrate`, `equilibrium` or
        Firedrake's `solve`. With None, the misfit takes the controls themselves.
    misfit : callable
        Takes the state and returns a number, as `image_misfit` does, or a UFL form.
    regularization : callable or ufl.Form, optional
        Takes the controls and returns a UFL form or a number; or is that form itself.
    controls : firedrake.Function, float, ScalarParameter, or a list or a dict of those
        The unknowns, with their first guess as their values. They are left unchanged. Those of a
        dict are passed by keyword.
    bounds : pair, or a list or a dict of pairs, optional
        (lower, upper) for each control. Each bound is a number, a function or None.
    preconditioner : optional
        For each control, a form whose Hessian is near the objective's, a bilinear form, or a
        function from a cofunction to a function. The default is the regularization's form.

    Examples
    --------
    >>> problem = femopt.InverseProblem(
    ...     forward=lambda k: femopt.equilibrium(residual, guess, k),
    ...     misfit=lambda state: femopt.image_misfit(state, "scan.nii.gz"),
    ...     regularization=lambda k: 1e-3 * femopt.forms.h1_penalty(k),
    ...     controls=conductivity,
    ...     bounds=(0.01, None),
    ... )
    >>> femopt.save(problem.solve(), "fit")
    """

    comm: Any = None
    _fit: Fit

    def __init__(
        self,
        forward: Any,
        misfit: Any,
        regularization: Any = None,
        controls: Any = None,
        *,
        bounds: Any = None,
        preconditioner: Any = None,
    ) -> None:
        # The built-in problems give a ControlSpace, with operators and functionals of arrays.
        if isinstance(controls, ControlSpace):
            terms = [_reduced_misfit(misfit, forward), *filter(None, [regularization])]
            self.terms = Sum(terms)
            self.objective = Objective(self.terms, controls, preconditioner)
            return
        import_module("femopt.fem")
        from femopt.core.recording import Recording

        recording = Recording(forward, misfit, regularization, controls)
        self._adopt(recording.tape, recording, bounds, preconditioner)

    @checked
    def solve(
        self, solver: SolverOptions | None = None, *, weight: float | str | None = None
    ) -> Result:
        """Minimize from the current point, and stay at the minimum.

        Parameters
        ----------
        solver : SolverOptions, optional
            The method and when it stops.
        weight : float, "discrepancy" or "l-curve", optional
            A factor for the regularization, or the rule by which to choose it. It stays for later
            calls. The discrepancy principle needs an `image_misfit` with `noise`.

        Returns
        -------
        Result
            Its `controls` is a list with a new function or number for each control, and its
            `summary` has the verdict and the convergence history. `save` writes it.
        """
        with self._working():
            return self._fit.solve(self.minimize, solver or SolverOptions(), weight)

    def check_derivatives(self, direction: Any = None, *, step: float = 1e-2) -> DerivativeCheck:
        """Run a Taylor test at the current point, and return to that point.

        Parameters
        ----------
        direction : optional
            A function or a number for each control. By default it is random, and as large as the
            control.
        step : float
            The remainders are taken at `step` times the direction, and at six halvings of that.

        Returns
        -------
        object
            With `passed`, `gradient_rate` (2 if right), `hessian_rate` (3 if right),
            `hessian_asymmetry`, `gauss_newton_asymmetry`, and `fresh_run_error`: by which
            fraction the change along the direction differs from that of a new run of the model.
        """
        with self._working():
            return self._fit.check_derivatives(direction, step)

    def posterior(self, prior: Any = None, *, rank: int = 500) -> Posterior:
        """The Laplace approximation at the current point, where `solve` has left the problem.

        The objective must be the negative log-posterior, so give `image_misfit` the
        noise. Bounds are not taken into account.

        Parameters
        ----------
        prior : optional
            For each control, the quadratic penalty on it, or for a number 1/variance. The default
            is the regularization's form or `MaternPrior`; a number that is in neither has no prior.
        rank : int
            The most Gauss-Newton Hessian actions to take.

        Returns
        -------
        object
            With `mean`, `eigenvalues`, `variance(probes=None)`, `samples(count, seed=0)`,
            `intervals(level=0.9)`, `correlations()`, `of(quantity, level=0.9, samples=None)` and
            `plot()`.
        """
        with self._working():
            return self._fit.posterior(prior, rank)

    # What follows is for the built-in problems and is not public.

    def minimize(self, start: Array, solver: SolverOptions, limits: Limits) -> Solution:
        """One run of TAO, with a checkpoint if one is being kept."""
        from femopt.optimize.tao import minimize

        return minimize(self.objective, start, solver, limits, self.monitor, active_journal())

    def monitor(self) -> dict[str, float]:
        """Figures of the current point for the convergence history."""
        return {"misfit": self.terms.values[0]} if self.comm is None else self._fit.terms()

    @classmethod
    def of_reduced(
        cls, reduced: Any, bounds: Any = None, preconditioner: Any = None
    ) -> InverseProblem:
        """The problem of a `ReducedFunctional` that the user has recorded."""
        from femopt.core.functionals import TapedFunctional

        problem = cls.__new__(cls)
        problem._adopt(TapedFunctional(reduced), None, bounds, preconditioner)
        return problem

    def _adopt(self, tape: Any, recording: Any, bounds: Any, preconditioner: Any) -> None:
        from femopt.core.fitting import Fit

        self._fit = Fit(tape, recording, bounds, preconditioner)
        self.comm, self.objective = self._fit.controls.comm, self._fit.objective

    @contextmanager
    def _working(self) -> Iterator[None]:
        import pyadjoint

        with parallel.using(self.comm), pyadjoint.stop_annotating():
            yield


def _reduced_misfit(misfit: Functional, forward: Any) -> Functional:
    """misfit ∘ forward, for stages that run in the order given. A `Model` goes on a tape."""
    for stage in reversed(forward if isinstance(forward, list) else [forward or IDENTITY]):
        if isinstance(stage, Model):
            from femopt.core.functionals import TapedModel

            misfit = TapedModel(misfit, stage)
        else:
            misfit = Composed(misfit, stage)
    return misfit
