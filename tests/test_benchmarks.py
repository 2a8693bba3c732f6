"""The benchmarks run at a small size. Their times are not judged here."""

import re

import numpy as np
import pytest
from beating import Heart, classes, short_axis
from registration_cases import images, texture
from support import ROOT, picture, python

from femopt import write_image
from femopt.studies.scoring import score

pytestmark = pytest.mark.slow


def output(script, *arguments, ranks=1):
    process = python(ROOT / "benchmarks" / script, *arguments, ranks=ranks)
    assert process.returncode == 0, process.stderr
    # Under mpiexec, Numba has each rank reset the terminal's colors at exit.
    return process.stdout.replace("\x1b[0m", "")


def figures(text, row):
    line = next(line for line in text.splitlines() if line.startswith(row))
    return {name: float(value) for name, value in re.findall(r"(\S+) ([\d.e+-]+)", line[34:])}


def test_registration_beside_a_peer(tmp_path):
    labels = []
    for name, image in zip(("na01", "na02"), images(3, 24), strict=True):
        labels.append(image.with_array(np.digitize(image.array, [0.5, 2])))
        write_image(image, tmp_path / f"{name}.nii.gz")
        write_image(labels[-1], tmp_path / f"{name}_seg.nii.gz")
    unregistered = score(labels[0].with_array(np.zeros((24, 24, 24, 3))), *labels)["dice"]
    text = output("registration.py", tmp_path, "--tools", "fem-1-rank", "demons")
    for tool in ("fem-1-rank", "demons"):
        assert figures(text, f"na02 {tool}")["dice"] > unregistered
    assert figures(text, "na02 time of")["demons"] > 0


def test_robustness_scores_a_known_map_and_counts_verdicts(tmp_path):
    (tmp_path / "contrasts" / "07").mkdir(parents=True)
    t1 = picture(lambda *x: np.maximum(texture(*x) - 0.2, 0), (32, 32, 32), 2.0)
    for name in ("t1", "t2", "flair"):
        write_image(t1, tmp_path / "contrasts" / "07" / f"{name}.nii.gz")
    text = output(
        "robustness.py", tmp_path, "--sets", "contrasts", "--flags=--affine-only --ranks 1"
    )
    assert 0.5 < figures(text, "t2 1")["error"] < 3
    assert text.endswith("Successes called doubtful: 0 of 4\n")


def test_tumor_growth_beside_its_baseline():
    text = output("tumor.py", "--days", 15, "--ranks")
    totals = (figures(text, row)["total"] for row in ("with meshing", "finite volumes"))
    assert next(totals) == pytest.approx(next(totals), rel=0.02)


@pytest.mark.parametrize(
    ("problem", "coarser", "ranks"),
    [("fem", 3, 1), ("spectral", 3, 2), ("tumor", 2, 1), ("cardiac", 1, 1)],
)
def test_newton_systems_need_few_iterations(problem, coarser, ranks):
    text = output("actions.py", problem, "--coarser", coarser, ranks=ranks)
    assert 0 < figures(text, problem)["krylov"] < 25


def test_bandwidth():
    """Each kernel's traffic is that of its arrays, and its rate follows from its time."""
    text, image = output("bandwidth.py", "--voxels", 18), 4 * 18**3 / 1e6
    nodes = 7**3
    expected = {
        "copy": 16 * image,
        "semi-Lagrangian interpolation": 8 * image,
        "spline with gradient": 8 * image,
        "window mean": 6 * image,
        # A row has up to 19 entries, but none for the neighbors beyond the faces.
        "sparse product": 12 * (nodes + 6 * 6 * 7**2 + 12 * 6**2 * 7) / 1e6,
        "assembly of a tangent form": 7 * 24 * nodes / 1e6,
    }
    for name, traffic in expected.items():
        row = figures(text, name)
        assert row["MB"] == pytest.approx(traffic, rel=0.01)
        assert row["GB/s"] == pytest.approx(row["MB"] / row["ms"], rel=0.02)


def test_cardiac_scores(tmp_path):
    hearts = [Heart(0), Heart(1)]
    cine, labels = short_axis(hearts)
    (tmp_path / "acdc" / "1").mkdir(parents=True)
    write_image(cine, tmp_path / "acdc" / "1" / "cine.nii.gz")
    for name, heart in zip(("ed", "es"), hearts, strict=True):
        as_in_acdc = np.array([0, 2, 3, 1])[classes(heart.backward(labels.grid.points()))]
        write_image(labels.with_array(as_in_acdc), tmp_path / "acdc" / "1" / f"seg_{name}.nii.gz")
    scores = figures(output("cardiac.py", tmp_path, "--sets", "acdc_tuning"), "mean of 1, above")
    assert scores["cavity"] > 0.9
    counted = 100 * (1 - (as_in_acdc == 3).sum() / (labels.array == 2).sum())
    assert scores["true_ef"] == pytest.approx(counted, abs=0.01)


def test_newton_and_cg_counts_stay_level_under_refinement():
    text = output("diffusivity.py", "counts", "--sizes", 6, 3)
    coarse, fine = np.array(re.findall(r"(\d+) Newton steps, (\d+) CG", text), int)
    assert fine[0] <= coarse[0] + 1
    assert fine[1] < 1.4 * coarse[1]


def test_each_fast_kernel_is_measured():
    text = output("kernels.py")
    gains = [figures(line, "")["gain"] for line in text.splitlines()]
    assert len(gains) == 7 and min(gains) > 0


def test_meshes_of_a_label_map(tmp_path):
    def brain(*x):
        radius = np.linalg.norm(x, axis=0)
        return np.select([radius < 4, radius < 9, radius < 13], [4, 2, 1005]).astype(np.int32)

    (tmp_path / "meshes").mkdir()
    write_image(picture(brain, (30, 30, 30)), tmp_path / "meshes" / "wmparc.mgz")
    found = figures(output("meshes.py", tmp_path, "--sizes", 3, "--subjects"), "wmparc.mgz")
    assert 0.2 < found["interfaces"] < 0.6
    assert found["overlaps"] == 0


@pytest.mark.parametrize("model", ["diffusion", "elasticity"])
def test_own_models_agree_with_plain_firedrake(model):
    text = output("own_models.py", "--models", model, "--sizes", 20, "--steps", 4, "--repeats", 0)
    ours, plain = (figures(text, f"{model} {tool}")["objective"] for tool in ("femopt", "plain"))
    assert ours == pytest.approx(plain, rel=1e-6)


def test_rats_beside_a_margin(tmp_path):
    (folder := tmp_path / "rat").mkdir()
    for name, radius in {"brain": 19, "day00": 5, "day02": 7, "day04": 9, "day06": 11}.items():
        disk = picture(lambda x, y, r=radius: 0.6 * (np.hypot(x, y) < r), (41, 41))
        write_image(disk, folder / f"{name}.nii.gz")
    _, dice, _, of_margin, _ = output("rats.py", tmp_path).splitlines()[-1].split()
    assert min(float(dice), float(of_margin)) > 0.9


def test_a_treated_patient():
    text = output("treated.py", "coverage", "--cases", 1, "--first", 3)
    assert float(re.search(r"radiosensitivity: .* median error ([\d.]+)%", text)[1]) < 5


def test_fusion_leaving_one_out(tmp_path):
    (folder := tmp_path / "mouse").mkdir()
    for n in range(3):
        image = picture(lambda x, y, z, n=n: texture(x + n, y * (1 + n / 20), z), (24,) * 3, 3)
        write_image(image, folder / f"{n}.nii.gz")
        labels = image.with_array(np.digitize(image.array, [0.5, 2]))
        write_image(labels, folder / f"{n}_seg.nii.gz")
    text = output("population.py", tmp_path, "fusion", "--sets", "mouse", "--targets", 1)
    assert figures(text, "mouse, mean")["labels"] > 0.9
