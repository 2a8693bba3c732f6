"""PDE-constrained optimization in medical imaging, by finite elements.

The names in `__all__` are the public interface. Each is imported on first use, so that
`femopt setup` and `femopt --help` need neither NumPy nor Firedrake.
"""

from importlib import import_module
from typing import Any

from femopt.runtime.cache import find_room_for_caches as _find_room_for_caches

__version__ = "0.1.0"

_find_room_for_caches()

_PUBLIC = {
    "runtime.errors": ("FemoptError", "InputError"),
    "imaging.image": ("Image",),
    "io.images": ("read_image", "write_image"),
    "meshing.mesh": ("Mesh",),
    "meshing.mesher": ("make_mesh",),
    "meshing.files": ("read_mesh", "write_mesh"),
    "meshing.options": ("MeshOptions",),
    "optimize.options": ("SolverOptions",),
    "fem.meshes": ("to_firedrake",),
    "fem.transfer": ("to_function", "to_image"),
    "tumor.options": ("Forecasting", "Inversion", "Scoring", "Simulation", "TumorModel"),
    "tumor.simulation": ("simulate_tumor",),
    "tumor.api": ("invert_tumor",),
    "tumor.forecasting": ("forecast_tumor",),
    "tumor.scoring": ("score_forecast",),
    "registration.options": ("RegistrationOptions",),
    "registration.api": ("register",),
    "registration.applying": ("warp_image", "warp_mesh", "warp_points"),
    "registration.converting": ("convert_transform",),
    "population.options": ("FusionOptions", "MotionOptions", "TemplateOptions"),
    "population.template": ("build_template",),
    "population.fusion": ("fuse_labels",),
    "population.motion": ("correct_motion",),
    "population.morphometry": ("measure_morphometry",),
    "population.overlap": ("compare_labels",),
    "results.checkpoint": ("checkpointing",),
    "cardiac.options": ("CardiacOptions",),
    "cardiac.api": ("track_heart",),
    "results.storage": ("load",),
    "core.equations.solving": ("equilibrium", "integrate"),
    "core.time_series": ("time_series",),
    "core.operators": ("leray_project", "transport"),
    "tumor.operators": ("grow",),
    "registration.operators": ("RegistrationOperators",),
    "cardiac.operators": ("CardiacOperators",),
    "core.image_misfit": ("image_misfit",),
    "core.statistics.priors": ("MaternPrior",),
    "core.statistics.scalars": ("ScalarParameter",),
    "core.problem": ("InverseProblem",),
    "core.reduced": ("check_derivatives", "minimize", "posterior"),
    "results.result": ("Result",),
    "report.folder": ("save",),
}
_MODULES = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = sorted([*_MODULES, "forms"])


def __getattr__(name: str) -> Any:
    if name == "forms":
        return import_module("femopt.forms")
    if name not in _MODULES:
        raise AttributeError(f"module 'femopt' has no attribute {name!r}")
    if _MODULES[name].endswith(("operators", "solving", "image_misfit", "series", "priors")):
        # It says what to do if Firedrake is missing.
        import_module("femopt.fem")
    return getattr(import_module(f"femopt.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
