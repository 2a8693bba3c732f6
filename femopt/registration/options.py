"""Options of a registration."""

from __future__ import annotations

from dataclasses import dataclass

from femopt.optimize.options import SolverOptions
from femopt.runtime.errors import InputError
from femopt.runtime.options import Options, Unset, option, refuse_lacking

_WITH_DIVERGENCE = ("h1-div", "sliding")


@dataclass(frozen=True)
class RegistrationOptions(Options):
    """The model and its discretization. What is left at None is chosen from the images.

    Examples
    --------
    >>> femopt.RegistrationOptions(distance="mi", regularization="h2")
    """

    backend: str = option("fem", help="the discretization", choices=("fem", "spectral"))
    affine: bool = option(True, help="align by an affine map first")
    affine_kind: str = option(
        "affine", help="rigid only rotates and translates", choices=("affine", "rigid")
    )
    affine_only: bool = option(False, help="stop after the affine stage, and write affine.tfm")
    search: bool = option(True, help="start from a global search for large motion")
    distance: str = option(
        "auto",
        help="squared L2, normalized or local cross-correlation, mutual information, or "
        "self-similarity; auto takes lcc for one contrast and mind for two",
        choices=("auto", "l2", "ncc", "lcc", "mi", "mind"),
    )
    label_weight: float = option(1.0, help="weight of --labels against the images", above=0)
    landmark_weight: float = option(1.0, help="weight of --landmarks against the images", above=0)
    space: str | None = option(
        None,
        help="coordinates of --landmarks that do not say (default: ras)",
        choices=("ras", "lps"),
    )
    window: float | None = option(
        None, help="radius of lcc's window (default: 2 or 3 voxels)", metavar="MM", above=0
    )
    smoothing: float | None = option(
        None,
        help="Gaussian smoothing of both images (default: none for the map, else half a voxel)",
        metavar="MM",
        least=0,
    )
    regularization: str = option(
        "h1-div",
        help="the velocity's seminorm, or sliding, which lets organs slip along each other",
        choices=("h1", "h2", "h3", "h1-div", "sliding"),
    )
    sliding_threshold: float = option(
        0.05, help="the strain rate beyond which sliding makes shear cheap", above=0
    )
    beta: float | None = option(
        None,
        help="stiffness; higher gives a smoother map (default: chosen from the images)",
        above=0,
    )
    divergence: float = option(
        Unset(2.0),
        help="weight of the penalty on div v in h1-div and sliding, relative to β",
        least=0,
    )
    jacobian_bounds: tuple[float, ...] = option(
        (),
        help="search for the smallest β that keeps det ∇y between two bounds",
        metavar="BOUND",
        above=0,
    )
    quality: str = option(
        "standard", help="fast stops at half the resolution", choices=("standard", "fast")
    )
    unfold: bool = option(True, help="smooth the velocity where the sampled map would fold")
    incompressible: bool = option(False, help="keep volumes, by the Leray projection")
    mass_preserving: bool = option(
        False, help="treat intensities as a density (the continuity equation)"
    )
    intervals: int = option(
        1, help="pieces of the velocity in time", metavar="N", least=1, most=100
    )
    periodic: bool = option(False, help="let the fixed image's box wrap around")
    scheme: str | None = option(
        None, help="finite-element scheme (default: supg)", choices=("supg", "dg")
    )
    transport: str | None = option(
        None, help="what is transported (default: map; spectral: image)", choices=("map", "image")
    )
    size: float | None = option(
        None, help="spacing of the velocity's finest grid", metavar="MM", above=0
    )
    time_steps: int | None = option(
        None,
        help="steps of the transport (default: 1, or 2 with exact derivatives; for the image 4)",
        metavar="N",
        least=1,
        most=10_000,
    )
    levels: int | None = option(
        None, help="stages of continuation (default: from the size)", metavar="N", least=1, most=20
    )
    continuation: tuple[str, ...] = option(
        ("grid", "scale"),
        help="what changes from stage to stage",
        choices=("grid", "scale", "beta"),
    )
    preconditioner: str = option(
        "zero-velocity",
        help="preconditioner of the Newton systems",
        choices=("regularization", "zero-velocity", "two-level"),
    )
    precision: str = option(
        "single", help="precision of the work on voxels", choices=("single", "double")
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        bounds = self.jacobian_bounds
        if bounds and not (len(bounds) == 2 and bounds[0] < 1 < bounds[1]):
            raise InputError(
                f"`--jacobian-bounds` needs one value below 1 and one above, not {list(bounds)}"
            )
        if self.mass_preserving and self.transport == "map":
            raise InputError(
                "`--mass-preserving` transports the image, so it cannot take `--transport map`"
            )
        if self.mass_preserving and self.distance == "mind":
            raise InputError(
                "`--mass-preserving` carries a density, not `--distance mind`'s features"
            )
        if self.affine_only and (self.periodic or not self.affine):
            other = "`--periodic`" if self.periodic else "`--no-affine`"
            raise InputError(f"`--affine-only` asks for the affine stage, which {other} skips")
        lacking = {
            "fem": {"`--preconditioner two-level`": self.preconditioner == "two-level"},
            "spectral": {
                "`--scheme`": self.scheme is not None,
                "`--transport map`": self.transport == "map",
                "`--regularization sliding`": self.slides,
                "`--intervals`": self.intervals > 1,
                "`--mass-preserving`": self.mass_preserving,
            },
        }
        refuse_lacking(self.backend, lacking[self.backend])

    def warn_of_all_unused(self, solver: SolverOptions, inputs: set[str]) -> None:
        """`inputs` names the further inputs that were given."""
        if self.affine_only:
            used = {"affine_kind", "affine_only", "distance", "mass_preserving", "space"}
            unused = sorted(set(self.given()) - used - {"landmark_weight"})
            self.warn_of_unused(" ".join(unused), "with `--affine-only`")
            solver.warn_of_unused(" ".join(solver.given()), "with `--affine-only`")
        penalizes = self.regularization in _WITH_DIVERGENCE
        for names, applies, condition in (
            ("landmark_weight space", "landmarks" in inputs, "without `--landmarks`"),
            ("affine_kind", self.affine and not self.periodic, "without the affine stage"),
            ("label_weight", "labels" in inputs, "without `--labels`"),
            ("divergence", penalizes, f"with `--regularization {self.regularization}`"),
            ("sliding_threshold", self.slides, "without `--regularization sliding`"),
            ("unfold", not self.incompressible, "with `--incompressible`"),
            ("continuation", self.levels != 1, "with `--levels 1`"),
            ("preconditioner", solver.method != "lbfgs", "with `--method lbfgs`"),
        ):
            if not applies:
                self.warn_of_unused(names, condition)

    @property
    def carried(self) -> str:
        return (
            "mass"
            if self.mass_preserving
            else self.transport or ("map" if self.backend == "fem" else "image")
        )

    @property
    def slides(self) -> bool:
        return self.regularization == "sliding"

    @property
    def divergence_weight(self) -> float:
        return self.divergence if self.regularization in _WITH_DIVERGENCE else 0.0

    @property
    def order(self) -> int:
        return 1 if self.slides else int(self.regularization[1])
