"""Options of the tumor problem."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from femopt.runtime.errors import InputError
from femopt.runtime.options import Options, option, refuse_lacking
from femopt.runtime.wording import marked


@dataclass(frozen=True)
class TumorModel(Options):
    """The rates of the model (in an inversion, the first guess) and its resolution."""

    diffusion: float = option(0.25, help="diffusion in white matter, mm²/day", metavar="K", least=0)
    gray_ratio: float = option(
        0.1, help="diffusion in gray over white matter", metavar="R", least=0
    )
    growth: float = option(0.025, help="growth rate, 1/day", metavar="RHO", least=0)
    anisotropy: float = option(
        1.0, help="with --dti, diffusion along fibers over white matter's", metavar="A", least=0
    )
    dti_order: str | None = option(
        None, help="how the tensors are stored", choices=("fsl", "mrtrix", "nifti")
    )
    size: float | None = option(
        None,
        help="edge length near the tumor (default: from the front's width)",
        metavar="MM",
        above=0,
    )
    time_step: float | None = option(
        None, help="(default: from the rates)", metavar="DAYS", above=0
    )
    degree: int = option(1, help="polynomial degree of the elements", choices=(1, 2))
    backend: str = option("fem", help="the discretization", choices=("fem", "spectral"))

    def __post_init__(self) -> None:
        super().__post_init__()
        refuse_lacking(
            self.backend, {"`--degree`": self.backend == "spectral" and self.degree != 1}
        )


@dataclass(frozen=True)
class Simulation(Options):
    """Where a tumor starts and how long it grows."""

    seed: tuple[float, ...] = option(help="center of the seed, world (RAS) mm", metavar="X")
    days: float = option(300.0, help="time to grow", metavar="T", above=0)
    seed_width: float = option(4.0, help="standard deviation of the seed", metavar="MM", above=0)
    frames: int = option(10, help="time intervals in the series for ParaView", metavar="N", least=1)


@dataclass(frozen=True)
class Inversion(Options):
    """What was observed when, and what to estimate."""

    days: tuple[float, ...] = option((300.0,), help="day of each observation", metavar="T", least=0)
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
    core_threshold: float = option(
        0.6, help="density at the core's outline", metavar="C", above=0, below=1
    )
    edema_threshold: float = option(
        0.2, help="density at the edema's outline", metavar="C", above=0, below=1
    )
    initial: str | None = option(
        None,
        help="form of the initial density (default: basis; for a segmentation, foci)",
        choices=("basis", "foci"),
    )
    estimate: tuple[str, ...] | None = option(
        None,
        help=(
            "rates to estimate (default: none; with foci, diffusion and growth); diffusion "
            "scales all tissues"
        ),
        choices=("none", "diffusion", "white", "gray", "fiber", "growth"),
    )
    foci: int = option(4, help="most foci", metavar="N", least=1)
    seed_width: float = option(4.0, help="standard deviation of a focus", metavar="MM", above=0)
    basis_size: int = option(64, help="most Gaussians in the basis", metavar="N", least=1)
    beta: float | str = option(
        1e-4, help="the basis's regularization weight, or lcurve to choose it", least=0
    )
    forecast: tuple[float, ...] | None = option(
        None,
        help="days to predict (default: for a segmentation, the last day plus 90)",
        metavar="T",
        least=0,
    )
    samples: int | None = option(
        None,
        help="posterior samples; 0 for no uncertainty (default: 20 with foci, else 0)",
        metavar="N",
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
                f"`--forecast` counts from the origin too, so it must be after "
                f"day {self.days[-1]:g}"
            )
        if "diffusion" in estimate and {"white", "gray"} & estimate:
            raise InputError("`--estimate` takes diffusion, or white and gray, but not both")
        if estimate and self.days[-1] == 0:
            raise InputError("`--estimate` needs an observation after day 0")
        if both := set(self.core) & set(self.edema):
            raise InputError(f"labels {sorted(both)} are in both `--core` and `--edema`")
        if self.edema_threshold >= self.core_threshold:
            raise InputError("`--edema-threshold` must be below `--core-threshold`")

    def completed(self, for_segmentation: bool) -> Inversion:
        """With the defaults that depend on the kind of scan."""
        if not for_segmentation and (self.core or self.edema):
            raise InputError("`--core` and `--edema` go with `--segmentation`")
        if for_segmentation and (self.threshold or self.noise):
            raise InputError(
                "`--threshold` and `--noise` go with `--density`; see `--edema-threshold`"
            )
        initial = self.initial or ("foci" if for_segmentation else "basis")
        if for_segmentation and initial == "foci" and self.days[0] == 0:
            raise InputError(
                "`--days` count from the tumor's origin, so the first scan must be after day 0"
            )
        for name in ("beta", "basis_size") if initial == "foci" else ("foci", "seed_width"):
            if getattr(self, name) != getattr(Inversion, name):
                raise InputError(f"{marked(name)} has no effect with `--initial {initial}`")
        defaults: dict[str, Any] = {
            "initial": initial,
            "estimate": ("diffusion", "growth") if initial == "foci" else (),
            "forecast": (self.days[-1] + 90,) if for_segmentation else (),
            "samples": 20 if initial == "foci" else 0,
        }
        chosen = {name: value for name, value in defaults.items() if getattr(self, name) is None}
        if self.estimate:
            chosen["estimate"] = tuple(name for name in self.estimate if name != "none")
        return replace(self, **chosen)
