"""`femopt doctor`: what is there, and what to do about what is not."""

from __future__ import annotations

import platform
import shutil
import sys
from importlib import metadata

from femopt.runtime.cache import cache_folder
from femopt.stack import probe, system
from femopt.stack.recipe import operating_system, pins, wheel_cache, wheels


def doctor() -> bool:
    """Print the state of this environment, and say whether it can solve."""
    missing = system.missing_packages()
    rows = {
        "system": f"{operating_system()}, {platform.machine()}",
        "python": f"{platform.python_version()} in {sys.prefix}",
        "system packages": "no dpkg here"
        if missing is None
        else f"missing {' '.join(missing)}"
        if missing
        else "all there",
        "mpiexec": shutil.which("mpiexec") or "missing",
    }
    for name in (*(wheel.name for wheel in wheels()), "pyadjoint-ad", "mpi4py"):
        rows[name] = _version(name) or "missing"
    untested = [
        f"{name} {found} (tested: {pin})"
        for name, pin in pins().items()
        if (found := _version(name)) not in (None, pin)
    ]
    rows["other versions"] = ", ".join(untested) or "none; all are the tested ones"
    built = len(list(wheel_cache().glob("*.whl")))
    rows["wheel cache"] = f"{built} of {len(wheels())} built, in {wheel_cache()}"
    rows["mesh cache"] = str(cache_folder("meshes"))
    for name, state in rows.items():
        print(f"{name:16} {state}")
    problem = probe.firedrake_problem()
    print(
        f"\nFiredrake does not work ({problem}). Run: femopt setup"
        if problem
        else "\nFiredrake works."
    )
    return problem is None


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None
