"""The commands and snippets of the manual run."""

import re
import shlex

import numpy as np
import pytest
from registration_cases import images
from support import ROOT, picture, python, succeed

import femopt
from femopt import load, write_image
from femopt.cli.main import main
from femopt.cli.parser import build_parser
from femopt.imaging.tissue import atlas_file, axial_slice
from femopt.io.images import read_scalar
from femopt.studies.ventricle import synthetic_heart

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, *kinds):
    found = re.findall(
        r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )
    return [(kind, text) for kind, text in found if kind in kinds]


def commands(text):
    return [shlex.split(line, comments=True) for line in text.replace("\\\n", "").splitlines()]


@pytest.fixture(scope="module")
def inputs(atlas):
    """Small stand-ins for the files that the manual names."""
    plane, t1, heart = (
        atlas.axial_slice(30),
        axial_slice(read_scalar(atlas_file("t1")), 30),
        synthetic_heart(frames=2),
    )
    fixed, moving = images(2, 40)
    radius = np.linalg.norm(plane.grid.points() - (-28, -14), axis=-1)
    block = picture(lambda x, y, z: 1.0 + 0 * x, (8, 8, 8), 3)
    return {
        "wm": plane.white,
        "gm": plane.gray,
        "mask": plane.white.with_array(plane.brain),
        "fixed": fixed,
        "moving": moving,
        "labels": moving.with_array(np.digitize(moving.array, [1, 2])),
        "atlas": t1,
        "patient": t1.with_array(np.roll(t1.array, 3, axis=1)),
        "seg": plane.white.with_array(np.select([radius < 4, radius < 8, radius < 14], [1, 4, 2])),
        "wm3d": block,
        "gm3d": block.with_array(0 * block.array),
        "tensors": block.with_array(np.tile([1.7, 0, 0, 0.3, 0, 0.3], (8, 8, 8, 1))),
        "cine": heart.cine,
        "heart": heart.labels,
    }


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name == "install.md"))
        for page in PAGES
        if blocks(page, "sh", "python")
    ],
)
def test_the_examples_of_a_page_run(page, inputs, in_own_folder):
    for name, image in inputs.items():
        write_image(image, f"{name}.nii.gz")
    (in_own_folder / "points.csv").write_text("x,y\n1,2\n")
    for _, table in blocks(page, "text"):
        name = "doses.csv" if table.startswith("day,") else "cases.csv"
        (in_own_folder / name).write_text(table)
    names = {}
    for kind, text in blocks(page, "sh", "python"):
        if kind == "python":
            exec(text, names)
            continue
        for words in commands(text):
            if words[0] == "mpiexec":
                succeed(*words[4:], ranks=int(words[2]))
            elif {"--ranks", "doctor", "batch"} & {*words}:
                succeed(*words[1:])
            else:
                assert main(words[1:]) == 0, words


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_long_commands_parse_and_links_lead_somewhere(page):
    """Console blocks install or measure, which takes too long to run here."""
    for words in (words for _, text in blocks(page, "console") for words in commands(text)):
        if "femopt" in words[:2]:
            assert build_parser().parse_args(words[words.index("femopt") + 1 :]).run
        assert all((ROOT / word).exists() for word in words if word.endswith(".py"))
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_site_builds_with_every_public_name_and_flag(tmp_path):
    process = python("-m", "sphinx", "-W", "--conf-dir", "docs", ".", tmp_path, cwd=ROOT)
    assert process.returncode == 0, process.stderr
    reference = (tmp_path / "docs/reference.html").read_text(encoding="utf-8")
    names = [name for name in femopt.__all__ if name != "forms"]
    names += [f"forms.{name}" for name in femopt.forms.__all__]
    assert {*re.findall(r'id="femopt\.([\w.]+)"', reference)} == {
        *names,
        *("Image.from_array", "Image.with_array", "Mesh.statistics"),
        *(f"InverseProblem.{name}" for name in ("solve", "check_derivatives", "posterior")),
        *(f"RegistrationOperators.{name}" for name in ("project", "transport", "misfit", "warp")),
        *(f"CardiacOperators.{name}" for name in ("natural_shape", "misfit", "energy")),
    }
    assert "stop when the gradient falls" in reference
    assert "--max-krylov" in (tmp_path / "docs/commands.html").read_text(encoding="utf-8")
    assert "docs/tutorials/cardiac.html" in (tmp_path / "index.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_tutorials_print_what_they_show(tmp_path):
    assert python(ROOT / "docs/tutorials/remake.py", tmp_path).returncode == 0
    for page in (ROOT / "docs/tutorials").glob("*.md"):
        shown, printed = (
            re.split(
                r"(-?\d[\d.]*)",
                " ".join(word for _, text in blocks(p, "text") for word in text.split()),
            )
            for p in (page, tmp_path / page.name)
        )
        assert shown[::2] == printed[::2]
        assert [*map(float, shown[1::2])] == pytest.approx([*map(float, printed[1::2])], 0.1, 0.1)


@pytest.mark.parametrize("which", ["tumor", "register"])
def test_the_demo_command_recovers_its_truth(which, in_own_folder):
    assert main(["demo", which, "--quick"]) == 0
    summary = load("femopt-demo").summary
    assert max(summary["errors"].values()) < 0.15
    assert 0 not in summary["options"].get("days", ())
