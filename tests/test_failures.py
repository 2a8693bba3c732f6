"""Failures lose nothing, and stored results stay readable."""

import json
import shutil
import signal
import subprocess

import numpy as np
import pytest
from registration_cases import images, warp_error
from support import ROOT, environment, femopt, python, python_command, succeed, summary

import femopt as api
from femopt import (
    FemoptError,
    InputError,
    Inversion,
    RegistrationOptions,
    Result,
    checkpointing,
    invert_tumor,
    load,
    register,
    save,
    write_image,
)
from femopt.optimize.tao import _Driver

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
]


@pytest.fixture(scope="module")
def result():
    return register(*images(2, 24))


@pytest.fixture
def folder(tmp_path):
    write_image(FIXED, tmp_path / "fixed.nii")
    write_image(MOVING, tmp_path / "moving.nii")
    return tmp_path


def stop_in_second_stage(folder, how):
    command = python_command("-m", "femopt", *LONG_RUN, "-o", "out")
    with subprocess.Popen(
        command,
        cwd=folder,
        env=environment(),
        stderr=subprocess.PIPE,
        text=True,
        # A shell's background job would pass on that Ctrl-C is ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        for wanted in ("Stage 2", "step  2"):
            next(line for line in process.stderr if wanted in line)
        process.send_signal(how)
        messages = process.stderr.read()
    assert process.returncode != 0
    assert not (folder / "out" / "summary.json").exists()
    return messages


@pytest.mark.parametrize(
    ("how", "ranks"), [(signal.SIGKILL, 2), (signal.SIGINT, 1), (signal.SIGTERM, 1)]
)
def test_a_stopped_run_resumes(folder, how, ranks):
    assert "Traceback" not in stop_in_second_stage(folder, how)
    assert "--resume" in femopt(*LONG_RUN, "-o", "out", cwd=folder).stderr
    process = succeed(*LONG_RUN, "-o", "out", "--resume", ranks=ranks, cwd=folder)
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
        if next(left, None) == 0:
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


def test_an_inversion_resumes(tmp_path, slice_maps, monkeypatch):
    scan = api.simulate_tumor(
        api.Simulation((-28, -14), 150), api.TumorModel(0.15, size=1), **slice_maps
    ).images["density"]
    arguments = {
        "inversion": Inversion(150, initial="foci", foci=1, samples=0),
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


def test_an_earlier_result_is_replaced_only_by_force_and_then_wholly(tmp_path, result):
    (tmp_path / "warp.nii.gz").write_text("someone's own file")
    save(result, tmp_path)
    assert (tmp_path / "earlier_warp.nii.gz").read_text() == "someone's own file"
    with pytest.raises(InputError, match="--force"):
        save(result, tmp_path)
    save(Result(result.summary), tmp_path, force=True)
    assert {file.name for file in tmp_path.iterdir()} == {
        "earlier_warp.nii.gz",
        "report.html",
        "summary.json",
    }


def test_force_keeps_a_file_that_the_run_read(tmp_path, result):
    save(result, tmp_path)
    warped = (tmp_path / "warped.nii.gz").read_bytes()
    save(register(images(2, 24)[0], tmp_path / "warped.nii.gz"), tmp_path, force=True)
    assert (tmp_path / "earlier_warped.nii.gz").read_bytes() == warped


def test_a_failed_write_or_a_nan_leaves_the_earlier_result(tmp_path, result, monkeypatch):
    save(result, tmp_path)
    before = {file.name: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(FemoptError, match="diverged"):
        save(
            Result(result.summary, {"warped": FIXED.with_array(np.nan * FIXED.array)}),
            tmp_path,
            force=True,
        )

    def full_disk(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr("femopt.storage.write_vectors", full_disk)
    with pytest.raises(OSError, match="No space"):
        save(result, tmp_path, force=True)
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_an_unwritable_folder_is_found_before_the_solve(folder):
    process = femopt(*LONG_RUN, "-o", "fixed.nii/out", cwd=folder)
    assert process.returncode == 2
    assert process.stderr == "femopt: fixed.nii/out: cannot write there (Not a directory)\n"


def test_an_error_on_one_rank_ends_all_with_one_message(folder):
    code = (
        "import sys, femopt.parallel as p, femopt.registration.solver as s; from "
        "femopt.cli.main import main\n"
        "def fail(*_): raise OSError('the disk of rank 1 is gone')\n"
        "if p.rank() == 1: s.plan = fail\n"
        "sys.exit(main())"
    )
    process = python("-c", code, *LONG_RUN, "-o", "out", ranks=2, cwd=folder)
    assert process.returncode == 1
    assert process.stderr.count("femopt: the disk of rank 1 is gone") == 1


def test_a_job_that_cannot_fit_is_refused_with_the_option_that_helps(monkeypatch):
    monkeypatch.setenv("FEMOPT_MEMORY_GB", "0.5")
    with pytest.raises(InputError, match=r"GB of memory.*raise --size"):
        register(*images(3, 48), RegistrationOptions(affine=False, transport="image"))


def test_names_stay_text_in_the_report_and_the_tables(tmp_path):
    name = "<script>alert(1)</script>"
    result = register(*(api.Image(image.array, image.grid, name) for image in images(2, 24)))
    result.tables["names"] = [{"name": "=cmd()", "value": -1.5}]
    save(result, tmp_path)
    assert "<script>" not in (tmp_path / "report.html").read_text()
    assert "&lt;script&gt;" in (tmp_path / "report.html").read_text()
    assert "'=cmd(),-1.5" in (tmp_path / "names.csv").read_text()
    assert load(tmp_path).tables == result.tables


def test_ranks_are_launched_on_request(folder):
    command = ["register", "fixed.nii", "moving.nii", "--quality", "fast", "--ranks", 2]
    process = succeed(*command, "-o", "out", cwd=folder)
    assert summary(folder / "out")["ranks"] == 2
    assert "\x1b" not in process.stdout + process.stderr


STORED = ROOT / "tests" / "stored" / "version1"


@pytest.mark.parametrize("name", ["register", "tumor", "cardiac"])
def test_results_of_version_1_open_whole(name):
    stored, expected = load(STORED / name), json.loads((STORED / "expected.json").read_text())[name]
    assert stored.summary["format_version"] == 1
    found = {
        key: np.abs(image.array.astype(float) - 1).sum() for key, image in stored.images.items()
    }
    found |= {key: len(rows) for key, rows in stored.tables.items()}
    found |= {
        f"{key}.{field}": values.sum()
        for key, series in stored.series.items()
        for field, values in series.fields.items()
    }
    assert found == pytest.approx(expected, rel=1e-4)


def test_a_checkpoint_of_version_1_resumes(tmp_path):
    shutil.copytree(STORED / "unfinished", tmp_path, dirs_exist_ok=True)
    with checkpointing(tmp_path, resume=True):
        resumed = register(tmp_path / "fixed.nii.gz", tmp_path / "moving.nii.gz")
    (stored,) = json.loads((STORED / "unfinished/checkpoint/journal.json").read_text())["solves"]
    history = resumed.summary["convergence"]["history"]
    assert [row["objective"] for row in history[:2]] == [
        row["objective"] for row in stored["record"]["history"]
    ]
    assert warp_error(resumed) < 1


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "summary.json").write_text('{"format_version": 99}')
    with pytest.raises(InputError, match="newer femopt"):
        load(tmp_path)
