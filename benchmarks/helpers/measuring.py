"""Wall time and peak memory of a whole process tree."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

FEMOPT = (sys.executable, "-m", "femopt")


def measure(*command: object, environment: dict[str, str] | None = None) -> dict[str, float]:
    """Seconds, and the highest resident memory in GB: summed over ranks, and of one rank."""
    started, peak, largest = time.perf_counter(), 0, 0
    with tempfile.TemporaryFile("w+") as log:
        process = psutil.Popen(
            list(map(str, command)), stdout=log, stderr=log, env=os.environ | (environment or {})
        )
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                sizes = [p.memory_info().rss for p in (process, *process.children(recursive=True))]
                peak, largest = max(peak, sum(sizes)), max(largest, *sizes)
            with contextlib.suppress(subprocess.TimeoutExpired, psutil.TimeoutExpired):
                process.wait(0.2)
        if process.returncode:
            log.seek(0)
            raise SystemExit(log.read())
    return {
        "seconds": time.perf_counter() - started,
        "gb": peak / 1e9,
        "gb_of_a_rank": largest / 1e9,
    }


def measure_peer(
    tool: str,
    fixed: Path,
    moving: Path,
    folder: Path,
    python: str = sys.executable,
    effort: float = 1,
) -> dict[str, float]:
    """The same, but with the seconds of the tool's import and its registration call alone."""
    script = Path(__file__).parents[1] / "peers.py"
    figures = measure(python, script, tool, fixed, moving, folder, effort)
    return figures | json.loads((folder / "peer.json").read_text())


@contextlib.contextmanager
def cold_caches() -> Iterator[dict[str, str]]:
    """Variables under which nothing has been compiled or meshed yet."""
    names = (
        "PYOP2_CACHE_DIR",
        "FIREDRAKE_TSFC_KERNEL_CACHE_DIR",
        "NUMBA_CACHE_DIR",
        "XDG_CACHE_HOME",
        "FEMOPT_CACHE",
    )
    with tempfile.TemporaryDirectory() as folder:
        yield {name: str(Path(folder, name)) for name in names}


def show(name: str, figures: dict[str, float]) -> None:
    print(
        f"{name:34}", "  ".join(f"{key} {value:.4g}" for key, value in figures.items()), flush=True
    )
