"""Solving a user's problem: the weight, the optimizer's run, the verdict and the summary."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any
from weakref import WeakSet

import numpy as np
import pyadjoint
from ufl import Form

from femopt.core import verdict
from femopt.core.controls import Controls
from femopt.core.functionals import TapedFunctional
from femopt.core.recording import Recording
from femopt.core.replay.constants import may_have_changed
from femopt.core.statistics import weights
from femopt.core.statistics.least_squares import LeastSquares, Residuals
from femopt.core.statistics.posterior import Posterior, laplace_posterior
from femopt.core.statistics.priors import Density, MaternMetric, MaternPrior
from femopt.fem.values import values_of
from femopt.optimize import checks
from femopt.optimize.checks import DerivativeCheck
from femopt.optimize.objective import Objective
from femopt.optimize.options import SolverOptions
from femopt.optimize.solution import Limits, Solution, settle_on, summarize
from femopt.results.controls import describe_controls
from femopt.results.result import Result
from femopt.results.run import Run
from femopt.runtime import parallel
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.progress import begin, warn, without_warnings

_LIMITS = Limits(1e-6, max_iterations=100, max_krylov=200, forcing=0.1, reproducibility=1e-8)
# A step that is solved for too well lands far beyond the bounds.
_LIMITS_IF_BOUNDED = replace(_LIMITS, max_krylov=20)

# The results of tapes that have failed the check, which has overwritten their recorded values.
_SUSPECTS: WeakSet[Any] = WeakSet()

Rows = list[dict[str, Any]]
Minimize = Callable[[Array, SolverOptions, Limits], Solution]


class Fit:
    """A tape with its controls. It has a `recording` if it was made from a user's functions."""

    def __init__(
        self, tape: TapedFunctional, recording: Recording | None, bounds: Any, preconditioner: Any
    ) -> None:
        self.tape, self.recording = tape, recording
        given = (recording.names, recording.given) if recording else ()
        self.controls = controls = Controls(tape.reduced, *given)
        with parallel.using(controls.comm), pyadjoint.stop_annotating():
            covariances = {n: metric.solve for n, (metric, _) in self._priors().items()}
            inverse = controls.preconditioner(preconditioner, self._form(), covariances)
            self.objective = Objective(tape, controls.space(bounds), inverse)
            self.objective.has_value = True
            self.of_replay = self._check_replay() if recording or _is_as_recorded(tape) else []
            self.fresh = recording and verdict.FreshRuns(recording.fresh, self.objective, controls)
        self.noisy = [misfit for misfit, _ in tape.operators(LeastSquares) if misfit.has_noise]

    def terms(self) -> dict[str, float]:
        return self.recording.values() if self.recording else {}

    def solve(self, minimize: Minimize, solver: SolverOptions, weight: Any) -> Result:
        bounds, solutions = self.objective.space.bounds, list[Solution]()
        limits = _LIMITS if bounds is None else _LIMITS_IF_BOUNDED
        self._require_weight(weight)

        def descend(weight: float | None, start: Array) -> Array:
            if weight is not None and self.recording:
                self.recording.weight = weight
            start = start if bounds is None else np.clip(start, *bounds)
            solutions.append(minimize(start, solver, limits))
            return solutions[-1].controls

        with Run("minimize", {"bounds": self._checksum(bounds)}, solver) as run:
            derivatives = solver.choose_derivatives("on your own problem")
            tables, doubts = dict[str, Rows](), list[str]()
            with run.clock.stage("solve"):
                if isinstance(weight, str):
                    weight, tables["weights"], doubts, solution = self._choose(
                        weight, descend, solutions
                    )
                    settle_on(solution, solutions, self.objective)
                else:
                    descend(weight, self.controls.current())
            solution = solutions[-1]
            first, last = solution.history[0], solution.history[-1]
            fall = last["gradient"] / (first["gradient"] or 1.0)
            quality = {"objective": last["objective"], **self.terms(), "relative_gradient": fall}
            unused = verdict.of_unused(self.tape, self.controls) if self.recording else []
            doubts += unused or verdict.of_convergence(solution, fall)
            with run.clock.stage("checks"):
                doubts += self._judge(solution, quality, tables)
            run.judge(self.of_replay + doubts)
            found = self.controls.functions(solution.controls)
            summary = run.summary(
                quality,
                parameters={"derivatives": derivatives} | ({"weight": weight} if weight else {}),
                controls=describe_controls(found, self.controls.names),
                convergence=summarize(solutions),
            )
        return Result(summary, tables=tables, controls=found, comm=self.controls.comm)

    def check_derivatives(self, direction: Any, step: float) -> DerivativeCheck:
        objective, point = self.objective, self.controls.current()
        directions = self.controls.directions(direction)
        objective.value(point)
        if not parallel.total(int(objective.gradient().any())):
            raise InputError(
                "the gradient is zero, which shows nothing; move the controls, or check that "
                "the functional was recorded from them after continue_annotation()"
            )
        check = checks.check_derivatives(objective, point, *directions, step, halvings=6)
        if self.of_replay:
            warn(self.of_replay[0])
            check = replace(check, fresh_run_error=math.inf)
        elif self.fresh:
            check = replace(check, fresh_run_error=self.fresh.error(point, step * directions[0]))
        objective.value(point)
        objective.gradient()
        return check

    def posterior(self, prior: Any, rank: int) -> Posterior:
        form, controls = self._form(), self.controls
        entries = controls.one_each(prior, "prior")
        if prior is None and form is not None and self.recording:
            weighted = form if self.recording.weight == 1 else self.recording.weight * form
            present = [any(f is c.control for f in form.coefficients()) for c in controls.controls]
            entries = [weighted if is_in else None for is_in in present]

        def known() -> dict[int, tuple[MaternMetric, float]]:
            # After a gradient, a term's adjoint value is its factor in the objective.
            found = self._priors().items()
            return {n: (metric, float(output.adj_value)) for n, (metric, output) in found}

        entries = [None if isinstance(entry, MaternPrior) else entry for entry in entries]
        return laplace_posterior(self.objective, controls, entries, known, rank)

    def _check_replay(self) -> list[str]:
        variable = self.tape.reduced.functional.block_variable
        _SUSPECTS.add(variable)
        is_open = not self.recording and may_have_changed(self.tape.blocks)
        if not (doubts := verdict.of_replay(self.tape, self.objective, self.controls, is_open)):
            _SUSPECTS.discard(variable)
        return doubts

    def _form(self) -> Form | None:
        return self.recording.prior if self.recording else None

    def _priors(self) -> dict[int, tuple[MaternMetric, Any]]:
        """For the controls that a `MaternPrior` has taken, its metric and its value's variable."""
        numbers = {one.block_variable: n for n, one in enumerate(self.controls.controls)}
        return {
            numbers[block.get_dependencies()[0]]: (density.metric, block.get_outputs()[0])
            for density, block in self.tape.operators(Density)
            if block.get_dependencies()[0] in numbers
        }

    def _judge(
        self, solution: Solution, quality: dict[str, Any], tables: dict[str, Rows]
    ) -> list[str]:
        """Also adds the evidence to `quality`, and the numbers' intervals to `tables`."""
        controls, doubts = self.controls, []
        if self.noisy:
            residuals = Residuals.of(self.noisy)
            quality["residual_over_noise"], doubts = residuals.ratio, residuals.doubts
        fractions = verdict.on_bounds(controls, solution.controls, self.objective.space.bounds)
        if any(fractions):
            quality["on_bounds"] = max(fractions)
        doubts += verdict.of_bounds(controls, fractions, bool(self.noisy))
        if self.fresh:
            doubts += self.fresh.doubts(solution.controls, quality["objective"])
        if self.noisy and not controls.distributed:
            # The verdict has said all that the posterior would warn of.
            with suppress(InputError), without_warnings():
                posterior = self.posterior(None, len(controls.controls))
                tables |= _tables(posterior)
                doubts += [f"the data do not determine {name}" for name in posterior.undetermined()]
        elif controls.names and any(controls.replicated):
            values = controls.values(solution.controls)
            tables["estimates"] = [
                {"parameter": controls.title(n), "value": float(values[n][0])}
                for n in np.flatnonzero(controls.replicated).tolist()
            ]
        return doubts

    def _require_weight(self, weight: Any) -> None:
        if weight is None:
            return
        if not (
            weight in weights.METHODS or (isinstance(weight, Real) and 0 < float(weight) < math.inf)
        ):
            methods = " or ".join(map(repr, weights.METHODS))
            raise InputError(f"weight must be a number above 0, {methods}, not {weight!r}")
        if not self.recording or self.recording.regularization is None:
            raise InputError("weight needs a regularization")
        if weight == "discrepancy" and not self.noisy:
            raise InputError("the discrepancy principle needs the noise: image_misfit(..., noise=)")

    def _choose(
        self, method: str, descend: Callable[[float, Array], Array], solutions: list[Solution]
    ) -> tuple[float, Rows, list[str], Solution]:
        """The weight, a row for each that was tried, any doubt, and the weight's solution."""
        assert self.recording
        rows, doubts, start = Rows(), list[str](), self.controls.current()

        def solve(weight: float) -> weights.Row:
            begin(f"Trying the weight {weight:.3g}")
            # From the nearest larger weight's minimum, which is the smoother start.
            larger = [(row["weight"], n) for n, row in enumerate(rows) if row["weight"] > weight]
            descend(weight, solutions[min(larger)[1]].controls if larger else start)
            misfit, penalty = self.terms().values()
            rows.append({"weight": weight, "misfit": misfit, "penalty": penalty / weight})
            if self.noisy:
                rows[-1]["residual_over_noise"] = Residuals.of(self.noisy).ratio
            return rows[-1]

        if method == "discrepancy":
            weight = weights.by_discrepancy(
                solve, self._largest_weight(), Residuals.of(self.noisy).data
            )
        else:
            weight, doubts = weights.by_l_curve(solve, self._largest_weight())
        self.recording.weight = weight
        chosen = min(range(len(rows)), key=lambda n: abs(math.log(rows[n]["weight"] / weight)))
        return weight, sorted(rows, key=lambda row: -row["weight"]), doubts, solutions[chosen]

    def _largest_weight(self) -> float:
        """With it, the regularization curves far more than the misfit along the gradient."""
        assert self.recording
        objective, point, curvatures = self.objective, self.controls.current(), []
        for weight in (0.0, 1.0):
            self.recording.weight = weight
            objective.value(point)
            gradient = objective.gradient()
            if not weight:
                step = objective.space.riesz(gradient)
            curvatures.append(objective.dot(step, objective.hessian(step, full_newton=False)))
        of_misfit, of_penalty = curvatures[0], curvatures[1] - curvatures[0]
        return 100 * of_misfit / of_penalty if min(of_misfit, of_penalty) > 0 else 1.0

    def _checksum(self, bounds: tuple[Array, Array] | None) -> Array | None:
        """Of the bounds, for a checkpoint. It is alike on any number of ranks."""
        squashed = [np.arctan(bound) for bound in bounds or ()]
        sums = [self.objective.dot(part, x) for part in squashed for x in (part, 1 + 0 * part)]
        return np.array([float(f"{total:.8g}") for total in sums]) if sums else None


def _is_as_recorded(tape: TapedFunctional) -> bool:
    """Whether a user's tape is at its recorded point, and only a failed check has replayed it."""
    if (functional := getattr(tape.reduced, "functional", None)) is None or not tape.blocks:
        return False
    pairs = [(one.tape_value(), one.control) for one in tape.reduced.controls]
    if parallel.total(sum(not np.array_equal(values_of(a), values_of(b)) for a, b in pairs)):
        return False
    variable = functional.block_variable
    return variable in _SUSPECTS or variable.saved_output == functional


def _tables(posterior: Posterior) -> dict[str, Rows]:
    intervals = posterior.intervals()
    columns = "value", "deviation", "lower_90", "upper_90"
    rows = (zip(columns, estimate, strict=True) for estimate in intervals.values())
    return {
        "estimates": [
            {"parameter": name} | {key: value for key, value in row if math.isfinite(value)}
            for name, row in zip(intervals, rows, strict=True)
        ],
        "correlations": [
            {"correlation of": name} | dict(zip(intervals, row.tolist(), strict=True))
            for name, row in zip(intervals, posterior.correlations(), strict=True)
        ],
    }
