"""The demos run at their small size, on public names, and find what they set out to."""

import ast
import runpy
import sys

import numpy as np
import pytest
from support import ROOT, python

import femopt

DEMOS = ROOT / "demos"


@pytest.fixture
def run(in_own_folder, monkeypatch):
    monkeypatch.syspath_prepend(DEMOS)

    def names_of(pattern):
        (script,) = DEMOS.glob(pattern)
        sys.argv = [script.name, "--quick", "-o", "out"]
        names = runpy.run_path(str(script), run_name="__main__")
        assert (
            any((in_own_folder / "out").glob("*.png"))
            or (in_own_folder / "out/report.html").exists()
        )
        return names

    return names_of


@pytest.mark.parametrize("script", sorted(DEMOS.rglob("*.py")), ids=lambda path: path.name)
def test_a_demo_is_short_and_uses_public_names_only(script):
    text = script.read_text()
    assert len(text.splitlines()) <= 120
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.ImportFrom):
            assert not node.module.startswith("femopt.")
        if isinstance(node, ast.Attribute):
            public = {"femopt": femopt.__all__, "forms": femopt.forms.__all__}
            assert node.attr in public.get(getattr(node.value, "id", None), [node.attr])


@pytest.mark.slow
def test_the_tumor_from_pieces(run):
    found = run("1_*")
    assert found["k"] == pytest.approx(found["TRUE_K"], rel=0.2)
    assert found["rho"] == pytest.approx(found["TRUE_RHO"], rel=0.05)


@pytest.mark.slow
def test_the_diffusivity(run):
    found = run("2_*")
    unfitted = np.abs(found["truth"].array - found["USUAL"])[found["inside"]]
    assert found["miss"].mean() < 0.8 * unfitted.mean()


@pytest.mark.slow
def test_the_flow_along_the_wall(run):
    found = run("3_*")
    speed = np.linalg.norm(found["true_velocity"], axis=-1)[found["brain"].array]
    assert found["error"].mean() < 0.4 * speed.mean()
    assert found["crossing"] < 0.2


@pytest.mark.slow
def test_the_own_penalty(run):
    found = run("4_*")
    free, rigid = (panel.array[found["implant"]].mean() for panel in found["panels"].values())
    assert rigid < free / 3


def test_finite_elements_against_the_spectral_method(run):
    assert all(fine < coarse / 3 for coarse, fine in run("5_*")["errors"].values())


def test_the_atlas(run):
    found = run("6_*")
    atlas, *others = (
        np.abs(p.array - found["truth"].array).mean() for p in found["panels"].values()
    )
    assert atlas < min(others) / 2


@pytest.mark.slow
def test_a_demo_runs_on_two_ranks(tmp_path):
    process = python(DEMOS / "6_atlas.py", "--quick", "-o", tmp_path, ranks=2)
    assert process.returncode == 0, process.stderr
    assert process.stdout.count("Picture") == 1


@pytest.mark.parametrize(
    "name",
    [
        "cardiac.py",
        *(f"tumor_{name}.py" for name in ("fibers", "forecast", "origin", "segmentation")),
    ],
)
@pytest.mark.slow
def test_a_demo_of_a_command_converges(name, run):
    run(name)
    assert femopt.load("out").summary["convergence"]["converged"]


@pytest.mark.slow
def test_the_tracer_in_a_brain(run):
    found = run("7_*")
    assert found["result"].estimates == pytest.approx(found["TRUTH"], rel=0.25)
    assert "times the noise" in found["result"].summary["doubts"][0]


@pytest.mark.slow
def test_the_flow_of_a_tracer(run):
    found = run("8_*")
    assert found["value"] < 0.2 * found["BETA"] * np.square(found["change"]).sum()


@pytest.mark.slow
def test_the_elastography(run):
    found = run("9_*")
    assert found["lump"] > 1.3 * found["around"]


@pytest.mark.slow
def test_the_treated_tumor_from_public_pieces(run):
    found = run("treatment_*")
    assert [*found["found"].values()] == pytest.approx(found["truths"], rel=0.1)
