"""Refusing a job that cannot fit, before it starts."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

from femopt import parallel
from femopt.errors import InputError


def memory_limit() -> float:
    """The bytes that this machine, or the container around this process, can give."""
    if chosen := os.environ.get("FEMOPT_MEMORY_GB"):
        with suppress(ValueError):
            return float(chosen) * 1e9
        raise InputError(f"FEMOPT_MEMORY_GB must be a number, not {chosen!r}")
    limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limit = min(limit, int(Path("/sys/fs/cgroup", name).read_text()))
    return limit


def require_memory(each_rank: float, job: str, advice: str, divided: float = 0.0) -> None:
    """`each_rank` bytes are needed on every rank, and `divided` bytes by all of them together."""
    ranks = parallel.size()
    neighbors = int(os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE", ranks))
    needed = neighbors * (each_rank + divided / ranks)
    if needed > memory_limit():
        raise InputError(
            f"{job} needs about {needed / 1e9:.3g} GB of memory, and there are "
            f"{memory_limit() / 1e9:.3g}; {advice}"
        )
