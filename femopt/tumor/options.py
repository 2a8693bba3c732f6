"""Options of the tumor problem."""

from __future__ import annotations

from dataclasses import dataclass

from femopt.errors import InputError
from femopt.options import Options, option, refuse_lacking


@dataclass(frozen=True)
class TumorModel(Options):
    """The rates of the model (in an inversion, the first guess) and its resolution."""

    diffusion: float = option(0.25, help="diffusion in white matter, mm²/day", metavar="K", least=0)
    gray_ratio: float = option(
        0.1, help="diffusion in gray over white matter", metavar="R", least=0
    )
    growth: float = option(0.025, help="growth rate, 1/day", metavar="RHO", least=0)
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
        refuse_lacking(self.backend, {"--degree": self.backend == "spectral" and self.degree != 1})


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
    estimate: tuple[str, ...] = option(
        (),
        help="rates to estimate besides the initial density; diffusion scales white and gray together",
        choices=("diffusion", "white", "gray", "growth"),
    )
    basis_size: int = option(64, help="most Gaussians in the initial density", metavar="N", least=1)
    beta: float | str = option(1e-4, help="regularization weight, or lcurve to choose it", least=0)
    forecast: tuple[float, ...] = option((), help="later days to predict", metavar="T", least=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.beta, str) and self.beta != "lcurve":
            raise InputError(f"--beta must be a number or lcurve, not {self.beta!r}")
        if not self.days or list(self.days) != sorted(set(self.days)):
            raise InputError(f"--days must increase, not {list(self.days)}")
        if "diffusion" in self.estimate and {"white", "gray"} & set(self.estimate):
            raise InputError("--estimate takes diffusion, or white and gray, but not both")
        if self.estimate and self.days[-1] == 0:
            raise InputError("--estimate needs an observation after day 0")
