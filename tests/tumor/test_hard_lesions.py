"""Lesions and files that one must fit, or else be told that one has not."""

import numpy as np
import pytest
from scipy import ndimage
from support import picture

from femopt import Inversion, Simulation, TumorModel, invert_tumor, simulate_tumor
from femopt.imaging.tissue import atlas_file, axial_slice
from femopt.io.images import read_scalar
from femopt.runtime.errors import SolverFailure
from femopt.tumor.postprocessing.predictions import Predictions

WHITE = picture(lambda x, y: 1.0 * (np.hypot(x, y) < 70), (150, 150))
MAPS = {"wm": WHITE, "gm": WHITE.with_array(0 * WHITE.array)}
X, Y = np.moveaxis(WHITE.grid.points(), -1, 0)


def fitted(core, whole, further=None, **options):
    labels = np.select([core, whole], [1, 2]) + (0 if further is None else further)
    inversion = Inversion(core=1, edema=2, samples=0, **options)
    return invert_tumor(inversion, segmentation=WHITE.with_array(labels), **MAPS).summary


@pytest.mark.parametrize("radius", [3, 5])
def test_a_small_lesion_is_fitted(radius):
    summary = fitted(np.hypot(X, Y) < radius / 2, np.hypot(X, Y) < radius)
    assert min(summary["quality"]["dice_whole"], summary["quality"]["dice_core"]) > 0.9
    assert summary["verdict"] == "good"


@pytest.mark.slow
def test_a_sprawling_tumor_is_fitted_or_else_called_doubtful():
    core = np.hypot(X - 42, Y - 22 * np.sin(42 / 16)) < 5
    spine = (np.abs(Y - 22 * np.sin(X / 16)) < 1) & (np.abs(X) < 45)
    whole = ndimage.distance_transform_edt(~(spine | core)) < 6
    summary = fitted(core, whole)
    assert min(summary["quality"]["dice_whole"], summary["quality"]["dice_core"]) > 0.7
    assert summary["verdict"] == "good"
    summary = fitted(core, whole, foci=1)
    assert summary["verdict"] == "doubtful"
    assert "misses the whole outline" in summary["doubts"][0]


def white_matter_edema(maps):
    white = read_scalar(maps["wm"])
    x, y = np.moveaxis(white.grid.points(), -1, 0)
    bands = (np.hypot((np.abs(x) - 26) / 7, (y + 15) / 62) < 1) & (white.array > 0.5)
    return white.with_array(2 * bands)


@pytest.mark.slow
def test_edema_along_the_white_matter_is_fitted_better_than_by_a_ball(slice_maps):
    inversion = Inversion(core=1, edema=2, samples=0)
    fit = invert_tumor(inversion, segmentation=white_matter_edema(slice_maps), **slice_maps)
    assert fit.summary["quality"]["dice_whole"] > 0.75 > fit.summary["quality"]["ball_dice_whole"]
    assert fit.summary["forecast"]["rates_from"] == "fit"


def test_the_rates_of_a_failed_fit_drive_no_forecast(slice_maps):
    labels, model = white_matter_edema(slice_maps), TumorModel(diffusion=0.1, growth=0.02, size=3)
    inversion = Inversion(edema=2, foci=1, samples=4, forecast_from="fit")
    fit = invert_tumor(inversion, model, segmentation=labels, **slice_maps)
    assert fit.summary["quality"]["dice_whole"] < 0.7
    assert fit.summary["forecast"] == {
        "start": "scan_density",
        "rates_from": "first guess",
        "rates": pytest.approx({"white": 0.1, "gray": 0.01, "growth": 0.02}),
    }
    assert "intervals" not in fit.tables
    visible, tumor = fit.images["forecast_day390"].array > 0.2, labels.array > 0
    reach = ndimage.distance_transform_edt(~tumor)[visible].max()
    assert visible[tumor].all()
    assert reach == pytest.approx(90 * 2 * np.sqrt(0.1 * 0.02), rel=0.3)


def test_a_named_core_that_is_absent_is_not_missed():
    summary = fitted(np.zeros_like(X, bool), np.hypot(X, Y) < 12, foci=1)
    assert not any("misses" in doubt for doubt in summary["doubts"])
    assert summary["quality"]["dice_whole"] > 0.9
    assert summary["options"]["seed_width"] == 4


@pytest.mark.slow
def test_an_earlier_scan_that_the_fit_gives_up_is_named():
    scans = [WHITE.with_array(1 * (np.hypot(X - x, Y) < r)) for x, r in ((18, 8), (0, 25))]
    inversion = Inversion(days=(150, 300), edema=1, foci=1, samples=0)
    doubts = invert_tumor(inversion, segmentation=scans, **MAPS).summary["doubts"]
    assert any("whole outline in scan" in doubt for doubt in doubts)


@pytest.mark.slow
def test_a_forecast_without_equilibrium_keeps_the_fit(monkeypatch):
    def failing(*_):
        raise SolverFailure("the brain found no equilibrium")

    monkeypatch.setattr(Predictions, "_ahead", failing)
    labels = WHITE.with_array(1 * (np.hypot(X, Y) < 12))
    inversion = Inversion(edema=1, foci=1)
    fit = invert_tumor(inversion, TumorModel(mass_effect=0.5), segmentation=labels, **MAPS)
    assert "kept without a forecast" in fit.summary["doubts"][-1]
    assert fit.summary["quality"]["dice_whole"] > 0.9


def test_a_label_that_no_flag_names_is_named():
    ring = np.abs(np.hypot(X, Y) - 20) < 2
    summary = fitted(np.hypot(X, Y) < 9, np.hypot(X, Y) < 15, 3 * ring, foci=1)
    assert any(f"labels [3] ({ring.sum() / 100:.3g} cm2)" in w for w in summary["warnings"])


def test_a_density_that_the_model_cannot_follow_is_doubtful():
    ring = WHITE.with_array(0.9 * np.exp(-((np.hypot(X, Y) - 15) ** 2) / 8))
    summary = invert_tumor(Inversion(days=200, basis_size=9), density=ring, **MAPS).summary
    assert "more than noise explains" in summary["doubts"][0]


def test_a_simulation_has_a_verdict():
    simulation = Simulation((0, 0), days=30, frames=1)
    verdicts = [
        simulate_tumor(simulation, TumorModel(diffusion=k, size=3), **MAPS).summary["verdict"]
        for k in (0.25, 0.01)
    ]
    assert verdicts == ["good", "doubtful"]


@pytest.mark.parametrize("mass_effect", [False, 0])
def test_a_scalp_is_left_out_and_named(atlas, mass_effect):
    plane, bare = atlas.axial_slice(30), axial_slice(read_scalar(atlas_file("t1")), 30)
    outside = ndimage.distance_transform_edt(~ndimage.binary_fill_holes(bare.array > 0))
    t1 = bare.with_array(np.where((outside > 6) & (outside < 14), 250, bare.array))
    distance = np.linalg.norm(plane.grid.points() - (-27, -30), axis=-1)
    fit = invert_tumor(
        Inversion(core=1, foci=1, samples=0),
        TumorModel(mass_effect=mass_effect),
        segmentation=t1.with_array(1 * (distance < 10)),
        wm=plane.white,
        gm=plane.gray,
        t1=t1,
        atlas_t1=bare,
    )
    assert any("such as a scalp" in warning for warning in fit.summary["warnings"])
    assert np.abs(fit.context["tissue"].white.array - plane.white.array).mean() < 0.02
