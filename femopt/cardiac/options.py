"""Options of the cardiac problem."""

from __future__ import annotations

from dataclasses import dataclass

from femopt.errors import InputError
from femopt.options import Options, option


@dataclass(frozen=True)
class CardiacOptions(Options):
    """What the segmentation shows, and the model of the heart."""

    frame: int = option(help="the segmented frame, counted from 0", metavar="N", least=0)
    myocardium: tuple[int, ...] = option(help="labels of the muscle", metavar="LABEL")
    cavity: tuple[int, ...] = option(help="labels of the blood pool", metavar="LABEL")
    law: str = option("linear", help="the muscle's law", choices=("linear", "neo-hookean"))
    poisson: float = option(0.499, help="the muscle's Poisson ratio", above=0, below=0.5)
    helix: float = option(
        60.0, help="fiber angle at the inner wall; the outer has its negative", metavar="DEGREES"
    )
    size: float | None = option(
        None, help="edge length (default: 5 in 3D, 2.5 in 2D)", metavar="MM", above=0
    )
    patch: float = option(
        20.0, help="distance over which the tension varies", metavar="MM", above=0
    )
    beta: float = option(1e-3, help="weight of the forces' smoothness in space and time", above=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if both := set(self.myocardium) & set(self.cavity):
            raise InputError(f"labels {sorted(both)} are in both --myocardium and --cavity")
