"""The finite-element backend: UFL forms, solved by Firedrake and differentiated by pyadjoint."""

import os
import warnings
from importlib import import_module
from pathlib import Path

from femopt.runtime.cache import processor_key
from femopt.runtime.memory import lasting_imports
from femopt.stack.probe import require_backend

require_backend("fem")
# The spectral backend may have started PETSc, which is as good.
warnings.filterwarnings("ignore", "Calling petsctools.init but PETSc has already")
# PETSc would complain at exit of every argument that a script takes for itself.
os.environ.setdefault("FIREDRAKE_DISABLE_OPTIONS_LEFT", "1")
with lasting_imports():
    import_module("firedrake.adjoint")

# Kernels are compiled for this very processor, and would crash another that shares their folder.
_kernels = import_module("firedrake").parameters["pyop2_options"]
_kernels["cache_dir"] = str(Path(_kernels["cache_dir"], processor_key()))
