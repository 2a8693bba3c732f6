"""What runs on one machine share: folders, memory and the disk."""

import errno

import pytest
from support import femopt

from femopt.runtime.files import locked, write_whole
from femopt.runtime.memory import group_limits


def test_a_folder_in_use_is_refused_and_an_unused_one_is_not_left_behind(tmp_path):
    folder = tmp_path / "new" / "out"
    with locked(folder):
        process = femopt("tumor", "simulate", "--seed", 0, 0, 0, "-o", folder, "--force")
        assert folder.exists()
    assert (process.returncode, "another run is using it" in process.stderr) == (2, True)
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("4:cpu,memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_job_holds_for_its_steps(line, file, tmp_path):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("2000000000\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "cgroup").write_text(f"3:pids:/other\n{line}\n")
    assert [*group_limits(tmp_path, tmp_path / "cgroup")] == [2e9]


def test_a_failed_write_names_its_file(tmp_path):
    def fail(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(OSError, match="No space") as caught:
        write_whole(tmp_path / "out.nii", fail)
    assert caught.value.filename == str(tmp_path / "out.nii")
