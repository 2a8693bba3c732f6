"""What a user at a terminal sees."""

import os
import pty
import re
import subprocess
from contextlib import suppress

import pytest
from registration_cases import images
from support import environment, python_command

from femopt import write_image
from femopt.cli.main import main
from femopt.cli.parser import build_parser

REGISTER = ["register", "fixed.nii", "moving.nii", "--quality", "fast", "-o", "out"]


@pytest.fixture
def pair(in_own_folder):
    for name, image in zip(("fixed", "moving"), images(2, 32), strict=True):
        write_image(image, f"{name}.nii")


def on_terminal(*words):
    """All that was sent to it, without colors."""
    ours, theirs = pty.openpty()
    process = subprocess.Popen(
        python_command("-m", "femopt", *words),
        env=environment() | {"TERM": "xterm"},
        stdin=subprocess.DEVNULL,
        stdout=theirs,
        stderr=theirs,
    )
    os.close(theirs)
    sent = b""
    with suppress(OSError):
        while piece := os.read(ours, 4096):
            sent += piece
    os.close(ours)
    assert process.wait() == 0, sent
    return re.sub(r"\x1b\[[\d;]*m", "", sent.decode())


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_terminal_gets_a_bar_with_the_stage_and_the_time(pair, ranks):
    sent = on_terminal(*REGISTER, "--max-iterations", 1, "--ranks", ranks)
    assert re.search(r"0:00:\d\d .{20} Registering, stage 1 of \d", sent)
    assert "objective" not in sent
    assert "warning: the optimizer stopped" in sent
    # The bar is erased before the result comes.
    assert sent.rsplit("\x1b[2K", 1)[1].startswith("Verdict:")


def test_verbose_shows_the_steps_on_a_terminal(pair):
    assert "step  1  objective" in on_terminal(*REGISTER, "--verbose")


def test_notes_stay_on_a_terminal_with_names_as_they_are(pair, in_own_folder):
    assert main([*REGISTER, "--affine-only"]) == 0
    (in_own_folder / "[bold]a.csv").write_text("x,y\n1,2\n")
    sent = on_terminal("apply", "out", "[bold]a.csv", "-o", "b.csv")
    assert "[bold]a.csv: names no coordinate system" in sent


def test_a_reader_that_has_gone_is_no_crash(pair):
    command = python_command("-m", "femopt", *REGISTER, "--quiet")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=environment(), **pipes) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


def test_a_log_gets_the_steps_and_no_bar(pair, capsys):
    assert main(REGISTER) == 0
    result, log = capsys.readouterr()
    assert "step  1  objective" in log
    assert "\x1b" not in result + log
    assert re.search(r"Folds +0 voxels +Must be 0", result)
    assert re.search(r"Affine's shift +[\d.]+ mm", result)


@pytest.mark.parametrize(
    ("command", "needed", "rare"),
    [
        ("register", "--quality", "--scheme"),
        ("tumor invert", "--segmentation", "--dti"),
        ("tumor simulate", "--seed", "--mesh"),
        ("cardiac", "--myocardium", "--fibers"),
        ("apply", "--labels", "--dti-order"),
        ("mesh", "--size", "--refine-mask"),
    ],
)
def test_help_leads_with_the_few_flags_most_needed(command, needed, rare):
    parser = build_parser().named(command.split())
    usage, *groups = parser.format_help().split("\n\n")
    first = next(group for group in groups if "\n  -" in group)
    assert len(usage.splitlines()) == 1
    assert first.startswith("most needed:")
    assert needed in first and "--output" in first and rare not in first
    assert first.count("\n  -") < 10
    listed = re.findall(r"^  (-[\w-]+)", "\n".join(groups), re.MULTILINE)
    flags = [action.option_strings[0] for action in parser.actions_for([]) if action.option_strings]
    assert sorted(listed) == sorted(flags)
