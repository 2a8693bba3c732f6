"""The system packages that the stack is built on."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

from femopt.runtime.errors import FemoptError
from femopt.stack.recipe import DEBIAN_PACKAGES


def missing_packages() -> list[str] | None:
    """Debian packages still to install, or None on a system without dpkg."""
    if not shutil.which("dpkg-query"):
        return None
    wanted = list(DEBIAN_PACKAGES)
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        wanted.append(f"python3.{sys.version_info.minor}-dev")
    listing = subprocess.run(
        ["dpkg-query", "-W", "-f", "${Package} ${db:Status-Status}\n", *wanted],
        capture_output=True,
        text=True,
        check=False,
    ).stdout.splitlines()
    return [name for name in wanted if f"{name} installed" not in listing]


def install_packages() -> None:
    """Install what is missing with apt, through sudo unless this is root."""
    missing = missing_packages()
    if missing is None:
        raise FemoptError(
            "femopt setup builds on Debian and its derivatives only; elsewhere install Firedrake "
            "as firedrakeproject.org describes, then femopt into the same environment"
        )
    if not missing:
        return
    names = " ".join(missing)
    sudo = [] if os.geteuid() == 0 else ["sudo"]
    by_hand = f"as root, run: apt-get install {names}"
    if sudo and not shutil.which("sudo"):
        raise FemoptError(f"system packages are missing and there is no sudo; {by_hand}")
    print(f"Installing system packages{' through sudo' if sudo else ''}: {names}", flush=True)
    apt = [*sudo, "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]
    for command in (["update"], ["install", "-y", "--no-install-recommends", *missing]):
        if subprocess.run([*apt, *command], stdout=subprocess.DEVNULL, check=False).returncode:
            raise FemoptError(f"apt-get {command[0]} failed; {by_hand}")
