"""Options of the cardiac problem."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

from femopt.runtime.errors import InputError
from femopt.runtime.options import Options, Unset, option
from femopt.runtime.wording import marked


@dataclass(frozen=True)
class CardiacOptions(Options):
    """What the segmentation shows, and the model of the heart.

    Examples
    --------
    >>> femopt.CardiacOptions(frame=0, myocardium=1, cavity=2)
    """

    frame: int = option(help="the segmented frame, counted from 0", metavar="N", least=0)
    myocardium: tuple[int, ...] = option(help="labels of the muscle", metavar="LABEL")
    cavity: tuple[int, ...] = option(help="labels of the blood pool", metavar="LABEL")
    right_ventricle: tuple[int, ...] = option(
        (), help="labels of the right ventricle's blood pool, to track it too", metavar="LABEL"
    )
    other_frames: tuple[int, ...] = option(
        (),
        help="the frames of further segmentations (default: those that they fit best)",
        metavar="N",
        least=0,
    )
    law: str = option(
        "active-strain",
        help="the muscle's model; the other two are driven by a tension along the fibers",
        choices=("active-strain", "linear", "neo-hookean"),
    )
    poisson: float = option(
        Unset(0.499),
        help="the muscle's Poisson ratio, for a law with a tension; neo-hookean takes 0.48 unless "
        "it is given",
        above=0,
        below=0.5,
    )
    pressure: tuple[float, ...] = option(
        (),
        help="for neo-hookean, the cavity's pressure in each frame, or only at end-systole",
        metavar="KPA",
        least=0,
        below=50,
    )
    shear_modulus: float = option(
        10.0, help="of the passive muscle, for use with --pressure", metavar="KPA", above=0
    )
    helix: float = option(
        60.0, help="fiber angle at the inner wall; the outer has its negative", metavar="DEGREES"
    )
    space: str | None = option(
        None,
        help="coordinates of --fibers (default: lps in ITK's vector files, else ras)",
        choices=("ras", "lps"),
    )
    size: float | None = option(
        None,
        help="edge length (default: 7 in 3D, or 5 for linear; 2.5 in 2D)",
        metavar="MM",
        above=0,
    )
    patch: float = option(
        20.0, help="distance over which the tension varies", metavar="MM", above=0
    )
    beta: float = option(
        1e-3, help="weight of the muscle's stiffness, or of a tension's smoothness", above=0
    )

    def __post_init__(self) -> None:
        if isinstance(self.frame, list | tuple) and self.frame:
            object.__setattr__(self, "other_frames", (*self.frame[1:], *self.other_frames))
            object.__setattr__(self, "frame", self.frame[0])
        super().__post_init__()
        if len({self.frame, *self.other_frames}) <= len(self.other_frames):
            raise InputError(f"`--frame` names a frame twice: {[self.frame, *self.other_frames]}")
        if self.pressure and self.law != "neo-hookean":
            raise InputError("`--pressure` needs `--law neo-hookean`")
        for one, other in itertools.combinations(("myocardium", "cavity", "right_ventricle"), 2):
            if both := set(getattr(self, one)) & set(getattr(self, other)):
                raise InputError(
                    f"labels {sorted(both)} are in both {marked(one)} and {marked(other)}"
                )

    def warn_of_all_unused(self, has_fibers: bool) -> None:
        if self.is_active:
            self.warn_of_unused("poisson", "with `--law active-strain`")
        if not self.pressure:
            self.warn_of_unused("shear_modulus", "without `--pressure`")
        if has_fibers:
            self.warn_of_unused("helix", "with `--fibers`")
        else:
            self.warn_of_unused("space", "without `--fibers`")

    @property
    def is_active(self) -> bool:
        return self.law == "active-strain"

    @property
    def wall_poisson(self) -> float:
        """Linear elements without a pressure would lock at the linear law's ratio."""
        return 0.48 if isinstance(self.poisson, Unset) else self.poisson
