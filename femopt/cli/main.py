"""The entry point: logging, errors and exit status, on any number of ranks."""

from __future__ import annotations

import os
import sys
import traceback
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from femopt.cli.parser import build_parser
from femopt.cli.terminal import end_progress, show_progress
from femopt.runtime import parallel
from femopt.runtime.errors import FemoptError, InputError
from femopt.runtime.files import TrustedPath
from femopt.runtime.imports import without
from femopt.runtime.memory import memory_limit, prefer_speed
from femopt.runtime.wording import on_command_line
from femopt.stack.probe import MPI_AS_ROOT, mpiexec

# A foreign mpiexec starts each rank alone, and each would launch ranks again without end.
_LAUNCHED = "_FEMOPT_LAUNCHED"
_MEMORY_OF_A_CASE = 3e9


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:
        prefer_speed()
    # Ranks are the unit of parallel work; threads inside them only get in each other's way.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    # With colors, Numba has every rank print a terminal's reset code at exit, even into a log.
    os.environ.setdefault("NUMBA_DISABLE_ERROR_MESSAGE_HIGHLIGHTING", "1")
    # At exit, PETSc would list the options of solvers that a short run never needed.
    os.environ.setdefault("FIREDRAKE_DISABLE_OPTIONS_LEFT", "1")
    # PETSc reads the process's arguments when it starts, and would take ours for its own.
    argv, sys.argv = sys.argv[1:] if argv is None else argv, sys.argv[:1]
    _skip_networks_on_one_machine()
    parallel.prepare_for_failure()
    in_python = on_command_line.set(True)
    try:
        arguments = build_parser().parse_args(argv)
        if "ranks" in arguments:
            unsaid = "cases" in arguments and arguments.ranks is None
            _launch_ranks(_cases_at_a_time() if unsaid else arguments.ranks, argv)
            with without("pydicom"):
                import_module("nibabel")
        show_progress(getattr(arguments, "quiet", False), getattr(arguments, "verbose", False))
        if trust := getattr(arguments, "trust", None):
            vars(arguments).update({k: _trusted(v, trust) for k, v in vars(arguments).items()})
        return arguments.run(arguments) or 0
    except (FemoptError, OSError) as error:
        status = 2 if isinstance(error, InputError) else 1
        return _fail(f"femopt: {error}", status)
    except KeyboardInterrupt:
        return _fail("femopt: interrupted; a solve that had begun can go on with --resume", 1)
    except MemoryError:
        return _fail("femopt: out of memory; raise --size, or crop the images", 1)
    except Exception:
        return _fail(traceback.format_exc().rstrip(), 1)
    finally:
        end_progress()
        on_command_line.reset(in_python)


def _skip_networks_on_one_machine() -> None:
    """Open MPI would spend time on finding networks, and complain of those that it cannot use."""
    ranks = os.environ.get("OMPI_COMM_WORLD_SIZE")
    if ranks and ranks == os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE"):
        _do_without_ucx()
        os.environ.setdefault("OMPI_MCA_btl", "self,vader")


def _do_without_ucx() -> None:
    """Even unused, that library takes 0.4 s to hook into the allocation of memory."""
    if os.environ.setdefault("OMPI_MCA_pml", "ob1") == "ob1":
        os.environ.setdefault("UCX_MEM_EVENTS", "no")


def _cases_at_a_time() -> int:
    if parallel.is_launched() or os.environ.get("SLURM_STEP_NUM_TASKS", "1") != "1":
        return parallel.size()
    if (tasks := os.environ.get("SLURM_NTASKS", "")).isdigit():
        return int(tasks)
    return max(1, min(len(os.sched_getaffinity(0)), int(memory_limit() / _MEMORY_OF_A_CASE)))


def _launch_ranks(ranks: int | None, argv: Sequence[str]) -> None:
    """Become `mpiexec -n ranks femopt ...`, unless this already is one of several ranks."""
    if ranks is not None and ranks < 1:
        raise InputError(f"--ranks must be 1 or more, not {ranks}")
    if parallel.size() > 1:
        return
    if _LAUNCHED in os.environ:
        raise FemoptError(
            f"{os.environ[_LAUNCHED]} belongs to another MPI than mpi4py does; "
            "put the right one first on PATH"
        )
    if ranks in (None, 1):
        # Alone, Open MPI need not spend a quarter of a second on finding networks.
        _do_without_ucx()
        os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")
        return
    if not (launcher := mpiexec()):
        raise FemoptError("--ranks needs mpiexec: run `femopt setup`")
    # Open MPI's settings, as variables so that another MPI ignores them.
    quiet = {"OMPI_MCA_orte_execute_quiet": "1", "OMPI_MCA_rmaps_base_oversubscribe": "1"}
    quiet |= {"PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe"}
    command = [launcher, "-n", str(ranks), sys.executable, "-m", "femopt", *argv]
    os.execve(launcher, command, MPI_AS_ROOT | quiet | dict(os.environ) | {_LAUNCHED: launcher})


def _fail(message: str, status: int) -> int:
    """Print one message. Ranks that do not fail too may be waiting for this one, so end them."""
    end_progress()
    alone = parallel.size() > 1 and not parallel.all_arrive()
    if alone or parallel.is_root():
        print(message, file=sys.stderr, flush=True)
    if alone:
        parallel.world().Abort(status)
    return status


def _trusted(value: Any, trust: str) -> Any:
    """An argument's value, with `--trust` attached to each file that it names."""
    if isinstance(value, list):
        return [_trusted(item, trust) for item in value]
    is_path = isinstance(value, str) and os.path.lexists(value)
    return TrustedPath.of(value, trust) if is_path else value
