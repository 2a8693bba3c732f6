"""Options of the mesher."""

from __future__ import annotations

from dataclasses import dataclass

from femopt.runtime.options import Options, option


@dataclass(frozen=True)
class MeshOptions(Options):
    """Cell sizes, as edge lengths in millimeters.

    Examples
    --------
    >>> femopt.MeshOptions(size=4, refine_at=(-28, -14, 30))
    """

    size: float = option(3.0, help="edge length", metavar="MM", above=0)
    fine_size: float | None = option(
        None,
        help="edge length in the refined region (default: half of --size)",
        metavar="MM",
        above=0,
    )
    max_cells: int | None = option(
        None, help="never make more cells; raise the sizes if need be", metavar="N", least=1
    )
    refine_at: tuple[float, ...] = option((), help="center of a ball to refine", metavar="X")
    refine_radius: float = option(20.0, help="radius of that ball", metavar="MM", above=0)
    keep: tuple[int, ...] = option((), help="labels to mesh (default: all but 0)", metavar="LABEL")
    smallest_part: float = option(
        0.01, help="drop disconnected parts below this fraction of the volume", least=0, below=1
    )
