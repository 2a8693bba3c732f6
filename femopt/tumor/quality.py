"""Why a fit of a tumor may be wrong."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from femopt.tumor.calibration import Calibration
from femopt.tumor.model.fitting import Fit
from femopt.tumor.model.foci import Foci
from femopt.tumor.model.starts import ScanStart
from femopt.tumor.model.unknowns import GREATEST_STRENGTH, WIDEST_FACTOR
from femopt.tumor.options import SENSITIVITIES
from femopt.tumor.preprocessing.patient import Patient

LEAST_DICE = {"whole": 0.7, "core": 0.6, "necrosis": 0.3}
_MOST_RESIDUAL, _MOST_NOISES = 0.25, 2.0
_LEAST_CORRELATION = 0.15
# A tumor may never level off, and a treatment may do nothing.
_MAY_END_AT_BOUND = ("strength", "capacity", *SENSITIVITIES.values())


def doubts(calibration: Calibration, quality: dict[str, Any]) -> Iterator[str]:
    fit, (first, *later) = calibration.fit, calibration.visits
    yield from _misses(fit)
    yield from _rates_at_bounds(fit)
    yield from _of_anatomy(calibration.patient, quality)
    is_treated = calibration.treatment.between(end=calibration.inversion.days[-1])
    if later and first.scan.levels and later[-1].volume <= first.volume and not is_treated:
        yield (
            "the tumor did not grow between the scans, and the model knows of no treatment; check "
            "their order, give the `--treatment`, or fit the last one alone"
        )


def _of_anatomy(patient: Patient, quality: dict[str, Any]) -> Iterator[str]:
    if patient.atlas_registration is None:
        return
    if patient.mass_effect is None:
        if patient.atlas_registration.summary["verdict"] != "good":
            yield (
                "the atlas did not register well to `--t1`, so the tissue may be misplaced; give "
                "the brain alone, or the patient's own `--wm` and `--gm`"
            )
    elif (correlation := quality["t1_correlation"]) < _LEAST_CORRELATION:
        yield (
            f"the atlas correlates with `--t1` by only {correlation:.2f} around the tumor, which "
            "cannot fix the mass effect; give a T1 image of the brain alone, or an `--atlas-t1` of "
            "its contrast"
        )


def _misses(fit: Fit) -> Iterator[str]:
    days = sorted({visit.day for visit in fit.visits})
    unfitted = 0 if fit.problem.basis.size else 1
    for visit, misfit in zip(fit.visits, fit.misfits, strict=True):
        which = f" in scan {days.index(visit.day) + 1 + unfitted}" * (len(days) > 1)
        for name, dice in misfit.dices().items():
            if dice < LEAST_DICE[name]:
                remedy = _remedy(name, several=len(days) + unfitted > 1)
                yield f"the fit misses the {name} outline{which} (Dice {dice:.2f}); {remedy}"
        if not visit.scan.levels:
            residual, noise = misfit.missed_fraction()
            if residual > max(_MOST_RESIDUAL, _MOST_NOISES * noise):
                yield (
                    f"the fit misses {residual:.0%} of the density{which}, more than noise "
                    f"explains; {_remedy_for_density(fit)}"
                )


def _remedy_for_density(fit: Fit) -> str:
    if isinstance(fit.problem.basis, ScanStart):
        return "check that the scans are aligned, give any `--treatment`, or try `--vary growth`"
    ideas = ["`--estimate` the rates"] * (not fit.rates.names)
    ideas += ["try `--initial scan`"] * (len(fit.visits) > 1)
    ideas += ["try `--initial foci`"] * (not isinstance(fit.problem.basis, Foci))
    return ", or ".join(ideas) or "try more `--foci`"


def _remedy(outline: str, several: bool) -> str:
    if outline == "necrosis":
        return "the model's necrosis lies at the tumor's center; try `--necrosis-threshold`"
    if several:
        return "the scans may not be aligned, or the tumor did not grow evenly"
    return "check the labels, and try more `--foci` or a smaller `--seed-width`"


def _rates_at_bounds(fit: Fit) -> Iterator[str]:
    logarithms = fit.problem.numbers()[fit.problem.basis.size :]
    for name, found, low, high in zip(fit.rates.names, logarithms, *fit.rates.bounds, strict=True):
        if name == "strength" and found > high - 1e-6:
            yield (
                f"the mass effect ended at its greatest strength, {GREATEST_STRENGTH:g}; something "
                "else may have moved the brain, so give a strength to `--mass-effect`"
            )
        elif name == "diffusion" and fit.rates.least_ratio and found < high - 1e-6:
            continue
        elif name not in _MAY_END_AT_BOUND and not low + 1e-6 < found < high - 1e-6:
            yield (
                f"a rate ended at its bound: {name}, {WIDEST_FACTOR:g} times from its first guess; "
                "check `--days`, or start from another `--diffusion` and `--growth`"
            )
