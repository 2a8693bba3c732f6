"""The parameters of a fit as its summary gives them, and what they take for granted."""

from __future__ import annotations

import math
from typing import Any

from femopt.runtime.progress import warn
from femopt.runtime.wording import marked
from femopt.tumor.model.basis import GaussianBasis
from femopt.tumor.model.fitting import Fit
from femopt.tumor.model.foci import Foci
from femopt.tumor.options import SENSITIVITIES, Inversion
from femopt.tumor.preprocessing.resolution import narrow_front


def found_parameters(fit: Fit, inversion: Inversion, size: float) -> dict[str, Any]:
    problem, day = fit.problem, fit.visits[-1].day
    found: dict[str, Any] = problem.found_rates()
    found["derivatives"] = fit.derivatives
    found |= {
        "diffusion_times_days": found["white"] * day,
        "growth_times_days": found["growth"] * day,
    }
    if found["growth"]:
        found["diffusion_over_growth"] = found["white"] / found["growth"]
    for message in narrow_front(found["white"], found["growth"], size):
        warn(message)
    _warn_of_assumptions(fit, inversion)
    basis = problem.basis
    if isinstance(basis, Foci):
        centers, _ = basis.unpack(problem.unknowns[: basis.size])
        return found | {"foci": centers.round(1).tolist(), "seed_width": basis.width}
    if isinstance(basis, GaussianBasis):
        return found | {"beta": problem.regularization.weight, "basis_width": basis.width}
    found |= {"front_speed": 2 * math.sqrt(found["white"] * found["growth"])}
    found |= {"restarts": [inversion.days[0] + day for day in basis.later]}
    return found | ({"varying": [*problem.varied]} if inversion.vary else {})


def _warn_of_assumptions(fit: Fit, inversion: Inversion) -> None:
    days, names = inversion.days, fit.rates.names
    logarithms = fit.problem.numbers()[fit.problem.basis.size :]
    for name, found, lowest in zip(names, logarithms, fit.rates.bounds[0], strict=True):
        if name not in SENSITIVITIES.values():
            continue
        if found < lowest + 1e-6:
            warn(f"the scans show no effect of the doses, so {marked(name)} ended at its bound")
        if "growth" not in names:
            warn(f"the fitted {marked(name)} holds only if the given `--growth` is right")
    if len(days) == 1 and inversion.initial == "basis" and "growth" in fit.rates.names:
        warn(
            "one scan cannot tell faster growth from a larger initial density; β decides "
            "between them"
        )
    if len(days) == 1 and inversion.estimate:
        warn(
            "one scan fixes kT and ρT but not the age T; rates and forecast days assume "
            f"T = {days[-1]:g} days"
        )
    elif fit.outlines and inversion.initial == "foci" and inversion.estimate:
        warn(
            f"the rates assume that the tumor began {days[0]:g} days before the first scan; "
            "`--initial scan` takes them from the growth between the scans alone"
        )
