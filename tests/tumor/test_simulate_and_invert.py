"""The tumor commands from end to end."""

import meshio
import numpy as np
import pytest
from support import ROOT, femopt, flags, succeed, summary

from femopt import (
    Inversion,
    Simulation,
    SolverOptions,
    TumorModel,
    invert_tumor,
    read_image,
    simulate_tumor,
    write_image,
)
from femopt.studies.synthetic import observe, relative_error

SEED = (-28, -14, 30)
GUESS = TumorModel(diffusion=0.15, growth=0.018, size=1.5)


@pytest.fixture(scope="module")
def truth(slice_maps):
    """From quadratic elements on a finer mesh than any inversion here uses."""
    model = TumorModel(size=1.2, degree=2, time_step=2)
    days = (1e-6, 100, 200)
    return [
        simulate_tumor(Simulation(SEED, days=day), model, **slice_maps).images["density"]
        for day in days
    ]


@pytest.fixture(scope="module")
def scans(truth):
    random = np.random.default_rng(0)
    return [observe(density, 0.2, 0.05, random) for density in truth]


def test_the_reference_case_matches_finite_volumes():
    result = simulate_tumor(
        Simulation(SEED, days=300, seed_width=4),
        TumorModel(diffusion=0.25, gray_ratio=0.1, growth=0.025),
    )
    quality = result.summary["quality"]
    assert result.images["density"].array.sum() / 1000 == pytest.approx(110.4, rel=0.03)
    assert quality["total"] == pytest.approx(110.4, rel=0.03)
    assert quality["volume_above_0.2"] == pytest.approx(171.2, rel=0.03)
    assert -1e-8 < quality["lowest_density"] < quality["highest_density"] < 1 + 1e-8


@pytest.mark.slow
def test_simulation_on_a_given_mesh_agrees_on_one_and_two_ranks(tmp_path):
    for ranks in (1, 2):
        mesh = ROOT / "meshes" / "icbm152_8mm.vtu"
        arguments = "--seed", *SEED, "--seed-width", 8, "--mesh", mesh, "-o", tmp_path / str(ranks)
        succeed("tumor", "simulate", *arguments, ranks=ranks)
    one, two = (read_image(tmp_path / name / "density.nii.gz").array for name in "12")
    assert one.max() > 0.9
    assert np.abs(one - two).max() < 1e-6
    with meshio.xdmf.TimeSeriesReader(tmp_path / "2" / "series.xdmf") as series:
        points, _ = series.read_points_cells()
        day, fields, _ = series.read_data(0)
    assert day == 0
    assert fields["density"] == pytest.approx(
        np.exp(-((points - SEED) ** 2).sum(axis=1) / 128), abs=1e-6
    )


@pytest.mark.parametrize(
    "solver",
    [
        SolverOptions(),
        SolverOptions(method="newton", globalization="trust-region"),
        SolverOptions(method="lbfgs"),
    ],
    ids=lambda solver: solver.method,
)
def test_rates_and_initial_density_are_recovered(slice_maps, truth, scans, solver):
    inversion = Inversion(
        days=(0, 100, 200), threshold=0.2, estimate=("diffusion", "growth"), basis_size=25
    )
    result = invert_tumor(inversion, GUESS, solver, density=scans, **slice_maps)
    assert result.summary["parameters"]["white"] == pytest.approx(0.25, rel=0.1)
    assert result.summary["parameters"]["growth"] == pytest.approx(0.025, rel=0.05)
    assert relative_error(result.images["initial"], truth[0]) < 0.15
    assert relative_error(result.images["density"], truth[-1]) < 0.03
    assert min(row["peak"] for row in result.tables["origin"]) >= 0


def test_the_lcurve_chooses_an_inner_weight(slice_maps, truth, scans):
    inversion = Inversion(days=100, threshold=0.2, beta="lcurve", basis_size=25, forecast=200)
    result = invert_tumor(inversion, TumorModel(size=1.5), density=scans[1], **slice_maps)
    curve = result.tables["lcurve"]
    assert curve[0]["beta"] > result.summary["parameters"]["beta"] > curve[-1]["beta"]
    assert relative_error(result.images["forecast_day200"], truth[-1]) < 0.05


def test_inversion_agrees_on_one_and_two_ranks(tmp_path, slice_maps, scans):
    write_image(scans[-1], tmp_path / "scan.nii.gz")
    for ranks in (1, 2):
        options = (
            "--threshold",
            0.2,
            "--days",
            200,
            "--estimate",
            "gray",
            "--basis-size",
            25,
            "--size",
            2,
        )
        arguments = (
            *flags(slice_maps),
            "--density",
            tmp_path / "scan.nii.gz",
            "-o",
            tmp_path / str(ranks),
        )
        succeed("tumor", "invert", *options, *arguments, ranks=ranks)
    for name in ("density", "initial"):
        one, two = (read_image(tmp_path / ranks / f"{name}.nii.gz") for ranks in "12")
        assert relative_error(two, one) < 1e-4
    assert summary(tmp_path / "2")["ranks"] == 2
    assert summary(tmp_path / "2")["convergence"]["converged"]
    assert (tmp_path / "2" / "report.html").read_text().count("data:image/png") == 7


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("tumor simulate --seed 0 0 300", "--seed 0 0 300 is outside"),
        ("tumor simulate --seed -28 -14 30 --growth -1", "--growth"),
        ("tumor simulate --seed -28 -14", "--seed needs 3"),
        ("tumor simulate --seed 0 0 0 --wm absent.nii --gm absent.nii", "absent.nii"),
        ("tumor invert --density damaged.nii.gz", "damaged.nii.gz"),
        ("tumor invert", "--density"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(tmp_path, arguments, named, ranks):
    (tmp_path / "damaged.nii.gz").write_bytes(b"\x1f\x8b rubbish")
    process = femopt(*arguments.split(), "-o", "out", ranks=ranks, cwd=tmp_path)
    (message,) = (line for line in process.stderr.splitlines() if ranks == 1 or "femopt" in line)
    assert process.returncode == 2
    assert named in message
    assert not (tmp_path / "out").exists()
