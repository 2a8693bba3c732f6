"""Refusing a job that cannot fit before it starts, and keeping Python's own use low."""

from __future__ import annotations

import ctypes
import gc
import math
import os
import resource
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from femopt.runtime import parallel
from femopt.runtime.errors import InputError

# Python with Firedrake, Numba and Matplotlib loaded.
_LIBRARIES = 4.5e8
_WORTH_RELEASING = 5e7
_OBJECTS_BETWEEN_COLLECTIONS = 20_000
# From glibc's malloc.h.
_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4
_estimates: list[float] = []
_after_release = [0.0]


def memory_limit() -> float:
    """The bytes that this machine, or the container around this process, can give."""
    if chosen := os.environ.get("FEMOPT_MEMORY_GB"):
        with suppress(ValueError):
            return float(chosen) * 1e9
        raise InputError(f"FEMOPT_MEMORY_GB must be a number, not {chosen!r}")
    limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([limit, *group_limits(Path("/sys/fs/cgroup"), Path("/proc/self/cgroup"))])


def group_limits(root: Path, memberships: Path) -> Iterator[int]:
    """Of this process's control group, such as a Slurm job's, and of those that hold it."""
    groups = [Path("/")]
    with suppress(OSError):
        lines = (line.split(":", 2) for line in memberships.read_text().splitlines())
        groups += [Path(path) for _, kinds, path in lines if {"", "memory"} & {*kinds.split(",")}]
    for group in (str(one).lstrip("/") for own in groups for one in (own, *own.parents)):
        for file in (
            root / group / "memory.max",
            root / "memory" / group / "memory.limit_in_bytes",
        ):
            with suppress(OSError, ValueError):
                yield int(file.read_text())


def ranks_on_this_machine() -> int:
    """Asking MPI would be collective, and one rank alone may call this."""
    stated = os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE") or os.environ.get("MPI_LOCALNRANKS")
    return int(stated or min(parallel.size(), os.cpu_count() or 1))


def require_memory(job: str, advice: str, each_rank: float = 0.0, divided: float = 0.0) -> None:
    """Beside the libraries, every rank needs `each_rank` bytes and its part of `divided`."""
    _estimates.append(_LIBRARIES + each_rank + divided / parallel.size())
    needed = ranks_on_this_machine() * _estimates[-1]
    if needed > memory_limit():
        raise InputError(
            f"{job} needs about {needed / 1e9:.3g} GB of memory, and there are "
            f"{memory_limit() / 1e9:.3g}; {advice}"
        )


def memory_from_now() -> Callable[[], dict[str, float]]:
    """For a rank, in GB: the largest estimate from now on, and the most that this one has held."""
    first = len(_estimates)
    return lambda: {
        "estimated_gb": round(max(_estimates[first:], default=_LIBRARIES) / 1e9, 3),
        "peak_gb": round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9, 3),
    }


def release_memory() -> None:
    """Free what only cycles of references hold, and hand it back to the system. Collective."""
    # A collection looks through all of a user's objects, which a small problem is not worth.
    if not parallel.total(int(_resident() > _after_release[0] + _WORTH_RELEASING)):
        return
    # In parallel PETSc frees only on request, and its objects and Python's hold each other.
    for _ in range(2):
        gc.collect()
        if petsc := sys.modules.get("petsc4py.PETSc"):
            petsc.garbage_cleanup(parallel.world())
    # glibc keeps freed heap for itself, where the large arrays to come cannot use it.
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
    _after_release[0] = min(_resident(), 1e15)


def prefer_speed() -> None:
    """For a command's own process: reuse freed memory, and collect cycles less often.

    By default glibc gives each large array fresh pages, which the system has to clear first.
    """
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    with suppress(AttributeError):
        ctypes.CDLL(None).mallopt(_M_MMAP_MAX, 0)
        ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, 2**30)


def _resident() -> float:
    """The bytes that this process holds now, or infinity if the system does not tell."""
    with suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()
    return math.inf
