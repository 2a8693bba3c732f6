"""Find out whether the stack is present and works."""

from __future__ import annotations

import os
import subprocess
import sys
from importlib.util import find_spec

from femopt.runtime.errors import FemoptError

MPI_AS_ROOT = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}

_SMALL_ASSEMBLY = """
from firedrake import Constant, UnitSquareMesh, assemble, dx
import firedrake.adjoint
assert abs(assemble(Constant(1) * dx(UnitSquareMesh(2, 2))) - 1) < 1e-12
"""


def firedrake_problem() -> str | None:
    """None if Firedrake imports, compiles and assembles in a new process, or else the reason."""
    trial = subprocess.run(
        [sys.executable, "-c", _SMALL_ASSEMBLY],
        env={**os.environ, "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        check=False,
    )
    if trial.returncode == 0:
        return None
    return (trial.stderr.strip().splitlines() or [f"exit status {trial.returncode}"])[-1]


def require(*modules: str) -> None:
    """Refuse to start a solve without the modules that `femopt setup` provides."""
    for module in modules:
        if find_spec(module) is None:
            raise FemoptError(f"{module} is not installed in this environment: run `femopt setup`")


def require_backend(backend: str) -> None:
    require(*(("firedrake",) if backend == "fem" else ("petsc4py", "mpi4py_fft")))
