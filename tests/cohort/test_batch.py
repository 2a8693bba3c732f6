"""Whole cohorts, through the command line."""

import json
import subprocess
import time

import numpy as np
import psutil
import pytest
from registration_cases import images
from support import environment, femopt, picture, python_command

from femopt import RegistrationOptions, load, read_image, register, write_image

COMMAND = "register fixed.nii {moving} --no-affine --no-search --backend spectral --beta {beta}"


@pytest.fixture
def folder(tmp_path):
    fixed, moving = images(2, 40)
    noise = moving.with_array(np.random.default_rng(0).random(moving.grid.shape))
    for name, image in {"fixed": fixed, "my moving": moving, "noise": noise}.items():
        write_image(image, tmp_path / f"{name}.nii")
    return tmp_path


def batch(folder, *words, ranks=1):
    words = "batch", "cases.csv", "--command", COMMAND, "--ranks", ranks, "-o", "out", *words
    process = femopt(*words, cwd=folder)
    assert (folder / "out" / "table.csv").exists(), process.stderr
    return process, {str(row["case"]): row for row in load(folder / "out").tables["table"]}


def test_failures_stop_nothing_and_a_second_call_does_what_is_missing(folder):
    (folder / "cases.csv").write_text(
        "case,moving,beta,note\n"
        "007,my moving.nii,1e-3,=1+1\n"
        "absent,later.nii,1e-3\n"
        "typo,my moving.nii,small\n"
        "<b>,noise.nii,1e-2\n"
        "again,my moving.nii,1e-3\n"
    )
    process, rows = batch(folder, ranks=2)
    assert process.returncode == 1
    assert {name: row["verdict"] for name, row in rows.items()} == {
        "007": "good",
        "absent": "failed",
        "typo": "failed",
        "b": "doubtful",
        "again": "good",
    }
    assert "later.nii: no such file" in rows["absent"]["reason"]
    assert "2 of 5 failed: absent, typo" in process.stdout
    assert rows["b"]["given_case"] == "<b>"
    assert "'=1+1" in (folder / "out" / "table.csv").read_text()
    options = RegistrationOptions(affine=False, search=False, backend="spectral", beta=1e-3)
    alone = register(folder / "fixed.nii", folder / "my moving.nii", options)
    for name in ("007", "again"):
        result = load(folder / "out" / "cases" / name)
        assert result.summary["ranks"] == 1
        assert result.images["warp"].array == pytest.approx(alone.images["warp"].array, abs=1e-4)
        assert rows[name]["relative_residual"] == result.summary["quality"]["relative_residual"]
    page = (folder / "out" / "report.html").read_text()
    places = [page.index(f'href="{link}"') for link in ("cases/b/report.html", "logs/absent.log")]
    assert places[0] < places[1] < page.index('href="cases/007/report.html"')

    (folder / "noise.nii").rename(folder / "later.nii")
    write_image(read_image(folder / "fixed.nii"), folder / "noise.nii")
    (folder / "my moving.nii").unlink()
    summaries = [folder / "out" / "cases" / name / "summary.json" for name in ("007", "b")]
    written = [file.stat().st_mtime_ns for file in summaries]
    process, later = batch(folder)
    assert [file.stat().st_mtime_ns for file in summaries] == written
    assert later["007"] == rows["007"]
    assert later["absent"]["verdict"] == "doubtful"
    assert "before noise.nii changed" in later["b"]["reason"]
    assert load(folder / "out").summary["quality"]["done_before"] == 2


@pytest.mark.slow
def test_a_case_counts_as_done_exactly_if_its_result_is_whole(folder):
    (folder / "cases.csv").write_text("case,moving,beta\na,my moving.nii,1e-2\n")
    batch(folder)
    # As a batch leaves it that is killed just after the result was written.
    record, warp = folder / "out/logs/a.json", folder / "out/cases/a/warp.nii.gz"
    kept = {k: v for k, v in json.loads(record.read_text()).items() if k != "seconds"}
    record.write_text(json.dumps(kept | {"done": False}))
    written = warp.stat().st_mtime_ns
    assert (batch(folder)[1]["a"]["verdict"], warp.stat().st_mtime_ns) == ("good", written)
    warp.unlink()
    assert (batch(folder)[1]["a"]["verdict"], warp.exists()) == ("good", True)


@pytest.mark.slow
def test_a_killed_case_is_named_and_resumed(folder):
    endless = "register fixed.nii 'my moving.nii' --backend spectral --tolerance 1e-9 --stall 0"
    (folder / "cases.csv").write_text(
        f"case,moving,beta,command\nlong,,,{endless} --max-iterations 12\n"
        "a,my moving.nii,1e-3\nb,my moving.nii,1e-2\n"
    )
    words = "batch", "cases.csv", "--command", COMMAND, "--ranks", 2, "-o", "out"
    command = python_command("-m", "femopt", *words)
    with psutil.Popen(command, env=environment(), cwd=folder, stderr=subprocess.PIPE) as process:
        while not (folder / "out/cases/long/checkpoint/journal.json").exists():
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.01)
        (worker,) = (
            child
            for child in process.children(recursive=True)
            if any(file.path.endswith("long.log") for file in child.open_files())
        )
        worker.kill()
        assert b"long failed: was killed" in process.stderr.read()
    assert process.returncode == 1
    verdicts = [row["verdict"] for row in load(folder / "out").tables["table"]]
    assert verdicts == ["failed", "good", "good"]
    process, rows = batch(folder)
    assert process.returncode == 0
    assert rows["long"]["verdict"] == "good"
    assert "--resume" in (folder / "out/logs/long.log").read_text()


def test_commands_that_write_files_run_from_a_column_under_a_launcher(tmp_path):
    write_image(picture(lambda x, y: x**2 + y**2 < 100, (30, 30)), tmp_path / "disk.nii")
    (tmp_path / "meshes.csv").write_text(
        "size,command\n"
        + "".join(f"{n},mesh --mask disk.nii --size {n} -o {{size}}.vtu\n" for n in "2345")
    )
    (tmp_path / "5.vtu").write_text("mine")
    assert femopt("batch", "meshes.csv", ranks=2, cwd=tmp_path).returncode == 1
    *rows, refused = load(tmp_path / "meshes-results").tables["table"]
    assert [row["verdict"] for row in rows] == ["done"] * 3
    assert "is not this cohort's work" in refused["reason"]
    assert (tmp_path / "5.vtu").read_text() == "mine"
    sizes = [(tmp_path / "meshes-results" / row["result"]).stat().st_size for row in rows]
    assert sizes[0] > sizes[1] > sizes[2]
