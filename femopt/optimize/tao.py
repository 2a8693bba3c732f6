"""The one optimizer: PETSc's TAO, driving any `Objective`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from femopt.optimize.bounds import damping, feasible_step, held, updated
from femopt.optimize.krylov import Action, HessianAction, NewtonSystem, Restricted
from femopt.optimize.objective import Objective
from femopt.optimize.options import SolverOptions
from femopt.optimize.solution import Limits, Solution
from femopt.runtime import parallel
from femopt.runtime.arrays import Array
from femopt.runtime.errors import FemoptError, InputError
from femopt.runtime.progress import log, warn

_solver_numbers = itertools.count()
# The barrier's parabola has its minimum at a quarter of the step.
_STEEPNESS = 1.0


def minimize(
    objective: Objective,
    start: Array,
    options: SolverOptions,
    limits: Limits,
    monitor: Callable[[], dict[str, float]] = dict,
    journal: Any = None,
) -> Solution:
    """Minimize by inexact, preconditioned Newton-Krylov or by L-BFGS.

    `monitor` gives further figures for the history, and a `Journal` keeps a checkpoint of each
    step. On return the objective is at the solution, with its gradient evaluated.
    """
    if options.method == "lbfgs":
        options.warn_of_unused("globalization max_krylov", "with `--method lbfgs`")
    driver = _Driver(objective, start, options, limits.overridden_by(options), monitor)
    return driver.solve(journal)


class _Driver:
    def __init__(
        self,
        objective: Objective,
        start: Array,
        options: SolverOptions,
        limits: Limits,
        monitor: Callable[[], dict[str, float]],
    ) -> None:
        self.objective, self.options, self.limits = objective, options, limits
        self.comm = parallel.world() if objective.space.distributed else PETSc.COMM_SELF
        self.solution = Solution(np.array(start, dtype=float))
        self.space, self.monitor = objective.space, monitor
        self.resumed = self.full_newton = self.indefinite = False
        self.x = self.vector(self.solution.controls)
        self.point: Array | None = None
        self.value = math.nan
        self.gradient: Array | None = None
        self.pairs: list[tuple[Array, Array]] = []
        self.accepted: tuple[Array, float, Array] | None = None
        self.damping: Array | float = 0.0
        self.tao = PETSc.TAO().create(self.comm)
        self.tao.setOptionsPrefix(f"femopt{next(_solver_numbers)}_")

    def resume(self) -> None:
        self.labels = self.space.labels() if self.space.labels else np.arange(self.x.local_size)
        self.key, record = self.journal.begin(self.labels, self.x.size)
        if not record:
            return
        stored = Solution(**record)
        self.x.array[:] = stored.controls
        value = self.evaluate(self.x)
        # Another release or number of ranks may pose another problem in this place.
        last = stored.history[-1]["objective"] if stored.history else math.nan
        if math.isclose(value, last, rel_tol=self.limits.reproducibility):
            self.solution, self.resumed = stored, True
            log.info(f"  resuming after step {len(stored.history) - 1}")
        else:
            log.info("  starting from the checkpoint's unknowns")

    def solve(self, journal: Any) -> Solution:
        self.journal = journal
        if journal:
            self.resume()
        if not self.solution.stop:
            self.iterate()
        if not math.isfinite(self.evaluate(self.x)):
            raise FemoptError("the optimizer diverged: the objective is not finite")
        self.differentiate(self.x)
        self.tao.destroy()
        return self.solution

    def iterate(self) -> None:
        tao, solution = self.tao, self.solution
        database = PETSc.Options(tao.getOptionsPrefix())
        try:
            self.configure(database)
            tao.solve(self.x)
            self.warn_of_unused(database)
        except PETSc.Error as error:
            cause = error.__cause__
            while isinstance(cause, PETSc.Error):
                cause = cause.__cause__
            if cause is not None:
                raise cause from cause.__cause__
            raise
        finally:
            for name in database.getAll():
                del database[name]
        solution.stop = solution.stop or _describe(tao.getConvergedReason())
        self.keep()

    def warn_of_unused(self, database: PETSc.Options) -> None:
        # Some are read only in the first step.
        unused = [f"-{name}" for name in _parse(self.options.petsc) if not database.used(name)]
        if unused and len(self.solution.history) > 1:
            warn(f"`--petsc`: TAO made no use of {' '.join(unused)}", once=True)

    def keep(self) -> None:
        self.solution.controls = self.x.array_r.copy()
        if self.journal:
            record = {
                name: value for name, value in vars(self.solution).items() if name != "controls"
            }
            self.journal.store(self.key, record, self.labels, self.solution.controls)

    def configure(self, database: PETSc.Options) -> None:
        tao, options, bounded = self.tao, self.options, self.space.bounds is not None
        trust = options.globalization == "trust-region"
        tao.setObjective(self.value_for_tao)
        tao.setObjectiveGradient(self.evaluate_with_gradient, self.x.duplicate())
        tao.setGradient(self.evaluate_with_gradient)
        tao.setMonitor(self.record)
        tao.setTolerances(gatol=0.0, grtol=0.0, gttol=0.0)
        # TAO wants at least one step, so `record` enforces the limit too.
        taken = max(len(self.solution.history) - 1, 0)
        # It also counts the tries that a trust region rejects.
        tao.setMaximumIterations(max(self.limits.max_iterations - taken, 1) * (10 if trust else 1))
        if self.space.bounds is not None:
            tao.setVariableBounds(*(self.vector(bound) for bound in self.space.bounds))
        else:
            tao.setGradientNorm(self.matrix(Action(self.space.riesz)))
        if options.method == "lbfgs":
            self.configure_lbfgs()
        else:
            tao.setType(("bntr" if trust else "bnls") if bounded else ("ntr" if trust else "nls"))
            self.configure_newton(database, trust)
        try:
            for name, value in _parse(options.petsc).items():
                database[name] = value
            tao.setFromOptions()
        except PETSc.Error as error:
            raise InputError(
                f"`--petsc` {options.petsc!r}: PETSc does not accept these options"
            ) from error

    def configure_lbfgs(self) -> None:
        bounded = self.space.bounds is not None
        self.tao.setType("bqnls" if bounded else "lmvm")
        # A first Hessian that couples the unknowns would lead out of the bounds.
        if bounded or not self.space.has_metric:
            return
        # Only the first Hessian's inverse is ever applied.
        first = self.matrix(Action(np.copy))
        self.tao.setLMVMH0(first)
        ksp = self.tao.getLMVMH0KSP()
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(Action(self.objective.precondition))

    def configure_newton(self, database: PETSc.Options, trust: bool) -> None:
        self.action = HessianAction(self.apply_hessian)
        hessian = self.matrix(self.action)
        self.evaluate(self.x)
        self.differentiate(self.x)
        ksp = self.tao.getKSP()
        ksp.setType("stcg" if trust else "python")
        restricted = Restricted(self.objective.precondition, self.action, self.x)
        if not trust:
            ksp.setPythonContext(NewtonSystem(self.convexify, self.make_feasible, restricted))
        ksp.setTolerances(max_it=self.limits.max_krylov)
        if self.space.distributed:
            self.tao.setHessian(self.prepare_step, hessian)
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(restricted)
        else:
            # A matrix, because TAO restricts it to the variables that are off their bounds.
            near = PETSc.Mat().createDense(self.x.size, comm=self.comm)
            near.setUp()
            near.assemble()
            self.tao.setHessian(self.prepare_step, hessian, near)
            ksp.getPC().setType("lu")
        database["tao_ls_type"] = "armijo"
        database["tao_ls_max_funcs"] = 12
        family = "bnk" if self.space.bounds is not None else self.tao.getType()
        database[f"tao_{family}_init_type"] = "direction"
        if self.space.bounds is not None:
            # Bertsekas's estimate wants the Hessian's diagonal, which an action does not give.
            database["tao_bnk_as_type"] = "none"

    def vector(self, array: Array) -> PETSc.Vec:
        return PETSc.Vec().createWithArray(np.array(array, dtype=float), comm=self.comm)

    def matrix(self, action: Action) -> PETSc.Mat:
        matrix = PETSc.Mat().createPython((self.x.getSizes(),) * 2, action, comm=self.comm)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix.setUp()

    def evaluate(self, x: PETSc.Vec) -> float:
        """TAO often asks again at the same point, which then costs nothing."""
        moved = self.point is None or not np.array_equal(self.point, x.array_r)
        if parallel.total(int(moved)):
            self.point = x.array_r.copy()
            self.value, self.gradient = self.objective.value(self.point), None
            self.solution.evaluations += 1
            if self.solution.evaluations == 1 and not math.isfinite(self.value):
                raise FemoptError("the objective is not finite at the starting point")
        return self.value

    def differentiate(self, x: PETSc.Vec) -> Array:
        self.evaluate(x)
        if self.gradient is None:
            self.gradient = self.objective.gradient()
            self.solution.gradients += 1
        return self.gradient

    def evaluate_with_gradient(self, _: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        if math.isfinite(self.evaluate(x)):
            gradient.array[:] = self.differentiate(x)
            return self.value
        value, gradient.array[:] = self.barrier(x.array_r)
        return value

    def value_for_tao(self, _: PETSc.TAO, x: PETSc.Vec) -> float:
        return self.value if math.isfinite(self.evaluate(x)) else self.barrier(x.array_r)[0]

    def barrier(self, point: Array) -> tuple[float, Array | float]:
        """A value and a gradient for a trial point at which the equation cannot be solved.

        Most of TAO's methods stop at an infinite value. This parabola makes them shorten the step.
        """
        if self.accepted is None:
            return math.inf, 0.0
        start, value, gradient = self.accepted
        step = point - start
        fall = abs(self.objective.dot(gradient, step))
        curvature = (_STEEPNESS + 1) * fall / (self.objective.dot(step, step) or 1.0)
        return value + _STEEPNESS * fall, gradient + 2 * curvature * step

    def apply_hessian(self, direction: Array) -> Array:
        self.solution.hessian_actions += 1
        # A trust region asks again at the old point after it has tried and rejected a new one.
        self.differentiate(self.linearized)
        action = self.objective.hessian(direction, self.full_newton)
        if self.full_newton and self.objective.dot(direction, action) < 0:
            self.indefinite = True
        if self.space.distributed:
            return action
        self.pairs.append((direction.copy(), action))
        return action + self.damping * direction

    def convexify(self) -> bool:
        """Where Newton's Hessian has negative curvature, this step takes Gauss-Newton's."""
        replaced = self.full_newton and self.indefinite
        self.full_newton = self.full_newton and not replaced
        return replaced

    def make_feasible(self, ascent: PETSc.Vec) -> None:
        """TAO solves for minus the step, on the unknowns that it takes for free."""
        if self.space.bounds is None or not self.space.distributed:
            return
        places, step = self.action.places(ascent, self.x), np.zeros(self.x.local_size)
        movable = np.zeros(len(step), bool)
        step[places], movable[places] = -ascent.array_r, True
        lower, upper = (
            np.where(movable, b - self.linearized.array_r, 0) for b in self.space.bounds
        )
        gradient, most = self.differentiate(self.linearized), self.limits.max_krylov
        step = feasible_step(
            self.objective, self.apply_hessian, gradient, step, (lower, upper), most
        )
        ascent.array[:] = -step[places]

    def prepare_step(
        self, tao: PETSc.TAO, x: PETSc.Vec, hessian: PETSc.Mat, near: PETSc.Mat
    ) -> None:
        self.linearized = x.copy()
        self.differentiate(x)
        self.action.offset, self.full_newton, self.indefinite = (
            0.0,
            self.options.method == "newton",
            False,
        )
        hessian.assemble()
        approximation = self.objective.update_preconditioner()
        if not self.space.distributed:
            approximation = np.eye(x.size) if approximation is None else approximation
            approximation, self.pairs = updated(approximation, self.pairs), []
            if self.space.bounds is not None:
                self.damping = damping(
                    approximation, self.differentiate(x), x.array_r, self.space.bounds
                )
            near.getDenseArray()[:] = approximation + self.damping * np.eye(x.size)
            near.assemble()
        # Superlinear forcing (Nocedal and Wright, algorithm 7.1).
        history = self.solution.history
        reduction = history[-1]["gradient"] / history[0]["gradient"] if history else 1.0
        tao.getKSP().setTolerances(rtol=min(self.limits.forcing, math.sqrt(reduction)))

    def free_gradient_norm(self, bounds: tuple[Array, Array]) -> float:
        """Without what the bounds hold back. TAO's own figure would depend on the mesh."""
        gradient = self.differentiate(self.x)
        free = np.where(held(gradient, self.x.array_r, bounds), 0, gradient)
        return math.sqrt(max(self.objective.dot(free, self.space.riesz(free)), 0))

    def record(self, tao: PETSc.TAO) -> None:
        _, value, gradient, *_ = tao.getSolutionStatus()
        if self.space.bounds is not None and self.space.has_metric:
            gradient = self.free_gradient_norm(self.space.bounds)
        if value == self.value and self.gradient is not None and self.point is not None:
            self.accepted = self.point, value, self.gradient
        history = self.solution.history
        repeated, self.resumed = self.resumed, False
        # TAO also reports a search that failed, and a step that a trust region rejected.
        may_stay = tao.getConvergedReason() < 0 or self.options.globalization == "trust-region"
        if repeated or (history and value == history[-1]["objective"] and may_stay):
            return
        figures = self.monitor() if value == self.value else {}
        actions = self.solution.hessian_actions
        history.append(
            {"objective": value, "gradient": gradient, "hessian_actions": actions, **figures}
        )
        log.info(
            f"  step {len(history) - 1:2d}  objective {value:.5e}  "
            f"gradient {gradient / (history[0]['gradient'] or 1):.1e}  Hessian actions {actions}",
            extra={"step": len(history) - 1},
        )
        if gradient <= self.limits.tolerance * history[0]["gradient"]:
            self.solution.stop = "gradient tolerance"
        elif len(history) > 2 and 0 < history[-2]["objective"] - value < self.limits.stall * abs(
            value
        ):
            self.solution.stop = "objective stalled"
        elif len(history) > self.limits.max_iterations:
            self.solution.stop = "iteration limit"
        if self.solution.stop:
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)
        self.keep()


def _parse(text: str) -> dict[str, str]:
    """`-name value` pairs, as PETSc itself splits them."""
    scratch = PETSc.Options().create()
    scratch.insertString(text)
    given = scratch.getAll()
    scratch.destroy()
    return given


def _describe(reason: int) -> str:
    reasons = PETSc.TAO.ConvergedReason
    named = {
        reasons.CONVERGED_STEPTOL: "step too small",
        reasons.CONVERGED_MINF: "objective low enough",
        reasons.DIVERGED_MAXITS: "iteration limit",
        reasons.DIVERGED_MAXFCN: "evaluation limit",
    }
    return named.get(reason, "gradient tolerance" if reason > 0 else "no further descent")
