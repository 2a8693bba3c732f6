import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from support import ROOT, environment, python, succeed

from femopt import FemoptError
from femopt.stack import recipe, system
from femopt.stack.install import Installer, is_outdated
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


@pytest.mark.parametrize("linked", ["libsupermesh", "firedrake-rtree", "rtree", "numpy", "mpi4py"])
def test_the_wheel_cache_is_keyed_by_the_constraints(linked, tmp_path, monkeypatch):
    before, text = recipe.wheel_cache(), recipe.CONSTRAINTS.read_text()
    monkeypatch.setattr(recipe, "CONSTRAINTS", tmp_path / "pins.txt")
    recipe.CONSTRAINTS.write_text("# A remark\n" + text)
    assert recipe.wheel_cache() == before
    recipe.CONSTRAINTS.write_text(text.replace(f"\n{linked}==", f"\n{linked}==1"))
    assert recipe.wheel_cache() != before


def test_the_wheel_cache_is_keyed_by_the_systems_libraries(monkeypatch):
    before, found = recipe.wheel_cache(), system.library_versions()
    assert found["libopenmpi-dev"] in subprocess.getoutput("mpiexec --version")
    monkeypatch.setattr(system, "library_versions", lambda: found | {"libopenmpi-dev": "99"})
    assert recipe.wheel_cache() != before


def test_a_stack_that_was_built_for_other_pins_is_outdated(monkeypatch):
    assert not is_outdated()
    pins = recipe.pins()
    monkeypatch.setattr(recipe, "pins", lambda: pins | {"numpy": "99"})
    assert is_outdated()


def test_everything_that_is_installed_has_a_pin():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    names = [*project["project"]["dependencies"], *project["build-system"]["requires"]]
    names += [*recipe.BUILD_TOOLS, *(wheel.name for wheel in recipe.wheels())]
    waiting, seen = [*map(Requirement, names)], set()
    while waiting:
        wanted = waiting.pop()
        assert recipe.pins()[canonicalize_name(wanted.name)] in wanted.specifier, wanted
        if wanted not in seen:
            seen.add(wanted)
            waiting += [
                needed
                for needed in map(Requirement, metadata.requires(wanted.name) or ())
                for extra in ("", *wanted.extras)
                if not needed.marker or needed.marker.evaluate({"extra": extra})
            ]
    assert len(seen) > len(names)


def test_the_installer_refuses_a_version_other_than_the_pinned_one(tmp_path):
    with pytest.raises(FemoptError, match="trial"):
        Installer(tmp_path).pip("trial", ["install", "--dry-run", "--no-index", "numpy==2.0.0"])
    assert f"(constraint) numpy=={recipe.pins()['numpy']}" in (tmp_path / "trial.log").read_text()


def test_a_cached_wheel_is_pointed_at_this_environment():
    here = Path("/my env/site-packages")
    old = "/old/lib/python3.11/site-packages"
    assert (
        relocated(f"{old}/a:/usr/lib:{old}/petsc/lib", here)
        == f"{here}/a:/usr/lib:{here}/petsc/lib"
    )
    assert relocated(f"PETSC_DIR  = {old}/petsc\n", here) == f"PETSC_DIR  = {here}/petsc\n"
