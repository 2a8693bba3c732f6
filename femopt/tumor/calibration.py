"""The course of a tumor's fit: first guesses, meshes, and the searches on them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from femopt.imaging.image import Image
from femopt.imaging.masks import union, widened
from femopt.optimize.objective import Penalty
from femopt.optimize.options import SolverOptions
from femopt.results.run import Run
from femopt.runtime.progress import begin
from femopt.tumor.initialization.guesses import first_guess
from femopt.tumor.initialization.necrosis import fit_necrosis
from femopt.tumor.initialization.searches import place_basis, search_basis, search_foci, seed_width
from femopt.tumor.initialization.series import search_from_scan
from femopt.tumor.initialization.variation import Variation
from femopt.tumor.model.fitting import Fit, Visit
from femopt.tumor.model.foci import Foci
from femopt.tumor.model.starts import ScanStart
from femopt.tumor.model.unknowns import RateUnknowns
from femopt.tumor.options import USUAL_FOCI, Inversion, TumorModel
from femopt.tumor.postprocessing.rate_fields import RateFields
from femopt.tumor.preprocessing.brain import Discretization
from femopt.tumor.preprocessing.observation import DensityScan, Scan, SegmentationScan
from femopt.tumor.preprocessing.patient import Patient
from femopt.tumor.preprocessing.resolution import Demand, cell_size
from femopt.tumor.treatment.schedule import Treatment, treated

_FINE_MARGIN, _TAIL_LENGTHS = 4.0, 2.0
_MOST_SEARCH_CELLS = 100_000
_COARSER, _LEAST_COARSER = 1.5, 1.35
_WIDER_FRONT, _NARROWEST_FRONT = 1.3, 0.65


class Calibration:
    """After `solve`, `fit` is at its optimum, on a mesh of the `resolution`."""

    fit: Fit
    resolution: dict[str, Any]

    def __init__(
        self,
        patient: Patient,
        inversion: Inversion,
        model: TumorModel,
        treatment: Treatment,
        run: Run,
    ) -> None:
        self.patient, self.inversion, self.clock = patient, inversion, run.clock
        self.brain, self.is_series = patient.brain, inversion.initial == "scan"
        self.origin = inversion.days[0] if self.is_series else 0.0
        self.treatment, self.visits = treatment, self._visits()
        first, self.last = self.visits[0], self.visits[-1]
        self.has_outlines = isinstance(first.scan, SegmentationScan)
        is_basis = inversion.initial == "basis"
        self.basis = place_basis(first, inversion.basis_size) if is_basis else None
        self.width = self.basis.width if self.basis else inversion.seed_width or seed_width(first)
        since = treatment.since(self.origin)
        self.model = first_guess(model, self.visits, inversion, self.width, since)
        self.further = self._further_rates()
        self.doubts: list[str] = []
        self.chosen_options: dict[str, Any] = {}
        self.rate_fields: RateFields | None = None

    @property
    def size(self) -> float:
        """The distance between nodes near the tumor."""
        return self.resolution["size"] / self.model.degree

    def solve(
        self,
        scans: Sequence[Scan],
        solver: SolverOptions,
        penalty: Penalty | None,
        may_coarsen: bool,
    ) -> None:
        """`scans` are as they were seen, before any mass effect is undone."""
        model, estimate = self.model, self.inversion.estimate or ()
        rates = RateUnknowns.of(estimate, self.brain.rates(model), self.further)
        self.demand = self._demand(model)
        self.fine_region = self.demand.region
        if self.is_series and self.last.scan.levels and not self.has_outlines:
            # A sharp edge asks for a front of no width, whose speed the cells would then decide.
            size, voxel = (
                cell_size(model, self.demand) / model.degree,
                self.last.tumor.grid.spacing.min(),
            )
            rates = rates.with_front_of(_NARROWEST_FRONT * max(size, 0.4 * voxel))
        is_coarse = self.is_series and not self.has_outlines and self.brain.mesh is None
        if is_coarse:
            step = model.time_step and _COARSER * model.time_step
            model = replace(model, size=_COARSER * cell_size(model, self.demand), time_step=step)
        growth = self._discretize(model)
        coarser = self._for_foci() if may_coarsen else None
        with self.clock.stage("sampling"):
            # Only a start that has unknowns is compared with its own scan.
            visits = self.visits[self.is_series and bool(self.last.scan.levels) :]
            self.fit = fit = Fit(
                coarser or growth,
                self.brain.diffusers,
                visits,
                rates,
                solver,
                penalty,
                model.backend,
            )
        if self.is_series:
            self._solve_series(is_coarse)
            return
        with self.clock.stage("solve"):
            if self.basis:
                search_basis(fit, self.basis, self.inversion.beta)
            else:
                search_foci(fit, self.inversion.foci, self.width)
            if coarser:
                fit.move_to(growth)
            if model.model == "necrosis":
                fit_necrosis(fit, model, estimate)
            if mass_effect := self.patient.mass_effect:
                names = estimate + ("strength",) * (model.mass_effect is True)
                rates = RateUnknowns.of(names, rates.guess, {"strength": self.patient.strength})
                mass_effect.couple(fit, self.brain, scans, rates)
                self.last = fit.visits[-1]
                self.fine_region = widened(self.last.tumor, self._margin(model))
            fit.polish()
        if isinstance(foci := fit.problem.basis, Foci):
            most = self.inversion.foci or max(USUAL_FOCI, foci.count)
            self.chosen_options = {"foci": most, "seed_width": foci.width}

    def estimate_errors(self) -> None:
        """Tell the fit how its numbers would change with a finer mesh, or another hidden front.

        The error of a method of second order follows from two meshes (Richardson).
        """
        fit, problem = self.fit, self.fit.problem
        if isinstance(problem.basis, ScanStart) and not (problem.basis.size or problem.varied):
            trial, numbers = fit.branch(), problem.numbers()
            trial.solve(trial.posed(problem.basis.widened(_WIDER_FRONT)), numbers)
            fit.errors.append(trial.problem.numbers() - numbers)
            fit.choose(problem, fit.solutions[-1])
        if self.is_series or self.has_outlines or self.brain.mesh or self.patient.mass_effect:
            return
        trial = fit.branch()
        trial.observe(self._coarser(self.demand), fit.rates, fit.visits)
        trial.solve(*trial.carried_over())
        fit.errors.append((trial.problem.numbers() - problem.numbers()) / (_COARSER**2 - 1))

    def _solve_series(self, is_coarse: bool) -> None:
        fit, inversion = self.fit, self.inversion
        with self.clock.stage("solve"):
            may_restart = self.further is not None
            restarts = search_from_scan(fit, self.visits[0], self.brain.tissue, may_restart)
            variation = Variation(fit, restarts, inversion) if inversion.vary else None
        if is_coarse:
            self._refine()
        with self.clock.stage("solve"):
            fit.polish()
            if variation:
                self.rate_fields = variation.solve()
                self.chosen_options = {"correlation_length": variation.prior[1]}

    def _refine(self) -> None:
        """Go on with the mesh that the rates of the coarse one ask for."""
        fit, size = self.fit, self.resolution["size"]
        coarse, rates = fit.problem.numbers(), fit.problem.found_rates()
        model = replace(self.model, diffusion=rates["white"], growth=rates["growth"])
        self.demand = self._demand(model)
        self.fine_region = self.demand.region
        finer = model.size or min(cell_size(model, self.demand), size / _LEAST_COARSER)
        growth = self._discretize(replace(model, size=finer))
        with self.clock.stage("sampling"):
            fit.observe(growth, fit.rates, fit.visits)
        with self.clock.stage("solve"):
            begin(f"Fitting again with cells of {finer:.2g} mm")
            fit.solve(*fit.carried_over())
        change = coarse - fit.problem.numbers()
        fit.errors.append(change / ((size / finer) ** 2 - 1))

    def _visits(self) -> list[Visit]:
        """Those on one grid share their masks."""
        visits: list[Visit] = []
        for day, scan in zip(self.inversion.days, self.patient.healthy, strict=True):
            grid = scan.density.grid
            brain = next((v.brain for v in visits if v.brain.grid.matches(grid)), None)
            visits.append(Visit.of(day - self.origin, scan, brain or self.brain.voxels(grid)))
        if not self.is_series:
            return visits
        tumors = [visit.tumor for visit in visits]
        lesions = {brain: union([*tumors, _empty(brain)]) for brain in {v.brain for v in visits}}
        return [visit._replace(lesions=lesions[visit.brain]) for visit in visits]

    def _further_rates(self) -> dict[str, float] | None:
        """The capacity and the sensitivities, or None for the model that has neither."""
        model, estimate, scan = self.model, self.inversion.estimate or (), self.visits[0].scan
        sensitivities = self.treatment.sensitivities(model, estimate)
        self.treatment.warn_of_late(max(self.inversion.days + (self.inversion.forecast or ())))
        is_wanted = self.treatment or model.capacity or "capacity" in estimate
        if not (is_wanted or (self.is_series and model.backend == "fem")):
            return None
        is_seen = isinstance(scan, DensityScan) and "capacity" in estimate
        return {"capacity": model.capacity or (scan.plateau if is_seen else 1.0), **sensitivities}  # type: ignore[union-attr]

    def _demand(self, model: TumorModel) -> Demand:
        cavity, inversion = self.brain.cavity, self.inversion
        lesions = union([*([cavity] if cavity else []), *(visit.tumor for visit in self.visits)])
        demand = Demand(
            widened(lesions, self._margin(model)),
            self.width,
            self.visits[-1].day or max(inversion.forecast or (0,)),
            derivatives=True,
            tolerance=1e-6 if self.has_outlines else 1e-9,
        )
        if not self.is_series or self.has_outlines:
            return demand
        # Densities fix the rates so well that the mesh's error counts.
        demand = replace(demand, tolerance=1e-7, most_cells=15_000, front_fraction=0.6)
        return demand.for_voxels(lesions.grid)

    def _margin(self, model: TumorModel) -> float:
        days = self.inversion.days
        ahead = max(days + (self.inversion.forecast or ())) - days[-1]
        margin = _FINE_MARGIN
        if self.is_series and not self.has_outlines and model.growth:
            tail = _TAIL_LENGTHS * math.sqrt(model.diffusion / model.growth)
            margin = max(margin, min(tail, 3 * margin))
        return margin + 2 * math.sqrt(model.diffusion * model.growth) * ahead

    def _discretize(self, model: TumorModel, demand: Demand | None = None) -> Discretization:
        growth, self.resolution = self.brain.discretize(model, demand or self.demand, self.clock)
        if self.further is None:
            return growth
        return treated(growth, model, [*self.further], self.treatment.since(self.origin))

    def _for_foci(self) -> Discretization | None:
        """A smaller model on which to try out foci, where the full one is large.

        It is somewhat coarser, and not fine where only the forecast goes.
        """
        is_large = self.brain.mesh is None and self.resolution.get("cells", 0) > _MOST_SEARCH_CELLS
        if not (self.inversion.initial == "foci" and self.has_outlines and is_large):
            return None
        region = widened(union([visit.tumor for visit in self.visits]), _FINE_MARGIN)
        coarsest = _COARSER * self.demand.coarsest
        return self._coarser(replace(self.demand, region=region, coarsest=coarsest))

    def _coarser(self, demand: Demand) -> Discretization:
        """With larger cells and longer steps than the `resolution`, which stays as it is."""
        resolution = self.resolution
        size, step = (_COARSER * resolution[name] for name in ("size", "time_step"))
        growth = self._discretize(replace(self.model, size=size, time_step=step), demand)
        self.resolution = resolution
        return growth


def _empty(mask: Image) -> Image:
    return mask.with_array(mask.array & False)
