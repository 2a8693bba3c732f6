"""Where femopt keeps what it can make again."""

import hashlib
import os
import platform
import re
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


def processor_key(facts: Path = Path("/proc/cpuinfo")) -> str:
    """A name that two machines share if they have the same instructions."""
    text = facts.read_text() if facts.is_file() else ""
    listed = re.search(r"^(?:flags|Features)\s*:(.*)", text, re.MULTILINE)
    features = " ".join(sorted(listed[1].split())) if listed else ""
    return f"{platform.machine()}-{hashlib.sha256(features.encode()).hexdigest()[:8]}"
