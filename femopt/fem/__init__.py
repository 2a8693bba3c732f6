"""The finite-element backend: Firedrake's meshes, functions and matrices as arrays."""

from __future__ import annotations

import warnings
from importlib import import_module
from pathlib import Path

from femopt.runtime.cache import processor_key
from femopt.runtime.imports import frozen_imports, without
from femopt.stack.probe import require_backend

require_backend("fem")
# The spectral backend may have started PETSc, which is as good.
warnings.filterwarnings("ignore", "Calling petsctools.init but PETSc has already")
_filter = warnings.filters[0]
with frozen_imports(), without("vtkmodules"):
    import_module("firedrake.adjoint")
warnings.filters.remove(_filter)  # type: ignore[attr-defined]
# Kernels are compiled for this very processor, and would crash another that shares their folder.
_kernels = import_module("firedrake").parameters["pyop2_options"]
_kernels["cache_dir"] = str(Path(_kernels["cache_dir"], processor_key()))
