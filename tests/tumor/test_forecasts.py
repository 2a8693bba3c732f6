"""Forecasts from the scan, their scores, cavities, and rates between two scans."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from support import assert_right_derivatives, femopt, flags, picture, succeed
from tumor_cases import tumor_objective

from femopt import (
    InputError,
    Inversion,
    MeshOptions,
    Scoring,
    TumorModel,
    invert_tumor,
    load,
    make_mesh,
    save,
    score_forecast,
    write_image,
)
from femopt.imaging.masks import dice
from femopt.imaging.tissue import Tissue
from femopt.optimize.checks import check_derivatives
from femopt.studies.synthetic import grow
from femopt.tumor.initialization.surrogate import Surrogate
from femopt.tumor.model.fronts import Fronts, _distance
from femopt.tumor.model.growth import BrainGrowth
from femopt.tumor.model.starts import ScanStart
from femopt.tumor.model.unknowns import RateUnknowns
from femopt.tumor.preprocessing.observation import ScanMisfit, SegmentationScan

LABELS = {"core": 1, "edema": 2}
TRUTH = TumorModel(diffusion=0.15, growth=0.03, size=1.0, degree=2, time_step=2)


@pytest.fixture(scope="module")
def scans(atlas):
    """On days 150, 210 and 300 of three foci, which one focus cannot imitate."""
    centers = np.array([[-27.0, -35.0], [-26.0, -8.0], [-20.0, 20.0]])
    densities = grow(atlas.axial_slice(30), TRUTH, centers, (150, 210, 300))
    return [d.with_array(np.select([d.array > 0.6, d.array > 0.2], [1, 2])) for d in densities]


@pytest.fixture(scope="module")
def rough_fit(scans, slice_maps, tmp_path_factory):
    path = tmp_path_factory.mktemp("scan") / "seg.nii"
    write_image(scans[1], path)
    inversion = Inversion(days=210, foci=1, samples=4, **LABELS)
    return inversion, invert_tumor(inversion, segmentation=path, **slice_maps)


def test_a_forecast_remembers_the_scan_where_the_fit_does_not(rough_fit, scans, slice_maps):
    inversion, fit = rough_fit
    start, seen = fit.images["scan_density"].array, scans[1].array
    assert ((start > 0.2) == (seen > 0)).all() and ((start > 0.6) == (seen == 1)).all()
    assert (fit.images["probability_day300"].array[seen > 0] == 1).all()
    assert fit.images["outline"].array[seen > 0].all()
    from_fit = replace(inversion, forecast_from="fit", samples=0)
    regrown = invert_tumor(from_fit, segmentation=scans[1], **slice_maps)
    assert "scan_density" not in regrown.images
    ours, theirs = (score_forecast(f, scans[2]).summary["quality"] for f in (fit, regrown))
    assert ours["dice_forecast"] > ours["dice_even_margin"] > theirs["dice_forecast"]


def test_the_distance_to_a_mask_counts_its_parts_beyond_a_gap():
    wanted, mask = np.zeros((2, 40, 9), bool)
    wanted[5:30, 4], mask[[4, 34], 4] = True, True
    assert _distance(mask, wanted, np.ones(2))[[1, -1]].tolist() == [1.5, 4.5]


def test_scores_are_those_of_their_regions(rough_fit, scans, tmp_path):
    _, fit = rough_fit
    first, later, core = scans[1].array > 0, scans[2].array > 0, scans[2].array == 1
    save(fit, tmp_path / "fit")
    write_image(scans[2].with_array(2 * scans[2].array), tmp_path / "later.nii")
    words = "tumor", "score", "fit", "--later", "later.nii", "--core", 2, "--edema", 4
    shown = succeed(*words, "-o", "scores", cwd=tmp_path).stdout
    assert all(row in shown for row in ("no change", "even margin", "15 mm margin"))
    assert "holds the fit" in femopt(*words, "-o", "./fit", "--force", cwd=tmp_path).stderr
    scored = load(tmp_path / "scores")
    scores, rows = scored.summary["quality"], scored.tables["scores"]
    assert scores["dice_no_change"] == dice(first, later)
    assert scores["coverage_standard_margin"] == fit.images["margin"].array[core].mean()
    assert rows[1]["volume"] == rows[2]["volume"] == pytest.approx(later.sum() / 100)
    distance, brain = ndimage.distance_transform_edt(~first), fit.images["scan"].array > 0
    even = brain & (distance <= np.sort(distance[brain])[later.sum()])
    assert scores["dice_even_margin"] == pytest.approx(dice(even, later), abs=0.01)
    with pytest.raises(InputError, match=r"days \[300\] only"):
        score_forecast(fit, scans[2], Scoring(day=330))

    without_scan = replace(fit, images={k: v for k, v in fit.images.items() if k != "scan"})
    old = score_forecast(without_scan, scans[2]).summary["quality"]
    assert old["dice_forecast"] == pytest.approx(scores["dice_forecast"])


def test_two_scans_give_rates_per_day_whatever_the_origin(scans, slice_maps, tmp_path):
    for number, scan in enumerate(scans[:2]):
        write_image(scan, tmp_path / f"{number}.nii")
    words = "--segmentation", "0.nii", "1.nii", "--days", 0, 60, "--core", 1, "--edema", 2
    succeed("tumor", "invert", *flags(slice_maps), *words, "-o", "out", ranks=2, cwd=tmp_path)
    found = load(tmp_path / "out").summary["parameters"]
    assert found["growth"] == pytest.approx(TRUTH.growth, rel=0.08)
    assert found["front_speed"] == pytest.approx(2 * np.sqrt(0.15 * 0.03), rel=0.15)
    later = Inversion(days=(1000, 1060), initial="scan", samples=0, **LABELS)
    fit = invert_tumor(later, segmentation=scans[:2], **slice_maps)
    for name in ("derivatives", "restarts"):
        assert fit.summary["parameters"].pop(name) == found.pop(name)
    assert fit.summary["parameters"] == pytest.approx(found, rel=1e-3)
    assert score_forecast(fit, scans[2]).summary["quality"]["dice_visible"] > 0.95


def test_scans_in_the_wrong_order_are_doubtful(scans, slice_maps):
    inversion = Inversion(days=(0, 60), samples=0, **LABELS)
    summary = invert_tumor(inversion, segmentation=scans[1::-1], **slice_maps).summary
    assert summary["verdict"] == "doubtful"
    assert any("did not grow" in doubt for doubt in summary["doubts"])


def test_taylor_rates_of_the_rates_that_also_shape_the_start():
    disk = picture(lambda x, y: np.hypot(x, y) < 14, (31, 31))
    white = picture(lambda x, y: 0.5 + x / 40, (31, 31))
    tissue = Tissue(white, white.with_array(1 - white.array))
    first, later = (
        SegmentationScan.read(
            picture(
                lambda x, y, r=r: 2 * (np.hypot(x, y) < r) - (np.hypot(x, y) < r - 3), (31, 31)
            ),
            Inversion(**LABELS),
        )
        for r in (6, 9)
    )
    mesh = make_mesh(mask=disk, options=MeshOptions(size=2))
    growth = BrainGrowth(mesh, [tissue.white, tissue.gray], 4, 1, 2, 1e-14)
    sampler = growth.sampler(disk)
    terms = [(sampler, ScanMisfit(later, sampler.voxels, 0.01))]
    rates = RateUnknowns.of(("diffusion", "growth"), np.array([0.3, 0.1, 0.08]))
    start = ScanStart(Fronts.of(first, disk.array, tissue, rates.named(rates.guess), 0.5), 2.0)
    surrogate = Surrogate([], np.ones(2), start, rates)
    objective = tumor_objective(growth, [12], terms, surrogate, 0)
    for direction in np.eye(2):
        check = check_derivatives(objective, np.array([0.1, -0.2]), direction, np.array([1.0, 2.0]))
        assert_right_derivatives(check)


@pytest.mark.parametrize("own_mesh", [False, True])
def test_nothing_grows_into_a_cavity_or_across_it(own_mesh):
    white = picture(lambda x, y: 1.0 * (np.hypot(x, y) < 45), (96, 96))
    maps = {"wm": white, "gm": white.with_array(0 * white.array)}
    x, y = np.moveaxis(white.grid.points(), -1, 0)
    cavity, distance = (np.abs(x) < 3) & (np.abs(y) < 32), np.hypot(x + 8, y)
    masks = [cavity, (x < 0) & (distance < 7), (x < 0) & (distance < 13)]
    mesh = make_mesh(**maps, options=MeshOptions(size=1.5)) if own_mesh else None
    inversion = Inversion(days=150, forecast=240, cavity=4, foci=1, samples=2, **LABELS)
    labels = white.with_array(np.select(masks, [4, 1, 2]))
    fit = invert_tumor(inversion, segmentation=labels, mesh=mesh, **maps)
    for name in ("density", "scan_density", "forecast_day240", "probability_day240"):
        assert not fit.images[name].array[cavity].any()
    forecast, across = fit.images["forecast_day240"].array, np.abs(y) < 5
    assert forecast[across & (x == -3.5)].min() > 0.8
    assert forecast[across & (x == 3.5)].max() < 0.01
    cells = fit.series["series"].mesh.centroids()
    assert not ((np.abs(cells[:, 0]) < 2.5) & (np.abs(cells[:, 1]) < 31)).any()
    assert fit.images["margin"].array[(x == 15.5) & (np.abs(y) < 30)].all()
    assert fit.images["outline"].array[(x == 12.5) & (np.abs(y) < 30)].all()


def test_a_cavity_that_the_tumor_has_filled_is_no_hole():
    white = picture(lambda x, y: 1.0 * (np.hypot(x, y) < 40), (90, 90))
    maps = {"wm": white, "gm": white.with_array(0 * white.array)}
    r = np.linalg.norm(white.grid.points(), axis=-1)
    after_surgery, filled, hollow = (
        white.with_array(np.select([r < inner, r < outer], [center, 2]))
        for inner, outer, center in ((4, 9, 4), (9, 14, 1), (15, 20, 4))
    )
    inversion = Inversion(days=(0, 90), cavity=4, samples=0, **LABELS)
    fit = invert_tumor(inversion, segmentation=[after_surgery, filled], **maps)
    assert fit.images["forecast_day180"].array[r < 9].min() > 0.6
    with pytest.raises(InputError, match="in the last scan's cavity"):
        invert_tumor(inversion, segmentation=[filled, hollow], **maps)


def test_thick_slices_give_the_front_of_thin_ones():
    densities, points = [], np.array([[0, 15.0], [12, 0], [11, 15], [0, 20]])
    for shape, spacing in (((61, 61), 1), ((61, 13), (1, 5))):
        labels = picture(lambda x, y: 2 * ((abs(x) < 7.5) & (abs(y) < 12.5)), shape, spacing)
        white = labels.with_array(np.ones(shape))
        scan = SegmentationScan.read(labels, Inversion(edema=2))
        tissue, rates = Tissue(white, white.with_array(0 * white.array)), {"white": 1, "gray": 1}
        densities.append(Fronts.of(scan, white.array > 0, tissue, rates, 0.5).density(points, 4))
    assert densities[1] == pytest.approx(densities[0], rel=1e-3)
    assert densities[0][0] == pytest.approx(1 / (1 + 4 * np.exp(2.5 / 4)), rel=1e-3)
