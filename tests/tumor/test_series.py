"""Series that start from a scan, and forecasts under plans. The truth is of finite volumes."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from support import ROOT, picture, succeed

from femopt import (
    Forecasting,
    Image,
    InputError,
    Inversion,
    TumorModel,
    forecast_tumor,
    invert_tumor,
    load,
    save,
    write_image,
)
from femopt.imaging.masks import dice
from femopt.imaging.tissue import Tissue, atlas_file, axial_slice
from femopt.io.images import read_scalar
from femopt.tumor.preprocessing.adc import read_adc

sys.path.append(str(ROOT))
from benchmarks.helpers.treated_reference import chemoradiation, cycles, grow, scan

DISK = picture(lambda x, y: 1.0 * (np.hypot(x, y) < 38), (81, 81))
TISSUE = Tissue(DISK, DISK.with_array(0 * DISK.array))
X, Y = np.moveaxis(DISK.grid.points(), -1, 0)
TRUTH = TumorModel(
    diffusion=0.12, growth=0.05, capacity=0.7, radiosensitivity=0.03, drug_sensitivity=0.005
)
DAYS, DOSES = (0, 20, 35, 55, 80), chemoradiation(20, 10) + cycles(56, 1)
PLAN = [{"day": 85 + n, "kind": "radiation", "dose": 4} for n in range(5)]


def grown(doses, days):
    def seed(points):
        return 0.7 * np.exp(-np.square(points).sum(axis=-1) / 32)

    later = [dose | {"day": dose["day"] + 40} for dose in doses]
    return grow(TISSUE, TRUTH, seed, later, [day + 40 for day in days], 0.5)


def write_table(doses, path):
    path.write_text("day,kind,dose\n" + "".join("{day},{kind},{dose}\n".format(**d) for d in doses))


@pytest.fixture(scope="module")
def scans():
    random = np.random.default_rng(0)
    return [scan(density, TISSUE.brain, 0.02, random) for density in grown(DOSES, DAYS)]


@pytest.fixture(scope="module")
def fit(scans):
    inversion = Inversion(days=DAYS, forecast=110, samples=6)
    return invert_tumor(inversion, density=scans, wm=DISK, treatment=DOSES + PLAN)


def test_rates_and_sensitivities_are_recovered_within_their_intervals(fit):
    truth = vars(TRUTH) | {"white": TRUTH.diffusion}
    rows = [row for row in fit.tables["intervals"] if row["quantity"] in truth]
    assert len(rows) == 5
    for row in rows:
        assert row["estimate"] == pytest.approx(truth[row["quantity"]], rel=0.08)
        assert row["low_5"] < truth[row["quantity"]] < row["high_95"]
    assert (fit.summary["verdict"], fit.summary["parameters"]["restarts"]) == ("good", [])


def test_a_forecast_goes_through_the_doses_after_the_last_scan(fit):
    (truth,) = grown(DOSES + PLAN, [110])
    assert np.abs(fit.images["forecast_day110"].array - truth.array).max() < 0.02


def test_the_command_on_two_ranks_gives_that_fit_on_any_calendar(fit, scans, tmp_path):
    names = [f"{n}.nii" for n in range(len(scans))]
    for image, name in zip([DISK, *scans], ["brain.nii", *names], strict=True):
        write_image(image, tmp_path / name)
    write_table(
        [dose | {"day": dose["day"] + 500} for dose in DOSES + PLAN], tmp_path / "doses.csv"
    )
    words = "--wm", "brain.nii", "--density", *names, "--days", *(day + 500 for day in DAYS)
    more = "--treatment", "doses.csv", "--forecast", 610, "--samples", 0
    succeed("tumor", "invert", *words, *more, "-o", "fit", ranks=2, cwd=tmp_path)
    other = load(tmp_path / "fit")
    assert other.summary["forecast"]["rates"] == pytest.approx(
        fit.summary["forecast"]["rates"], 1e-4
    )
    images = other.images["forecast_day610"], fit.images["forecast_day110"]
    assert np.abs(images[0].array - images[1].array).max() < 1e-4


def test_plans_are_compared_from_a_stored_fit_on_one_and_two_ranks(fit, tmp_path):
    save(fit, tmp_path / "fit")
    # A plan may repeat the doses that the fit knew of.
    write_table(DOSES + PLAN, tmp_path / "$boost$ <b>.csv")
    words = "fit", "--treatment", "$boost$ <b>.csv", "--days", 110, "--frames", 3, "-o", "plans"
    succeed("tumor", "forecast", *words, ranks=2, cwd=tmp_path)
    stored = load(tmp_path / "plans")
    rows = forecast_tumor(fit, {"$boost$ <b>": PLAN}, Forecasting(days=110, frames=3)).tables[
        "plans"
    ]
    for table in (rows, stored.tables["plans"]):
        assert [row.pop("plan") for row in table] == ["none", "$boost$ <b>"]
    assert stored.tables["plans"] == [pytest.approx(row, rel=1e-3) for row in rows]
    for row, part, doses in zip(rows, ("none", "boost_b"), ([], PLAN), strict=True):
        (truth,) = grown(DOSES + doses, [110])
        assert row["total"] == pytest.approx(truth.array.sum() / 100, rel=0.03)
        assert row["total_low_5"] < row["total"] < row["total_high_95"]
        assert np.abs(stored.images[f"forecast_{part}_day110"].array - truth.array).max() < 0.02
    assert "boost$ <b>" not in (tmp_path / "plans" / "report.html").read_text()
    with pytest.raises(InputError, match="day 70 is before the last scan"):
        forecast_tumor(fit, [{"day": 70, "kind": "radiation", "dose": 2}])


def test_a_dose_before_the_first_scan_is_refused(scans):
    with pytest.raises(InputError, match="row 1: day 20 is before the first scan, day 35"):
        inversion = Inversion(days=DAYS[2:], initial="scan")
        invert_tumor(inversion, density=scans[2:], wm=DISK, treatment=DOSES)


def outlined(day, speeds=(0.5, 0.5)):
    """A plateau whose edge moves at one speed to the left and at another to the right."""
    speed = np.interp(X / np.maximum(np.hypot(X, Y), 1e-9), (-1, 1), speeds)
    return DISK.with_array(0.6 * (np.hypot(X, Y) < 7 + speed * day))


def test_densities_that_end_sharply_keep_their_plateau_and_their_speed():
    inversion = Inversion(days=(0, 6, 12), initial="scan", forecast=24, samples=0)
    fit = invert_tumor(inversion, density=[*map(outlined, inversion.days)], wm=DISK)
    assert fit.summary["verdict"] == "good"
    assert fit.summary["parameters"]["capacity"] == pytest.approx(0.6, rel=0.05)
    assert dice(fit.images["forecast_day24"].array > 0.25, outlined(24).array > 0) > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("keeps_its_way", [True, False])
def test_varying_rates_are_used_only_if_they_predict_the_last_scan(keeps_its_way):
    uneven = [outlined(day, (0.2, 0.8)) for day in (0, 6, 12, 18, 28)]
    if not keeps_its_way:
        even = ndimage.distance_transform_edt(uneven[2].array == 0) <= np.where(X < 0, 4, 2)
        uneven[3] = DISK.with_array(0.6 * even)
    inversion = Inversion(days=(0, 6, 12, 18), vary=("growth", "diffusion"), forecast=28, samples=4)
    fit = invert_tumor(inversion, TumorModel(size=0.8), density=uneven[:4], wm=DISK)
    assert fit.summary["parameters"]["varying"] == ["growth", "diffusion"] * keeps_its_way
    growth, deviation = (fit.images[f"growth_{kind}"].array for kind in ("map", "uncertainty"))
    assert growth[52, 40] > 1.2 * growth[31, 40]
    assert deviation[52, 40] < 0.8 * deviation[8, 40]
    if keeps_its_way:
        forecast = fit.images["forecast_day28"].array > 0.25
        assert dice(forecast, uneven[4].array > 0) > 0.93
        again = forecast_tumor(fit, options=Forecasting(days=28, frames=1))
        assert dice(forecast, again.images["forecast_none_day28"].array > 0.25) > 0.98


@pytest.mark.parametrize("unit", [1, 1e-6, 1e3, 1e6])
def test_adc_maps_give_densities_in_any_unit(unit):
    density = np.where(np.hypot(X, Y) < 15, 1 - np.hypot(X, Y) / 30, 0)
    adc = DISK.with_array(unit * DISK.array * np.where(density, 3e-3 - 2.4e-3 * density, 8e-4))
    mask = DISK.with_array(7 * (density > 0))
    (found,), lowest = read_adc([adc], [mask], Inversion())
    assert lowest == pytest.approx(6e-4)
    assert found.density.array == pytest.approx(density, abs=1e-6)
    with pytest.raises(InputError, match="needs a segmentation"):
        invert_tumor(adc=adc, wm=DISK)


@pytest.mark.slow
def test_visits_are_aligned_by_their_t1_images(slice_maps):
    t1 = axial_slice(read_scalar(atlas_file("t1")), 30)
    x, y = np.moveaxis(t1.grid.points(), -1, 0)
    labels = [t1.with_array(1 * (np.hypot(x + 28, y + 14) < radius)) for radius in (7, 10)]
    cosine, sine = np.cos(np.radians(9)), np.sin(np.radians(9))
    motion = np.array([[cosine, -sine, 12], [sine, cosine, -7], [0, 0, 1]])
    first, its_t1 = (Image.from_array(i.array, motion @ i.affine) for i in (labels[0], t1))
    inversion = Inversion(days=(0, 40), edema=1, estimate=("growth",), samples=0, forecast=())
    aligned = invert_tumor(inversion, segmentation=labels, **slice_maps)
    fit = invert_tumor(inversion, segmentation=[first, labels[1]], t1=[its_t1, t1], **slice_maps)
    assert fit.tables["alignment"][0]["rotation_degrees"] == pytest.approx(9, abs=0.1)
    assert dice(fit.images["observed_day0"].array > 0, labels[0].array > 0) > 0.99
    speeds = [result.summary["parameters"]["front_speed"] for result in (aligned, fit)]
    assert speeds[1] == pytest.approx(speeds[0], rel=0.05)


@pytest.mark.slow
def test_a_resection_between_scans_takes_its_cavity_from_the_next():
    tumors = [1 * (np.hypot(X, Y) < radius) for radius in (10, 14, 18)]
    labels = [
        DISK.with_array(np.where((X > 3) & (tumors[0] > 0) & (n > 0), 2, t))
        for n, t in enumerate(tumors)
    ]
    inversion = Inversion(days=(0, 30, 60), edema=1, cavity=2, samples=0)
    surgery = [{"day": 5, "kind": "resection"}]
    fit = invert_tumor(inversion, segmentation=labels, wm=DISK, treatment=surgery)
    cavity = labels[1].array == 2
    assert fit.images["initial"].array[cavity].min() > 0.15
    assert fit.summary["quality"]["dice_whole"] > 0.85
    later = forecast_tumor(fit, options=replace(Forecasting(), frames=1)).images[
        "forecast_none_day150"
    ]
    assert not later.array[cavity].any()
    assert dice(later.array > 0.2, fit.images["forecast_day150"].array > 0.2) > 0.98


def test_plans_agree_until_their_first_dose():
    labels = [DISK.with_array(1 * (np.hypot(X / 4, Y) < radius)) for radius in (2, 3)]
    fit = invert_tumor(Inversion(days=(0, 40), edema=1, samples=0), segmentation=labels, wm=DISK)
    images = forecast_tumor(fit, {"late": PLAN}, Forecasting(days=(60, 95), frames=1)).images
    for day, is_same in ((60, True), (95, False)):
        maps = (images[f"forecast_{plan}_day{day}"].array for plan in ("none", "late"))
        assert np.array_equal(*maps) == is_same
