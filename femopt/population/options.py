"""Options of the commands that register many images."""

from __future__ import annotations

from dataclasses import dataclass

from femopt.runtime.options import Options, option


@dataclass(frozen=True)
class TemplateOptions(Options):
    """How a group's template is built.

    Examples
    --------
    >>> femopt.TemplateOptions(voxel_size=2.0)
    """

    rounds: int = option(
        3, help="how often all subjects are registered and averaged", metavar="N", least=1, most=50
    )
    voxel_size: float | None = option(
        None,
        help="of the template (default: the subjects' finest, as a rule)",
        metavar="MM",
        above=0,
    )


@dataclass(frozen=True)
class FusionOptions(Options):
    """How the atlases' labels are combined.

    Examples
    --------
    >>> femopt.FusionOptions(voting="majority")
    """

    voting: str = option(
        "local",
        help="weigh each atlas by how well it matches near a voxel, or count all alike",
        choices=("local", "majority"),
    )


@dataclass(frozen=True)
class MotionOptions(Options):
    """How a series is corrected for motion.

    Examples
    --------
    >>> femopt.MotionOptions(motion="deformable", reference_frame=0)
    """

    motion: str = option(
        "rigid", help="how the object may move", choices=("rigid", "affine", "deformable")
    )
    reference_frame: int | None = option(
        None,
        help="the frame to align to, from 0 (default: the one most like the median of all)",
        metavar="N",
        least=0,
    )
