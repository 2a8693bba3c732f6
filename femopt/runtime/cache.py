"""Where femopt keeps what it can make again."""

import os
import sys
from pathlib import Path


def cache_folder(name: str) -> Path:
    if chosen := os.environ.get("FEMOPT_CACHE"):
        return Path(chosen) / name
    base = os.environ.get("XDG_CACHE_HOME")
    # Importing Firedrake points that variable into the environment, but this cache is the user's.
    if not base or Path(base).parent == Path(sys.prefix):
        return Path.home() / ".cache" / "femopt" / name
    return Path(base) / "femopt" / name
