"""Pointing a cached wheel at this environment, not at the one in which it was built."""

from __future__ import annotations

import re
import subprocess
import sysconfig
from pathlib import Path
from zipfile import ZipFile

_OTHER_ENVIRONMENT = re.compile(r"(?<=[:=])( ?)/[^:\n]*/(?:site|dist)-packages(?=/)")


def relocated(paths: str, packages: Path) -> str:
    """Search paths or settings in which every environment's packages are these."""
    return _OTHER_ENVIRONMENT.sub(lambda match: f"{match[1]}{packages}", ":" + paths)[1:]


def relocate(wheel: Path) -> None:
    """Rewrite the library search paths of an installed wheel's extensions, and PETSc's address."""
    packages = Path(sysconfig.get_path("platlib"))
    with ZipFile(wheel) as archive:
        files = [packages / name for name in archive.namelist()]
    for file in files:
        if file.name == "petsc.cfg":
            file.write_text(relocated(file.read_text(), packages))
        elif file.name.endswith(sysconfig.get_config_var("EXT_SUFFIX")):
            paths = subprocess.check_output(["patchelf", "--print-rpath", file], text=True).strip()
            if (own := relocated(paths, packages)) != paths:
                subprocess.run(["patchelf", "--set-rpath", own, file], check=True)
