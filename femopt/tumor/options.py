"""Options of the tumor problem."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

from femopt.runtime.errors import InputError
from femopt.runtime.options import Options, Unset, option, refuse_lacking
from femopt.runtime.wording import marked

USUAL_FOCI, USUAL_SEED_WIDTH = 4, 4.0
_MOST_DAYS = 36_500
LABEL_OPTIONS = ("core", "edema", "necrosis", "cavity")
_NECROSIS_RATES = ("consumption", "death", "nutrient_diffusion")
SENSITIVITIES = {"radiation": "radiosensitivity", "drug": "drug_sensitivity"}
USUAL_RADIOSENSITIVITY, USUAL_HORIZON = 0.03, 90
_ALPHA_HELP = "α of the linear-quadratic model, 1/Gy"
_DRUG_HELP = "death rate just after a unit dose of the drug, 1/day"


@dataclass(frozen=True)
class TumorModel(Options):
    """The rates of the growth model (in an inversion, their first guess) and its resolution.

    Examples
    --------
    >>> femopt.TumorModel(diffusion=0.1, growth=0.03, size=2)
    """

    diffusion: float = option(
        Unset(0.25),
        help="diffusion in white matter, mm²/day; a fit scales the default to its scans",
        metavar="K",
        least=0,
    )
    gray_ratio: float = option(
        0.1, help="diffusion in gray over white matter", metavar="R", least=0
    )
    growth: float = option(
        Unset(0.025),
        help="growth rate, 1/day; a fit may scale the default likewise",
        metavar="RHO",
        least=0,
    )
    capacity: float | None = option(
        None,
        help="carrying capacity: the density at which growth stops (default: 1, or estimated from "
        "a series of densities)",
        metavar="THETA",
        above=0,
        most=2,
    )
    radiosensitivity: float | None = option(
        None,
        help=f"{_ALPHA_HELP} (default: estimated if the scans span a fraction, or else 0.03)",
        metavar="ALPHA",
        least=0,
    )
    alpha_beta: float = option(10.0, help="the ratio α/β of that model", metavar="GY", above=0)
    drug_sensitivity: float | None = option(
        None,
        help=f"{_DRUG_HELP} (default: estimated if the scans span a dose)",
        metavar="S",
        least=0,
    )
    drug_decay: float = option(
        9.24,
        help="the drug's decay rate, 1/day; the default is a half-life of 1.8 hours",
        metavar="RATE",
        above=0,
    )
    anisotropy: float = option(
        1.0, help="with --dti, diffusion along fibers over white matter's", metavar="A", least=0
    )
    dti_order: str | None = option(
        None, help="how the tensors are stored", choices=("fsl", "mrtrix", "nifti")
    )
    dti_frame: str | None = option(
        None,
        help="the axes of their components (default: as is usual with that order)",
        choices=("fsl", "world", "voxel"),
    )
    size: float | None = option(
        None,
        help="edge length near the tumor (default: from the front's width)",
        metavar="MM",
        above=0,
    )
    time_step: float | None = option(
        None, help="time step in days (default: from the rates)", metavar="DAYS", above=0
    )
    degree: int = option(1, help="polynomial degree of the elements", choices=(1, 2))
    backend: str = option("fem", help="the discretization", choices=("fem", "spectral"))
    mass_effect: bool | float = option(
        False,
        help="let the tumor push the brain aside; a density of 1 adds this fraction of volume "
        "(default: fitted, or 1 in a simulation)",
        metavar="STRENGTH",
        least=0,
    )
    model: str = option(
        "fisher", help="one density, or living and dead cells", choices=("fisher", "necrosis")
    )
    consumption: float | None = option(
        None,
        help="use of nutrient by living cells, 1/day (default: 0.36 ρ)",
        metavar="RATE",
        least=0,
    )
    death: float | None = option(
        None, help="death rate of starving cells, 1/day (default: 2.5 ρ)", metavar="RATE", least=0
    )
    nutrient_diffusion: float | None = option(
        None,
        help="diffusion of nutrient, mm²/day (default: 1.44 times --diffusion)",
        metavar="K",
        least=0,
    )
    starvation: float = option(
        0.5, help="the nutrient level below which cells die", metavar="S", above=0, below=1
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        necrosis = self.model == "necrosis"
        if self.backend == "spectral":
            asked = {"`--mass-effect`": self.has_mass_effect, "`--model necrosis`": necrosis}
            refuse_lacking(self.backend, {"`--degree`": self.degree != 1} | asked)
        if self.capacity is not None:
            self.require_plain("`--capacity`")
        if necrosis and self.has_mass_effect:
            raise InputError("`--mass-effect` is not offered with `--model necrosis`")
        for name in () if necrosis else (*_NECROSIS_RATES, "starvation"):
            if getattr(self, name) != getattr(TumorModel, name):
                raise InputError(f"{marked(name)} needs `--model necrosis`")

    def require_plain(self, wanted: str) -> None:
        """Refuse what only the finite-element model of one density in a fixed brain offers."""
        refuse_lacking(self.backend, {wanted: self.backend != "fem"})
        if self.has_mass_effect or self.model == "necrosis":
            other = "`--mass-effect`" if self.has_mass_effect else "`--model necrosis`"
            raise InputError(f"{wanted} is not offered with {other}")

    @property
    def has_mass_effect(self) -> bool:
        return self.mass_effect is not False

    def further_rates(self) -> dict[str, float]:
        """Those beyond diffusion and growth.

        The necrosis model's have the proportions of TumorGrowthToolkit's example.
        """
        if self.has_mass_effect:
            return {"strength": float(self.mass_effect)}
        if self.model != "necrosis":
            return {}
        usual = 0.36 * self.growth, 2.5 * self.growth, 1.44 * self.diffusion
        return {
            name: rate if getattr(self, name) is None else getattr(self, name)
            for name, rate in zip(_NECROSIS_RATES, usual, strict=True)
        }


@dataclass(frozen=True)
class Simulation(Options):
    """Where a tumor starts and how long it grows.

    Examples
    --------
    >>> femopt.Simulation(seed=(-28, -14, 30), days=200)
    """

    seed: tuple[float, ...] = option(help="center of the seed, world (RAS) mm", metavar="X")
    days: float = option(300.0, help="time to grow", metavar="T", above=0, most=_MOST_DAYS)
    seed_width: float = option(4.0, help="standard deviation of the seed", metavar="MM", above=0)
    frames: int = option(
        10, help="time intervals in the series for ParaView", metavar="N", least=1, most=10_000
    )


@dataclass(frozen=True)
class Inversion(Options):
    """What was observed when, and what to estimate.

    Examples
    --------
    >>> femopt.Inversion(core=(1, 4), edema=2, days=200)
    """

    days: tuple[float, ...] = option(
        (300.0,), help="day of each observation", metavar="T", least=0, most=_MOST_DAYS
    )
    threshold: float = option(
        0.0, help="densities below this were not visible", metavar="C", least=0, below=1
    )
    noise: float | None = option(
        None,
        help="standard deviation of the densities (default: estimated)",
        metavar="SIGMA",
        above=0,
    )
    core: tuple[int, ...] = option((), help="labels of the tumor's core", metavar="LABEL")
    edema: tuple[int, ...] = option((), help="labels of the edema", metavar="LABEL")
    necrosis: tuple[int, ...] = option(
        (), help="labels of the necrosis, which is part of the core", metavar="LABEL"
    )
    cavity: tuple[int, ...] = option((), help="labels of a resection cavity", metavar="LABEL")
    necrosis_threshold: float = option(
        0.2, help="density of dead cells at the necrosis's outline", metavar="C", above=0, below=1
    )
    core_threshold: float = option(
        0.6, help="density at the core's outline", metavar="C", above=0, below=1
    )
    edema_threshold: float = option(
        0.2, help="density at the edema's outline", metavar="C", above=0, below=1
    )
    initial: str | None = option(
        None,
        help="form of the initial density (default: basis; for segmentations foci; the first "
        "scan itself for segmentations from day 0 on, and for a series with ADC maps, later doses "
        "or rates that vary)",
        choices=("basis", "foci", "scan"),
    )
    estimate: tuple[str, ...] | None = option(
        None,
        help=(
            "rates to estimate (default: with foci or scan, diffusion and growth; consumption for "
            "necrosis; a capacity or a sensitivity as its flag says); diffusion scales all tissues"
        ),
        choices=(
            *("none", "diffusion", "white", "gray", "fiber", "growth", "capacity"),
            *SENSITIVITIES.values(),
            *_NECROSIS_RATES,
        ),
    )
    vary: tuple[str, ...] = option(
        (),
        help="rates that may vary in space, if the scans support that",
        choices=("growth", "diffusion"),
    )
    rate_variance: float = option(
        0.1, help="prior variance of such a rate's logarithm", metavar="V", above=0, most=9
    )
    correlation_length: float | None = option(
        None, help="of that prior (default: the tumor's diameter)", metavar="MM", above=0
    )
    validate: bool = option(
        True, help="keep varying rates only if they predict the last scan better than constant ones"
    )
    adc_min: float | None = option(
        None,
        help="the ADC of the densest tumor, mm²/s (default: the lowest in the scans)",
        metavar="ADC",
        above=0,
        below=3e-3,
    )
    foci: int | None = option(
        None,
        help="most foci (default: 4, and 12 while an outline is missed)",
        metavar="N",
        least=1,
        most=1000,
    )
    seed_width: float | None = option(
        None,
        help="standard deviation of a focus (default: 4, or less in a thin lesion)",
        metavar="MM",
        above=0,
    )
    basis_size: int = option(
        64, help="most Gaussians in the basis", metavar="N", least=1, most=10_000
    )
    beta: float | str = option(
        1e-4, help="the basis's regularization weight, or lcurve to choose it", least=0
    )
    forecast: tuple[float, ...] | None = option(
        None,
        help="days to predict (default: for a segmentation, the last day plus 90)",
        metavar="T",
        most=2 * _MOST_DAYS,
        least=0,
    )
    forecast_from: str | None = option(
        None,
        help="where forecasts and the treatment outline start (default: scan for a segmentation "
        "and with --initial scan)",
        choices=("scan", "fit"),
    )
    samples: int | None = option(
        None,
        help="posterior samples; 0 for no uncertainty (default: 20; 0 with the basis, mass effect "
        "or necrosis)",
        metavar="N",
        most=100_000,
        least=0,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        estimate = set(self.estimate or ()) - {"none"}
        if isinstance(self.beta, str) and self.beta != "lcurve":
            raise InputError(f"`--beta` must be a number or lcurve, not {self.beta!r}")
        if not self.days or list(self.days) != sorted(set(self.days)):
            raise InputError(f"`--days` must increase, not {list(self.days)}")
        if self.forecast and min(self.forecast) <= self.days[-1]:
            raise InputError(
                f"`--forecast` counts as `--days` does, so it must be after day {self.days[-1]:g}"
            )
        if "diffusion" in estimate and {"white", "gray"} & estimate:
            raise InputError("`--estimate` takes diffusion, or white and gray, but not both")
        if estimate and self.days[-1] == 0:
            raise InputError("`--estimate` needs an observation after day 0")
        for first, second in combinations(LABEL_OPTIONS, 2):
            both = set(getattr(self, first)) & set(getattr(self, second))
            if both and (first, second) != ("core", "necrosis"):
                raise InputError(
                    f"labels {sorted(both)} are in both {marked(first)} and {marked(second)}"
                )
        if self.edema_threshold >= self.core_threshold:
            raise InputError("`--edema-threshold` must be below `--core-threshold`")

    def completed(
        self, scans: str, model: TumorModel, treated: Mapping[str, float] | None = None
    ) -> Inversion:
        """With the defaults that depend on the model, and on the flag that gives the `scans`.

        With a treatment, `treated` has the day on which each of its kinds begins.
        """
        for_segmentation = scans == "segmentation"
        self._check_scans(scans)
        from_first = self.days[0] == 0 and len(self.days) > 1
        is_followed = scans == "adc" or treated is not None
        is_series = (from_first and for_segmentation) or (
            is_followed
            and len(self.days) > 1
            and min((treated or {}).values(), default=math.inf) >= self.days[0]
        )
        initial = self.initial or (
            "scan"
            if self.vary or is_series or (from_first and is_followed)
            else ("foci" if for_segmentation else "basis")
        )
        self._check_initial(initial, for_segmentation)
        self._check_model(initial, for_segmentation, model)
        necrosis = model.model == "necrosis"
        unknown = ["capacity"] * (initial == "scan" and not for_segmentation)
        for kind, name in SENSITIVITIES.items():
            if (treated or {}).get(kind, math.inf) < self.days[-1]:
                unknown.append(name)
            elif name in (self.estimate or ()):
                raise InputError(
                    f"`--estimate {name}` needs a `--treatment` with {kind} before the last scan"
                )
        defaults: dict[str, Any] = {
            "initial": initial,
            "estimate": ("diffusion", "growth") * (initial != "basis")
            + ("consumption",) * (necrosis and model.consumption != 0)
            + tuple(name for name in unknown if getattr(model, name) is None),
            "forecast": (self.days[-1] + USUAL_HORIZON,) if for_segmentation else (),
            "forecast_from": "scan" if for_segmentation or initial == "scan" else "fit",
            "samples": 0 if initial == "basis" or necrosis or model.has_mass_effect else 20,
        }
        if initial != "foci" or not for_segmentation:
            defaults |= {"foci": USUAL_FOCI, "seed_width": USUAL_SEED_WIDTH}
        chosen = {name: value for name, value in defaults.items() if getattr(self, name) is None}
        if self.estimate:
            chosen["estimate"] = tuple(name for name in self.estimate if name != "none")
        return replace(self, **chosen)

    def warn_of_all_unused(self) -> None:
        if not self.necrosis:
            self.warn_of_unused("necrosis_threshold", "without `--necrosis`")
        if not self.vary:
            self.warn_of_unused("rate_variance correlation_length validate", "without `--vary`")

    def _check_scans(self, scans: str) -> None:
        if scans == "segmentation" and (self.threshold or self.noise):
            raise InputError(
                "`--threshold` and `--noise` go with `--density`; see `--edema-threshold`"
            )
        unfit = {"density": LABEL_OPTIONS, "adc": ("necrosis",)}.get(scans, ())
        for name in filter(self.given().__contains__, unfit):
            raise InputError(f"{marked(name)} goes with `--segmentation`")
        if self.adc_min and scans != "adc":
            raise InputError("`--adc-min` goes with `--adc`")

    def _check_initial(self, initial: str, for_segmentation: bool) -> None:
        if for_segmentation and initial == "foci" and self.days[0] == 0:
            raise InputError(
                "with foci, `--days` count from the tumor's origin, so the first scan must be "
                "after day 0"
            )
        if initial == "scan" and self.estimate is not None and set(self.estimate) <= {"none"}:
            raise InputError("`--initial scan` with `--estimate none` leaves nothing to fit")
        if initial == "scan" and len(self.days) < 2:
            raise InputError("`--initial scan` needs two or more scans, with their `--days`")
        if initial != "scan" and self.vary:
            raise InputError("`--vary` needs a series with `--initial scan`")
        if initial != "scan" and self.forecast_from == "scan" and not for_segmentation:
            raise InputError(
                "`--forecast-from scan` goes with `--segmentation` or `--initial scan`"
            )
        unused: dict[str, tuple[Any, ...]] = {}
        if initial != "basis":
            unused |= {"beta": (Inversion.beta,), "basis_size": (Inversion.basis_size,)}
        if initial != "foci":
            unused |= {"foci": (None, USUAL_FOCI), "seed_width": (None, USUAL_SEED_WIDTH)}
        for name, defaults in unused.items():
            if getattr(self, name) not in defaults:
                raise InputError(f"{marked(name)} has no effect with `--initial {initial}`")

    def _check_model(self, initial: str, for_segmentation: bool, model: TumorModel) -> None:
        necrosis = model.model == "necrosis"
        if necrosis and not self.necrosis:
            raise InputError("`--model necrosis` needs a `--segmentation` and its `--necrosis`")
        if not necrosis and self.necrosis:
            raise InputError("`--necrosis` needs `--model necrosis`; else list it in `--core`")
        for name in set(self.estimate or ()) & set(_NECROSIS_RATES) if not necrosis else ():
            raise InputError(f"`--estimate {name}` needs `--model necrosis`")
        if initial == "scan" and (necrosis or model.has_mass_effect):
            raise InputError(
                "`--mass-effect` and `--model necrosis` grow the tumor from its origin, so give "
                "`--days` since then, without `--initial scan`"
            )
        asked = {
            "`--vary`": bool(self.vary),
            "`--estimate capacity`": "capacity" in (self.estimate or ()),
            "`--initial scan` for densities": initial == "scan" and not for_segmentation,
        }
        for wanted in filter(asked.get, asked):
            model.require_plain(wanted)
        if self.vary and model.degree != 1:
            raise InputError("`--vary` needs `--degree 1`")
        highest = self.core_threshold if self.core else self.edema_threshold
        if for_segmentation and (model.capacity or 1) <= highest:
            raise InputError(f"`--capacity` must be above the outlines' threshold, {highest:g}")


@dataclass(frozen=True)
class Scoring(Options):
    """How to read a later scan. Labels default to those that the fit was given.

    Examples
    --------
    >>> femopt.Scoring(day=290)
    """

    day: float | None = option(
        None,
        help="the later scan's day, one of the fit's --forecast (default: the last)",
        metavar="T",
    )
    core: tuple[int, ...] = option((), help="labels of the recurrence's core", metavar="LABEL")
    edema: tuple[int, ...] = option((), help="labels of its edema", metavar="LABEL")


@dataclass(frozen=True)
class Forecasting(Options):
    """How far to forecast, and any sensitivities to use in place of the fit's.

    Examples
    --------
    >>> femopt.Forecasting(days=(240, 300), drug_sensitivity=0.002)
    """

    days: tuple[float, ...] = option(
        (),
        help="days for the maps, counted as the fit's are (default: 90 days after the last scan, "
        "or 30 after the last dose if that is later)",
        metavar="T",
        least=0,
        most=2 * _MOST_DAYS,
    )
    frames: int = option(30, help="time intervals in the curves", metavar="N", least=1, most=10_000)
    radiosensitivity: float | None = option(
        None, help=f"{_ALPHA_HELP} (default: the fit's, or else 0.03)", metavar="ALPHA", least=0
    )
    drug_sensitivity: float | None = option(
        None, help=f"{_DRUG_HELP} (default: the fit's)", metavar="S", least=0
    )
