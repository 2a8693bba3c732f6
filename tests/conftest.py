import gc
import locale
import logging
import os
import sys

import pytest

os.environ.setdefault("OMP_NUM_THREADS", "1")
# PyOP2 keeps the compiled kernels, so loopy's own cache only slows a first run.
os.environ.setdefault("LOOPY_NO_CACHE", "1")
# PETSc would read pytest's arguments as its own.
sys.argv = sys.argv[:1]
# A worker's ranks share its core. Left free, one would spin while the other waited for a turn.
if worker := os.environ.get("PYTEST_XDIST_WORKER"):
    cores, count = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, cores[int(worker.removeprefix("gw")) :: count] or cores)
pytest.register_assert_rewrite("support")


def pytest_configure(config):
    """The quick tests' kernels take far longer to optimize than to run."""
    if config.option.markexpr == "not slow":
        os.environ.setdefault("PYOP2_CFLAGS", "-O1")


@pytest.fixture(scope="session", autouse=True)
def private_mesh_cache(tmp_path_factory):
    """Meshes are made afresh, and the user's cache stays as it was."""
    os.environ["FEMOPT_CACHE"] = str(tmp_path_factory.mktemp("cache"))


def pytest_collection_finish():
    """The garbage collector need not look through the libraries again in every test."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def steady_locale():
    """ITK's writers reset it, and with it the default encoding of later tests."""
    earlier = locale.setlocale(locale.LC_ALL)
    yield
    locale.setlocale(locale.LC_ALL, earlier)


@pytest.fixture(scope="session")
def atlas():
    from femopt.imaging.tissue import read_tissue

    return read_tissue()


@pytest.fixture(scope="session")
def slice_maps(atlas, tmp_path_factory):
    """Files of white and gray matter in the atlas's plane z = 30."""
    from femopt import write_image

    folder = tmp_path_factory.mktemp("slice")
    tissue = atlas.axial_slice(30)
    write_image(tissue.white, folder / "wm.nii.gz")
    write_image(tissue.gray, folder / "gm.nii.gz")
    return {"wm": folder / "wm.nii.gz", "gm": folder / "gm.nii.gz"}


@pytest.fixture
def in_own_folder(tmp_path, monkeypatch):
    """With this process's arguments and logging as they were, afterwards."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", sys.argv)
    for name in ("handlers", "propagate", "level"):
        monkeypatch.setattr(
            logging.getLogger("femopt"), name, getattr(logging.getLogger("femopt"), name)
        )
    return tmp_path


@pytest.fixture(autouse=True)
def steady_log_level():
    """A demo raises it, and later tests would then hear more than warnings."""
    log = logging.getLogger("femopt")
    earlier = log.level
    yield
    log.setLevel(earlier)
