"""Fitting the discretized model to scans: the objective, and the searches over β and over foci."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from femopt.imaging.image import Image
from femopt.imaging.masks import widened
from femopt.imaging.resampling import sample
from femopt.optimize.lcurve import corner
from femopt.optimize.objective import Penalty
from femopt.optimize.options import SolverOptions
from femopt.optimize.solution import Limits, Solution, settle_on
from femopt.runtime import parallel
from femopt.runtime.progress import log
from femopt.tumor.basis import GaussianBasis
from femopt.tumor.brain import Discretization
from femopt.tumor.foci import Foci
from femopt.tumor.objective import TumorObjective
from femopt.tumor.observation import Scan, ScanMisfit, SegmentationScan
from femopt.tumor.options import Inversion
from femopt.tumor.surrogate import InitialDensity, Sample, Surrogate
from femopt.tumor.unknowns import RateUnknowns

_OBSERVED_MARGIN, _SURROGATE_MARGIN = 15.0, 4.0
_NARROWEST_GAUSSIAN = 2.0
_SURROGATE_VOXELS = 6000
_LCURVE_BETAS = (10.0 ** np.arange(-1, -8, -1)).tolist()
_GAIN_PER_FOCUS = 0.05
_WHITE_RESIDUAL = 2.0
_FINAL_SOFTNESS = 0.01


def place_basis(scan: Scan, tumor: Image, inversion: Inversion) -> GaussianBasis:
    """Over all that is seen on day 0; a tumor seen later started where it is densest."""
    indices = np.argwhere(tumor.array)
    if inversion.days[0] > 0:
        densities = scan.density.array[tumor.array]
        indices = indices[densities >= 0.6 * np.percentile(densities, 98)]
    margin = 0.5 if inversion.days[0] == 0 else 0.0
    return GaussianBasis.covering(
        tumor.grid.to_world(indices), inversion.basis_size, _NARROWEST_GAUSSIAN, margin
    )


class Visit(NamedTuple):
    """A scan on its day, with masks on its grid of the tumor and of the brain."""

    day: float
    scan: Scan
    tumor: Image
    brain: Image


class Fit:
    """After a search, `objective` is at the chosen optimum and `solutions` ends with it."""

    objective: TumorObjective

    def __init__(
        self,
        growth: Discretization,
        diffusers: Sequence[Image],
        visits: Sequence[Visit],
        rates: RateUnknowns,
        solver: SolverOptions,
        penalty: Penalty | None = None,
    ) -> None:
        self.growth, self.rates, self.solver, self.tumor = growth, rates, solver, visits[0].tumor
        self.solutions: list[Solution] = []
        self.tables: dict[str, list[dict[str, Any]]] = {}
        # A mean over the tumor's volume, so that β does not depend on its size.
        volume = visits[-1].tumor.array.sum() * visits[-1].tumor.grid.voxel_volume
        self.misfits, self.samples, terms = [], [], []
        for day, scan, tumor, brain in visits:
            grid, weight = tumor.grid, tumor.grid.voxel_volume / volume
            observed = widened(tumor, _OBSERVED_MARGIN).array & brain.array
            sampler = growth.sampler(tumor.with_array(observed))
            self.misfits.append(ScanMisfit(scan, sampler.voxels, weight))
            terms.append((sampler, self.misfits[-1]))
            indices = np.argwhere(widened(tumor, _SURROGATE_MARGIN).array & observed)
            # Thinned out in the order of the world, not of the file.
            indices = indices[np.lexsort(grid.to_world(indices).round(3).T)]
            stride = -(-len(indices) // _SURROGATE_VOXELS)
            values = scan.density.array[tuple(indices[::stride].T)].astype(float)
            self.samples.append(
                Sample(scan, day, grid.to_world(indices[::stride]), values, weight * stride)
            )
        self.record = functools.partial(growth.misfit, [visit.day for visit in visits], terms)
        if penalty:
            self.record = functools.partial(self.record, penalty=penalty)
        means = (sample(tissue, self.samples[-1].points).mean(axis=0) for tissue in diffusers)
        self.shares = np.array(
            [np.trace(mean) / len(mean) if mean.ndim else mean for mean in means]
        )

    def with_basis(self, basis: GaussianBasis, beta: float | str) -> None:
        log.info(f"Fitting {basis.size} Gaussians of width {basis.width:.1f} mm")
        if not isinstance(beta, str):
            self._solve(self._objective(basis, beta))
            return
        objective, curve = self._objective(basis, 0.0), []
        for objective.beta in _LCURVE_BETAS:
            log.info(f"β = {objective.beta:g}")
            self._solve(objective, self.solutions[-1] if self.solutions else None)
            curve.append(
                {"beta": objective.beta, "misfit": objective.misfit, "penalty": objective.penalty}
            )
        best = corner(*(np.array([row[key] for row in curve]) for key in ("misfit", "penalty")))
        log.info(f"The L-curve bends at β = {_LCURVE_BETAS[best]:g}")
        objective.beta, self.tables["lcurve"] = _LCURVE_BETAS[best], curve
        self._choose(objective, self.solutions[best])

    def with_foci(self, most: int, width: float) -> None:
        """Add foci while the residual has structure and each lowers the misfit by 5%."""
        points = self.tumor.grid.to_world(np.argwhere(self.tumor.array))
        best = None
        for count in range(1, most + 1):
            log.info(f"Fitting {count} {'focus' if count == 1 else 'foci'}")
            objective = self._objective(
                Foci(count, width, points.min(axis=0) - width, points.max(axis=0) + width), 0.0
            )
            self._solve(objective)
            if best and objective.misfit > (1 - _GAIN_PER_FOCUS) * best[0].misfit:
                self._choose(*best)
                return
            best = objective, self.solutions[-1]
            if self.dispersion()[1] < _WHITE_RESIDUAL:
                return

    def sharpen(self) -> None:
        """Fit outlines once more, with a sharper step.

        A soft step finds them from afar, but costs less at a steep front, so it lowers k/ρ.
        """
        for number, (misfit, part) in enumerate(zip(self.misfits, self.samples, strict=True)):
            if not isinstance(part.scan, SegmentationScan):
                return
            misfit.scan = replace(part.scan, softness=_FINAL_SOFTNESS)
            self.samples[number] = replace(part, scan=misfit.scan)
        log.info("Sharpening the outlines")
        self._solve(self._objective(self.objective.basis, self.objective.beta), self.solutions[-1])

    def dispersion(self, block: float = 8.0) -> tuple[float, float]:
        """The factor from the inverse Hessian to a covariance, and how much correlation raised it.

        The residuals are summed over blocks of `block` mm before they are squared, so that errors
        shared by neighboring voxels do not count as independent evidence.
        """
        single = shared = curvature = 0.0
        for misfit in self.misfits:
            grid, slopes = misfit.scan.density.grid, misfit.gradient()
            points = grid.to_world(np.stack(np.unravel_index(misfit.voxels, grid.shape), axis=1))
            lower, upper = grid.corners().min(axis=0), grid.corners().max(axis=0)
            blocks, shape = (((x - lower) // block).astype(int) for x in (points, upper + block))
            sums = parallel.total(
                np.bincount(np.ravel_multi_index(tuple(blocks.T), shape), slopes, shape.prod())
            )
            single, shared = (
                single + parallel.total(float(slopes @ slopes)),
                shared + float(sums @ sums),
            )
            curvature += parallel.total(misfit.weight * misfit.losses.curvature.sum())
        return float(max(single, shared) / curvature), float(shared / single)

    def _objective(self, basis: InitialDensity, beta: float) -> TumorObjective:
        return TumorObjective(
            self.record,
            self.growth.points,
            Surrogate(self.samples, self.shares, basis, self.rates),
            beta,
        )

    def _solve(self, objective: TumorObjective, earlier: Solution | None = None) -> None:
        from femopt.optimize.tao import minimize

        # Outlines are fitted no better than the model can follow them, so precision is wasted.
        outlines = isinstance(self.samples[0].scan, SegmentationScan)
        limits = Limits(1e-2, 1e-2, 30, 3) if outlines else Limits(1e-4, 1e-3, 40, 15)
        start = objective.surrogate.first_guess() if earlier is None else earlier.controls
        self.objective = objective
        self.solutions.append(minimize(objective, start, self.solver, limits))

    def _choose(self, objective: TumorObjective, solution: Solution) -> None:
        self.objective = objective
        settle_on(solution, self.solutions, objective)
