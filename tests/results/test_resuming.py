"""A stopped solve goes on from its checkpoint."""

import json
import shutil
import signal
from contextlib import suppress

import numpy as np
import pytest
from registration_cases import images, warp_error
from support import ROOT, femopt, python, succeed, summary

import femopt as api
from femopt import (
    InputError,
    Inversion,
    RegistrationOptions,
    checkpointing,
    invert_tumor,
    load,
    register,
    save,
    write_image,
)
from femopt.optimize.tao import _Driver
from femopt.registration.model.stages import plan
from femopt.runtime.digests import digest
from femopt.studies.ventricle import synthetic_heart

FIXED, MOVING = images(2, 96)
LONG_RUN = [
    "register",
    "fixed.nii",
    "moving.nii",
    "--precision",
    "double",
    "--stall",
    "0",
    "--tolerance",
    "1e-3",
    "--max-iterations",
    "8",
    "-o",
    "out",
]
SIGNALING = """
import os, signal, sys
from femopt.cli.main import main
from femopt.runtime.progress import log

# A shell's background job would pass on that Ctrl-C is ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)
how, awaited = int(sys.argv.pop(1)), ["step  3", "Stage 2"]

def watch(record):
    if awaited and awaited[-1] in record.getMessage() and awaited.pop() and not awaited:
        os.kill(os.getpid(), how)
    return True

log.addFilter(watch)
sys.exit(main())
"""


@pytest.fixture
def folder(tmp_path):
    write_image(FIXED, tmp_path / "fixed.nii")
    write_image(MOVING, tmp_path / "moving.nii")
    return tmp_path


def stop_in_second_stage(folder, how, *more):
    """The run sends the signal itself, so that it arrives at the same step on any machine."""
    process = python("-c", SIGNALING, int(how), *LONG_RUN, *more, cwd=folder)
    assert process.returncode == (1 if how == signal.SIGINT else -how)
    assert ("femopt: interrupted" in process.stderr) == (how == signal.SIGINT)
    assert "Traceback" not in process.stderr


@pytest.mark.parametrize(
    ("how", "ranks"),
    [
        (signal.SIGKILL, 2),
        (signal.SIGINT, 1),
        pytest.param(signal.SIGTERM, 1, marks=pytest.mark.slow),
    ],
)
def test_a_stopped_run_resumes(folder, how, ranks):
    stop_in_second_stage(folder, how)
    assert not (folder / "out" / "summary.json").exists()
    assert "--resume" in femopt(*LONG_RUN, cwd=folder).stderr
    process = succeed(*LONG_RUN, "--resume", ranks=ranks, cwd=folder)
    assert "step" not in process.stderr.split("resuming")[0]
    assert process.stderr.count("resuming") == 2
    assert not (folder / "out" / "checkpoint").exists()
    solver = api.SolverOptions(stall=0, tolerance=1e-3, max_iterations=8)
    unbroken = register(
        folder / "fixed.nii", folder / "moving.nii", RegistrationOptions(precision="double"), solver
    )
    assert (
        np.abs(load(folder / "out").images["warp"].array - unbroken.images["warp"].array).max()
        < 1e-3
    )
    assert (
        summary(folder / "out")["convergence"]["iterations"]
        == unbroken.summary["convergence"]["iterations"]
    )


def interrupt_after(monkeypatch, steps):
    keep, left = _Driver.keep, iter(range(steps, -1, -1))

    def keep_then_stop(driver):
        keep(driver)
        if driver.journal and next(left, None) == 0:
            raise KeyboardInterrupt

    monkeypatch.setattr(_Driver, "keep", keep_then_stop)


def test_resuming_is_refused_if_anything_changed(tmp_path, monkeypatch):
    interrupt_after(monkeypatch, 2)
    with pytest.raises(KeyboardInterrupt), checkpointing(tmp_path):
        register(FIXED, MOVING)
    with (
        pytest.raises(InputError, match=r"inputs changed.*moving"),
        checkpointing(tmp_path, resume=True),
    ):
        register(FIXED, MOVING.with_array(MOVING.array + 1e-3))
    with (
        pytest.raises(InputError, match=r"options changed.*beta"),
        checkpointing(tmp_path, resume=True),
    ):
        register(FIXED, MOVING, RegistrationOptions(beta=1))
    next((tmp_path / "checkpoint").glob("*.npz")).write_bytes(b"")
    with pytest.raises(InputError, match="damaged"), checkpointing(tmp_path, resume=True):
        register(FIXED, MOVING)


def test_a_refused_resume_refuses_the_next_call_too(tmp_path):
    fixed, moving = images(2, 24)
    with suppress(KeyboardInterrupt), checkpointing(tmp_path):
        first = register(fixed, moving)
        raise KeyboardInterrupt
    with checkpointing(tmp_path, resume=True):
        for _ in range(2):
            with pytest.raises(InputError, match="inputs changed"):
                register(moving, fixed)
        assert np.array_equal(
            register(fixed, moving).images["warp"].array, first.images["warp"].array
        )


def test_an_inversion_resumes(tmp_path, slice_maps, monkeypatch):
    scan = api.simulate_tumor(
        api.Simulation((-28, -14), days=150), api.TumorModel(diffusion=0.15, size=1), **slice_maps
    ).images["density"]
    arguments = {
        "inversion": Inversion(days=150, initial="foci", foci=1, samples=0),
        "density": scan,
        **slice_maps,
    }
    unbroken = invert_tumor(**arguments)
    interrupt_after(monkeypatch, 1)
    with pytest.raises(KeyboardInterrupt), checkpointing(tmp_path):
        invert_tumor(**arguments)
    with checkpointing(tmp_path, resume=True):
        resumed = invert_tumor(**arguments)
    assert resumed.summary["parameters"]["white"] == pytest.approx(
        unbroken.summary["parameters"]["white"], rel=1e-3
    )


@pytest.mark.slow
def test_a_stopped_replacement_asks_for_both_flags(folder):
    save(register(*images(2, 24)), folder / "out")
    stop_in_second_stage(folder, signal.SIGKILL, "--force")
    assert "--resume" in femopt(*LONG_RUN, cwd=folder).stderr
    assert "add --force" in femopt(*LONG_RUN, "--resume", cwd=folder).stderr
    assert "resuming" in succeed(*LONG_RUN, "--resume", "--force", cwd=folder).stderr


@pytest.mark.parametrize("continuation", [("grid", "scale"), "scale"])
@pytest.mark.parametrize("left_out", [(1, 0), (0, 1)])
@pytest.mark.slow
def test_resuming_with_other_stages_ends_at_the_same_map(
    tmp_path, monkeypatch, continuation, left_out
):
    """Many ranks leave the coarsest stages out."""
    options = RegistrationOptions(levels=2, continuation=continuation, precision="double")
    solver = api.SolverOptions(stall=1e-4, tolerance=1e-3, max_krylov=10)
    unbroken, first = register(FIXED, MOVING, options, solver), iter(left_out)
    monkeypatch.setattr("femopt.registration.api.plan", lambda *a: plan(*a)[next(first) :])
    with suppress(KeyboardInterrupt), checkpointing(tmp_path):
        register(FIXED, MOVING, options, solver)
        raise KeyboardInterrupt
    with checkpointing(tmp_path, resume=True):
        resumed = register(FIXED, MOVING, options, solver)
    last = [r.summary["convergence"]["history"][-1]["objective"] for r in (resumed, unbroken)]
    assert last[0] == pytest.approx(last[1], rel=0.01)
    assert np.abs(resumed.images["warp"].array - unbroken.images["warp"].array).mean() < 0.05


@pytest.mark.slow
def test_each_solve_of_a_loop_is_tied_to_its_inputs(tmp_path, caplog):
    fixed, moving = images(2, 24)
    with suppress(KeyboardInterrupt), checkpointing(tmp_path):
        results = [register(fixed, moving), register(moving, fixed)]
        raise KeyboardInterrupt
    caplog.set_level("INFO", "femopt")
    caplog.clear()
    with pytest.raises(InputError, match="inputs changed"), checkpointing(tmp_path, resume=True):
        register(fixed, moving)
        register(moving, moving)
    with checkpointing(tmp_path, resume=True):
        again = [register(fixed, moving), register(moving, fixed)]
    assert "objective" not in caplog.text
    for one, other in zip(results, again, strict=True):
        assert np.array_equal(one.images["warp"].array, other.images["warp"].array)


@pytest.mark.parametrize(
    ("header", "text", "data"),
    [
        ("a.nhdr", "NRRD0004\r\ndata file: my data.raw.gz\r\n", "my data.raw.gz"),
        ("a.nhdr", "NRRD0004\ndata file: LIST\none.raw\n", "one.raw"),
        ("a.MHD", "NDims = 3\nElementDataFile = s%03d.raw 1 9 1\n", "s004.raw"),
        ("a.xdmf", '<DataItem Format="HDF">\n b.h5:/points</DataItem>', "b.h5"),
        ("a.hdr.gz", "", "a.img.gz"),
        ("A.IMG", "", "A.HDR"),
    ],
)
def test_a_checksum_covers_a_headers_data_and_nothing_else(tmp_path, header, text, data):
    (tmp_path / header).write_text(text)
    (tmp_path / data).write_text("before")
    before = digest(tmp_path / header)
    (tmp_path / "a.h5").write_text("unrelated")
    assert digest(tmp_path / header) == before
    (tmp_path / data).write_text("after")
    assert digest(tmp_path / header) != before


def test_a_checksum_covers_subfolders_but_not_the_result(tmp_path):
    for name in ("series/1", "out/checkpoint"):
        (tmp_path / name).mkdir(parents=True)
    before = digest(tmp_path, without=tmp_path / "out")
    (tmp_path / "out/checkpoint/journal.json").write_text("{}")
    assert digest(tmp_path, without=tmp_path / "out") == before
    (tmp_path / "series/1/slice").write_text("data")
    assert digest(tmp_path, without=tmp_path / "out") != before


def test_a_refused_pair_leaves_the_next_ones_their_own_affine(tmp_path):
    fixed, moving = images(2, 24)
    with checkpointing(tmp_path):
        with pytest.raises(InputError, match="blank"):
            register(fixed, moving.with_array(0 * moving.array))
        there, back = register(fixed, moving), register(moving, fixed)
    assert there.summary["parameters"]["affine"] != back.summary["parameters"]["affine"]


def test_a_checksum_of_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "slice.dcm").write_text("data")
    assert digest(".") == digest(tmp_path / "slice.dcm")


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_checkpoint_resumes(tmp_path, version):
    stored = ROOT / f"tests/stored/version{version}/unfinished"
    shutil.copytree(stored, tmp_path, dirs_exist_ok=True)
    with checkpointing(tmp_path, resume=True):
        resumed = register(tmp_path / "fixed.nii.gz", tmp_path / "moving.nii.gz")
    (solve,) = json.loads((stored / "checkpoint/journal.json").read_text())["solves"].values()
    history = resumed.summary["convergence"]["history"]
    assert [row["objective"] for row in history[:2]] == [
        row["objective"] for row in solve["record"]["history"]
    ]
    assert warp_error(resumed) < 1


def test_a_hearts_checkpoint_of_version_1_resumes_with_its_model(tmp_path):
    stored = ROOT / "tests/stored/version1-heart"
    shutil.copytree(stored, tmp_path, dirs_exist_ok=True)
    with checkpointing(tmp_path, resume=True):
        options = api.CardiacOptions(0, myocardium=1, cavity=2, size=5)
        resumed = api.track_heart(tmp_path / "cine.nii.gz", tmp_path / "labels.nii.gz", options)
    (solve,) = json.loads((stored / "checkpoint/journal.json").read_text())["solves"].values()
    first = [row["objective"] for row in solve["record"]["history"]]
    assert [row["objective"] for row in resumed.summary["convergence"]["history"][:2]] == first
    assert resumed.summary["options"]["law"] == "linear"


def test_a_heart_resumes(tmp_path, monkeypatch):
    heart = synthetic_heart(frames=3, size=3)
    arguments = heart.cine, heart.labels, api.CardiacOptions(0, myocardium=1, cavity=2)
    unbroken = api.track_heart(*arguments)
    interrupt_after(monkeypatch, 6)
    with pytest.raises(KeyboardInterrupt), checkpointing(tmp_path):
        api.track_heart(*arguments)
    with checkpointing(tmp_path, resume=True):
        resumed = api.track_heart(*arguments)
    moves = [run.series["heart"].fields["displacement"] for run in (unbroken, resumed)]
    assert np.abs(moves[0] - moves[1]).max() < 1e-3
