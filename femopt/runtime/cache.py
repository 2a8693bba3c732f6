"""Where femopt keeps what it can make again."""

import hashlib
import os
import platform
import re
import stat
import sys
import tempfile
from contextlib import suppress
from pathlib import Path


def cache_folder(name: str) -> Path:
    if chosen := os.environ.get("FEMOPT_CACHE"):
        return Path(chosen) / name
    base = os.environ.get("XDG_CACHE_HOME")
    # Importing Firedrake points that variable into the environment, but this cache is the user's.
    if not base or Path(base).parent == Path(sys.prefix):
        return Path.home() / ".cache" / "femopt" / name
    return Path(base) / "femopt" / name


def find_room_for_caches() -> None:
    """With no home to write in, all caches go to a temporary folder of this user's.

    Numba, Matplotlib and Firedrake would each fail or complain, unless they are told otherwise.
    """
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    if _is_writable(Path(home)):
        return
    if _is_writable(Path(home, "femopt")):
        os.environ.setdefault("FEMOPT_CACHE", str(Path(home, "femopt")))
    with suppress(OSError):
        _use_temporary_folder()


def _use_temporary_folder() -> None:
    folder = Path(tempfile.gettempdir(), f"femopt-{os.getuid()}")
    with suppress(OSError):
        folder.mkdir(mode=0o700)
    # Compiled code is run from there, so nobody else may have made or be able to change it.
    facts = folder.lstat() if os.path.lexists(folder) else None
    if not facts or facts.st_uid != os.getuid() or facts.st_mode != stat.S_IFDIR | 0o700:
        folder = Path(tempfile.mkdtemp(prefix="femopt-"))
    os.environ["XDG_CACHE_HOME"] = str(folder)
    os.environ.setdefault("MPLCONFIGDIR", str(folder / "matplotlib"))
    if not os.access(sys.prefix, os.W_OK):
        os.environ.setdefault("FIREDRAKE_CACHE_DIR", str(folder))


def _is_writable(folder: Path) -> bool:
    """Or could be made."""
    existing = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    return folder.is_absolute() and existing.is_dir() and os.access(existing, os.W_OK)


def processor_key(facts: Path = Path("/proc/cpuinfo")) -> str:
    """A name that two machines share if they have the same instructions."""
    text = facts.read_text() if facts.is_file() else ""
    listed = re.search(r"^(?:flags|Features)\s*:(.*)", text, re.MULTILINE)
    features = " ".join(sorted(listed[1].split())) if listed else ""
    return f"{platform.machine()}-{hashlib.sha256(features.encode()).hexdigest()[:8]}"
