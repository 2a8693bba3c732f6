import subprocess
import sys
from pathlib import Path

from support import ROOT, environment, python, succeed

from femopt.stack import recipe
from femopt.stack.relocation import relocated


def test_setup_leaves_a_working_firedrake_alone():
    assert "leaving it as it is" in succeed("setup").stdout


def test_doctor_finds_the_stack():
    assert "Firedrake works" in succeed("doctor").stdout


def test_the_installer_needs_only_the_standard_library():
    command = [sys.executable, "-S", "-c", "import femopt.stack.install, femopt.cli.main"]
    assert subprocess.run(command, cwd=ROOT, env=environment()).returncode == 0


def test_an_environment_without_the_stack_is_told_to_run_setup(tmp_path):
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path], check=True)
    process = subprocess.run(
        [tmp_path / "bin/python", "-m", "femopt", "doctor"],
        cwd=ROOT,
        env=environment(),
        capture_output=True,
        text=True,
    )
    assert process.returncode == 1
    assert "Run: femopt setup" in process.stdout


def test_a_solve_without_the_stack_says_to_run_setup(tmp_path):
    code = (
        "import sys; sys.modules['firedrake'] = None; from femopt.cli.main import main; "
        "sys.exit(main())"
    )
    process = python("-c", code, "tumor", "simulate", "--seed", -28, -14, 30, "-o", tmp_path)
    assert process.returncode == 1
    assert process.stderr.strip().endswith("run `femopt setup`")


def test_the_wheel_cache_is_keyed_by_the_build_options(monkeypatch):
    before = recipe.wheel_cache()
    monkeypatch.setattr(recipe, "_petsc_options", lambda: "--with-debugging=1")
    assert recipe.wheel_cache() != before
    assert recipe.operating_system() in before.name


def test_a_cached_wheel_is_pointed_at_this_environment():
    here = Path("/my env/site-packages")
    old = "/old/lib/python3.11/site-packages"
    assert (
        relocated(f"{old}/a:/usr/lib:{old}/petsc/lib", here)
        == f"{here}/a:/usr/lib:{here}/petsc/lib"
    )
    assert relocated(f"PETSC_DIR  = {old}/petsc\n", here) == f"PETSC_DIR  = {here}/petsc\n"
