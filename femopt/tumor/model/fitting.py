"""The discretized model beside the scans, and the optimizer's runs on their misfit."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from femopt.imaging.image import Image
from femopt.imaging.interpolation.resampling import sample
from femopt.imaging.masks import widened
from femopt.optimize.objective import Penalty
from femopt.optimize.operators import Composed, Functional, Sum
from femopt.optimize.options import SolverOptions
from femopt.optimize.solution import Limits, Solution, settle_on
from femopt.runtime import parallel
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.progress import begin
from femopt.tumor.initialization.surrogate import InitialDensity, Sample, Surrogate
from femopt.tumor.model.problem import TumorProblem
from femopt.tumor.model.unknowns import RateUnknowns
from femopt.tumor.preprocessing.brain import Discretization, State
from femopt.tumor.preprocessing.observation import BurdenMisfit, Scan, ScanMisfit, SegmentationScan

_OBSERVED_MARGIN, _SURROGATE_MARGIN = 15.0, 4.0
_SURROGATE_VOXELS = 6000
_FINAL_SOFTNESS = 0.01
_CORRELATED_BLOCK = 8.0
_FOR_OUTLINES, _FOR_DENSITIES = Limits(1e-2, 1e-2, 30, 3, 0.1), Limits(1e-4, 1e-3, 40, 15, 0.1)
_DERIVATIVE_TOLERANCES = {"approximate": 1e-3, "exact": 0.0}


class Visit(NamedTuple):
    """A scan, `day` days after the model's start, with masks on its grid of tumor and brain.

    In a series, the model is compared with it near the `lesions` of all the visits.
    """

    day: float
    scan: Scan
    tumor: Image
    brain: Image
    lesions: Image | None = None

    @staticmethod
    def of(day: float, scan: Scan, brain: Image) -> Visit:
        tumor = scan.tumor.with_array(scan.tumor.array & brain.array)
        if scan.tumor.array.any() and not tumor.array.any():
            raise InputError(
                f"{scan.density.name}: all its tumor lies outside the brain, or in the last scan's "
                "cavity; give only the scans after surgery"
            )
        return Visit(day, scan, tumor, brain)

    def near(self, margin: float = _OBSERVED_MARGIN) -> Image:
        wide = widened(self.lesions or self.tumor, margin)
        return self.brain.with_array(wide.array & self.brain.array)

    @property
    def volume(self) -> float:
        return float(self.tumor.array.sum() * self.tumor.grid.voxel_volume)

    @property
    def diameter(self) -> float:
        """Of a ball as large as the lesions, or else the tumor."""
        dim = self.tumor.grid.dim
        return 2 * (self.whole_volume / (np.pi if dim == 2 else 4 * np.pi / 3)) ** (1 / dim)

    @property
    def whole_volume(self) -> float:
        return self._replace(tumor=self.lesions or self.tumor).volume


class Fit:
    """After a search, `problem` is at the chosen optimum and `solutions` ends with it.

    `errors` has estimates of errors in its numbers that no residual shows.
    """

    problem: TumorProblem

    def __init__(
        self,
        growth: Discretization,
        diffusers: Sequence[Image],
        visits: Sequence[Visit],
        rates: RateUnknowns,
        solver: SolverOptions,
        penalty: Penalty | None = None,
        backend: str = "fem",
    ) -> None:
        self.penalty, self.tumor = penalty, visits[0].tumor
        self.solutions: list[Solution] = []
        self.errors: list[Array] = []
        self.tables: dict[str, list[dict[str, Any]]] = {}
        self.outlines = isinstance(visits[0].scan, SegmentationScan)
        # Outlines are fitted no better than the model can follow them, so precision is wasted.
        self.limits = _FOR_OUTLINES if self.outlines else _FOR_DENSITIES
        solver = solver.without_defaults(tolerance=self.limits.tolerance, stall=self.limits.stall)
        obstacle = "with `--backend spectral`" * (backend == "spectral")
        self.solver, self.derivatives = solver, solver.choose_derivatives(obstacle, self.outlines)
        self.observe(growth, rates, visits)
        self.block, self.samples, self.fractions = _CORRELATED_BLOCK, [], np.ones(len(diffusers))
        if visits[0].lesions:
            self.block = min(self.block, visits[0].diameter / 4)
            return
        self.samples = [_thinned(visit, visits[-1].volume) for visit in visits]
        means = (sample(tissue, self.samples[-1].points).mean(axis=0) for tissue in diffusers)
        self.fractions = np.array(
            [np.trace(mean) / len(mean) if mean.ndim else mean for mean in means]
        )

    def observe(
        self,
        growth: Discretization,
        rates: RateUnknowns,
        visits: Sequence[Visit],
        samplers: Sequence[Any] = (),
    ) -> None:
        """Pose later solves with this model, and one misfit for each visit."""
        self.growth, self.rates, self.visits = growth, rates, visits
        self.coarser: Fit | None = None
        shared: dict[Image, Any] = {}
        for visit in () if samplers else visits:
            if (key := visit.lesions or visit.tumor) not in shared:
                shared[key] = growth.sampler(visit.near())
        samplers = samplers or [shared[visit.lesions or visit.tumor] for visit in visits]
        # A mean over the tumor's volume, so that β does not depend on its size.
        last = visits[-1]
        volume = last.whole_volume
        self.misfits = [
            ScanMisfit(visit.scan, sampler.voxels, visit.tumor.grid.voxel_volume / volume)
            for visit, sampler in zip(visits, samplers, strict=True)
        ]
        is_sharp = last.scan.levels and not isinstance(last.scan, SegmentationScan)
        terms = [Sum([part, BurdenMisfit(part)]) if is_sharp else part for part in self.misfits]
        self.observed: list[Functional] = [*map(Composed, terms, samplers)]
        if self.penalty:
            penalty = growth.penalty(self.penalty)  # type: ignore[attr-defined]
            self.observed[-1] = Sum([self.observed[-1], penalty])

    def branch(self) -> Fit:
        """A copy for a trial. It shares the misfits until it observes another model."""
        other = copy(self)
        other.solutions = []
        return other

    def move_to(self, growth: Discretization) -> None:
        """Go on from the last solution with a finer discretization of the same model."""
        coarser = self.branch()
        self.observe(growth, self.rates, self.visits)
        self.coarser = coarser
        self.problem, start = self.carried_over()
        self.problem.objective.value(start)

    def posed(
        self, basis: InitialDensity, beta: float = 0.0, derivatives: str = "", fields: Any = None
    ) -> TumorProblem:
        """With `fields`, a `FieldPrior`, its rates vary in space."""
        tolerance = _DERIVATIVE_TOLERANCES[derivatives or self.derivatives]
        varied = fields.varied if fields else ()
        forward = self._model(basis, varied).forward(
            [visit.day for visit in self.visits], tolerance
        )
        surrogate = Surrogate(self.samples, self.fractions, basis, self.rates)
        parts = forward, self.observed, self.growth.points, surrogate, beta
        return fields.problem(*parts) if fields else TumorProblem(*parts)

    def simulate(self, unknowns: Array, days: Sequence[float]) -> list[State]:
        model = self._model(self.problem.basis, self.problem.varied)
        return model.simulate(*self.problem.state(unknowns), days)

    def _model(self, basis: InitialDensity, varied: Sequence[str]) -> Discretization:
        restarts = [*getattr(basis, "later", ())]
        if not (restarts or varied):
            return self.growth
        return self.growth.but(varied=varied, restarts=restarts)  # type: ignore[attr-defined]

    def exact_problem(self) -> TumorProblem:
        """The current one at its point, with exact derivatives.

        The `coarser` mesh of the search will do, since intervals need no precise Hessian.
        """
        last, fit = self.problem, self.coarser or self
        if self.derivatives == "exact":
            return last
        fit.sharpen()
        problem = fit.posed(last.basis, last.regularization.weight, "exact")
        problem.objective.value(last.unknowns)
        problem.objective.gradient()
        return problem

    def carried_over(self) -> tuple[TumorProblem, Array]:
        """The objective as it is now posed, and the last solution as its unknowns."""
        last = self.problem
        coefficients, logarithms = np.split(last.numbers(), [last.basis.size])
        known = dict(zip(last.rates.names, logarithms, strict=True))
        start = np.append(coefficients, [known.get(name, 0.0) for name in self.rates.names])
        problem = self.posed(last.basis, last.regularization.weight)
        problem.measured = last.measured
        return problem, start

    def solve(
        self, problem: TumorProblem, start: Array | None = None, limits: Limits | None = None
    ) -> None:
        start = problem.surrogate.first_guess() if start is None else start
        self.problem = problem
        if problem.has_priors and not problem.varied:
            # A prior counts against the residual's variance.
            problem.objective.value(start)
            problem.regularization.weight = self.dispersion()[0]
        self.solutions.append(problem.minimize(start, self.solver, limits or self.limits))

    def choose(self, problem: TumorProblem, solution: Solution) -> None:
        self.problem = problem
        settle_on(solution, self.solutions, problem.objective)

    def polish(self) -> None:
        """Fit outlines once more, with a sharper step, and densities if a prior was too strong.

        A soft step finds them from afar, but costs less at a steep front, so it lowers k/ρ.
        """
        if not self.outlines:
            problem = self.problem
            if problem.has_priors and problem.regularization.weight > 4 * self.dispersion()[0]:
                self.solve(*self.carried_over())
            return
        begin("Sharpening the outlines")
        self.sharpen()
        self.solve(*self.carried_over())

    def sharpen(self) -> None:
        for misfit in self.misfits:
            misfit.scan = _sharp(misfit.scan)
        self.samples = [replace(part, scan=_sharp(part.scan)) for part in self.samples]

    def dice(self) -> float:
        """Of the outermost outlines of all scans together, or 1 if they have none."""
        pairs = [pair for misfit in self.misfits for pair in misfit.outlines()[:1]]
        counts = [((a & b).sum(), a.sum() + b.sum()) for a, b in pairs]
        shared, both = parallel.total(np.sum([(0, 0), *counts], axis=0))
        return float(2 * shared / both) if both else 1.0

    def dispersion(self) -> tuple[float, float]:
        """The factor from the inverse Hessian to a covariance, and how much correlation raised it.

        The residuals are summed over blocks before they are squared, so that errors shared by
        neighboring voxels do not count as independent evidence.
        """
        single = shared = curvature = 0.0
        for misfit in (misfit for misfit in self.misfits if misfit.weight):
            gradients = misfit.gradient()
            single += parallel.total(float(gradients @ gradients))
            shared += float((misfit.block_sums(gradients, self.block).array ** 2).sum())
            curvature += parallel.total(misfit.weight * misfit.losses.curvature.sum())
        if not single or not curvature:
            return 1.0, 1.0
        return float(max(single, shared) / curvature), float(shared / single)


def _sharp(scan: Scan) -> Scan:
    return replace(scan, softness=_FINAL_SOFTNESS) if isinstance(scan, SegmentationScan) else scan


def _thinned(visit: Visit, volume: float) -> Sample:
    """In the order of the world, not of the file."""
    grid, indices = visit.tumor.grid, np.argwhere(visit.near(_SURROGATE_MARGIN).array)
    stride = -(-len(indices) // _SURROGATE_VOXELS)
    indices = indices[np.lexsort(grid.to_world(indices).round(3).T)][::stride]
    values = visit.scan.density.array[tuple(indices.T)].astype(float)
    weight = stride * grid.voxel_volume / volume
    return Sample(visit.scan, visit.day, grid.to_world(indices), values, weight)
