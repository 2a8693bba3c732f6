"""A process, or one of several ranks, that runs one job after another for `support.Workers`.

Starting Python with Firedrake takes longer than most tests, so it is done once.
"""

import gc
import json
import logging
import os
import sys
from importlib import import_module
from pathlib import Path

from femopt.runtime import parallel

folder, sys.argv = Path(sys.argv[1]), sys.argv[:1]
rank, log = parallel.world().rank, logging.getLogger("femopt")
import_module("femopt.fem")
gc.freeze()
# Ranks that collect at different moments can leave PETSc waiting for each other.
gc.disable()

# Waiting on a pipe takes no processor time, unlike waiting in MPI.
with (folder / f"jobs{rank}").open() as jobs, (folder / "answers").open("w") as answers:
    for line in jobs:
        job = json.loads(line)
        os.chdir(job["cwd"])
        os.environ.update(job["environment"])
        sys.path.insert(0, job["path"])
        for stream, name in ((sys.stdout, "stdout"), (sys.stderr, "stderr")):
            with (folder / name).open("a") as file:
                os.dup2(file.fileno(), stream.fileno())
        value = getattr(import_module(job["module"]), job["function"])(*job["arguments"])
        log.handlers, log.propagate = [], True
        sys.stdout.flush()
        sys.stderr.flush()
        gc.collect()
        sys.modules["petsc4py.PETSc"].garbage_cleanup(parallel.world())
        parallel.world().Barrier()
        if rank == 0:
            print(json.dumps(value), file=answers, flush=True)
