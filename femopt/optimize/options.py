"""Options of the optimizer."""

from __future__ import annotations

from dataclasses import dataclass

from femopt.runtime.options import Options, option


@dataclass(frozen=True)
class SolverOptions(Options):
    """How TAO minimizes. What is left at None takes the problem's own default."""

    method: str = option(
        "gauss-newton", help="optimization method", choices=("gauss-newton", "newton", "lbfgs")
    )
    globalization: str = option(
        "line-search",
        help="how Newton steps are kept safe",
        choices=("line-search", "trust-region"),
    )
    tolerance: float | None = option(
        None, help="stop when the gradient falls by this factor", above=0
    )
    stall: float | None = option(
        None, help="stop when a step lowers the objective by less than this share", least=0
    )
    max_iterations: int | None = option(None, help="limit on optimizer steps", metavar="N", least=0)
    max_krylov: int | None = option(
        None, help="limit on Hessian actions per step", metavar="N", least=1
    )
    petsc: str = option(
        "", help='PETSc options for TAO, as in --petsc="-tao_view"', metavar="OPTIONS"
    )

    @property
    def is_rough(self) -> bool:
        """Whether it stops where a problem's defaults do, so that near derivatives serve."""
        return self.method == "gauss-newton" and self.tolerance is None and self.stall is None
