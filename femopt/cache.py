"""Where femopt keeps what it can make again."""

import os
from pathlib import Path


def cache_folder(name: str) -> Path:
    if chosen := os.environ.get("FEMOPT_CACHE"):
        return Path(chosen) / name
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "femopt" / name
