"""Living cells, dead cells and their nutrient."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import expit
from support import assert_right_derivatives, flags, on_ranks, picture, rates, succeed
from tumor_cases import tumor_objective

from femopt import (
    InputError,
    Inversion,
    MeshOptions,
    Simulation,
    TumorModel,
    invert_tumor,
    load,
    make_mesh,
    score_forecast,
    simulate_tumor,
    write_image,
)
from femopt.optimize.checks import DerivativeCheck, check_derivatives
from femopt.tumor.initialization.surrogate import Surrogate
from femopt.tumor.model.foci import Foci
from femopt.tumor.model.growth import BrainGrowth
from femopt.tumor.model.necrosis import NecroticGrowth
from femopt.tumor.model.unknowns import RateUnknowns
from femopt.tumor.preprocessing.observation import ScanMisfit, SegmentationScan

RATES = {"diffusion": 0.9, "growth": 0.14, "death": 0.35, "consumption": 0.05}
RATES |= {"nutrient_diffusion": 1.3}


def finite_volumes(days, width=0.1, count=400):
    """The radial problem in the plane, by rings and SciPy's Runge-Kutta method."""
    faces = width * np.arange(count + 1)
    centers = faces[:-1] + width / 2

    def spread(values):
        return np.diff(faces * np.pad(np.diff(values), 1)) / (centers * width**2)

    def change(_, state):
        p, n, s = state.reshape(3, -1)
        dying = RATES["death"] * p * expit(-50 * (s - 0.5))
        growing = RATES["growth"] * s * p * (1 - p - n)
        feeding = RATES["nutrient_diffusion"] * spread(s) - RATES["consumption"] * s * p
        return np.concatenate([RATES["diffusion"] * spread(p) + growing - dying, dying, feeding])

    start = np.concatenate([np.exp(-(centers**2) / 32), 0 * centers, 1 + 0 * centers])
    end = solve_ivp(change, (0, days), start, "RK23", [days], rtol=1e-6, atol=1e-9).y
    return centers, dict(zip(("living", "necrotic", "nutrient"), end.reshape(3, -1), strict=True))


def test_the_model_converges_to_a_finite_volume_solution():
    white = picture(lambda x, y: np.clip(40.5 - np.hypot(x, y), 0, 1), (85, 85))
    maps = {"wm": white, "gm": white.with_array(0 * white.array)}
    centers, profiles = finite_volumes(45)
    assert profiles["necrotic"].max() > 0.5
    distance, errors = np.linalg.norm(white.grid.points(), axis=-1), []
    for size in (2, 1, 0.5):
        mesh = make_mesh(**maps, options=MeshOptions(size=size))
        model = TumorModel(model="necrosis", time_step=size / 2, **RATES)
        result = simulate_tumor(Simulation((0, 0), days=45, frames=1), model, **maps, mesh=mesh)
        misses = [
            (result.images[name].array - np.interp(distance, centers, exact))[distance < 30]
            for name, exact in profiles.items()
        ]
        errors.append(np.sqrt(np.mean(np.square(misses))))
    assert rates(errors).min() > 1.7
    assert np.abs(misses).max() < 0.01
    assert set(result.series["series"].fields) == {"density", *profiles}


def taylor_checks():
    disk = picture(lambda x, y: np.hypot(x, y) < 9, (21, 21))
    white = picture(lambda x, y: 0.5 + x / 30, (21, 21))
    mesh = make_mesh(mask=disk, options=MeshOptions(size=2))
    model = NecroticGrowth(BrainGrowth(mesh, [white, white], 4, 1, 2, 1e-14), 0.5)
    labels = picture(lambda x, y: np.digitize(-np.hypot(x, y), [-7, -5, -3]), (21, 21))
    scan = SegmentationScan.read(labels, Inversion(edema=1, core=2, necrosis=3))
    sampler = model.sampler(disk)
    pairs = (sampler, scan), (sampler.of("necrotic"), scan.necrosis)
    terms = [(part, ScanMisfit(seen, part.voxels, 0.01)) for part, seen in pairs]
    further = {"consumption": 0.09, "death": 0.1, "nutrient_diffusion": 0.3}
    unknown = RateUnknowns.of(("diffusion", "growth", *further), np.array([0.2, 0.1, 0.1]), further)
    surrogate = Surrogate([], np.ones(2), Foci(1, 3.0, np.full(2, -9), np.full(2, 9)), unknown)
    objective = tumor_objective(model, [20, 20], terms, surrogate, 0)
    point, directions = 0.1 * np.cos(np.arange(7)), (*np.eye(7)[[0, 3, 4, 5, 6]], np.ones(7))
    return [vars(check_derivatives(objective, point, d, np.arange(7.0), 4e-3)) for d in directions]


@pytest.mark.parametrize("ranks", [1, 2])
def test_taylor_rates_in_every_rate(ranks):
    for check in taylor_checks() if ranks == 1 else on_ranks(2, taylor_checks):
        assert_right_derivatives(DerivativeCheck(**check))


MODEL = TumorModel(model="necrosis", death=0.06, nutrient_diffusion=0.3)


def outlines(days, maps):
    truth = replace(MODEL, diffusion=0.15, consumption=0.006, size=0.7, time_step=3)
    grown = simulate_tumor(Simulation((-27, -30), days=days, frames=1), truth, **maps)
    density, dead = grown.images["density"], grown.images["necrotic"].array
    masks = [dead > 0.2, density.array > 0.6, density.array > 0.2]
    return density.with_array(np.select(masks, [1, 4, 2]))


@pytest.fixture(scope="module")
def fitted(slice_maps):
    labels, inversion = (
        outlines(250, slice_maps),
        Inversion(core=4, edema=2, necrosis=1, days=250, foci=1),
    )
    return labels, invert_tumor(inversion, MODEL, segmentation=labels, **slice_maps)


def test_three_outlines_give_the_consumption(fitted, slice_maps):
    _, fit = fitted
    quality = fit.summary["quality"]
    assert min(quality[f"dice_{name}"] for name in ("whole", "core", "necrosis")) > 0.93
    assert fit.summary["parameters"]["consumption"] == pytest.approx(0.006, rel=0.15)
    scores = score_forecast(fit, outlines(340, slice_maps)).summary["quality"]
    assert scores["dice_visible"] > 0.93


@pytest.mark.slow
def test_the_fit_is_alike_on_two_ranks(fitted, slice_maps, tmp_path):
    labels, one = fitted
    write_image(labels, tmp_path / "seg.nii")
    options = "--core 4 --edema 2 --necrosis 1 --model necrosis --days 250 --foci 1"
    options += " --death 0.06 --nutrient-diffusion 0.3"
    words = *flags(slice_maps), "--segmentation", "seg.nii", *options.split()
    succeed("tumor", "invert", *words, "-o", "out", ranks=2, cwd=tmp_path)
    two = load(tmp_path / "out")
    for name in ("necrotic", "forecast_day340"):
        assert np.abs(one.images[name].array - two.images[name].array).max() < 1e-3


@pytest.mark.parametrize(
    ("inversion", "model", "cause"),
    [
        ({"core": 1}, {"model": "necrosis"}, "and its necrosis"),
        ({"necrosis": 1}, {}, "needs model"),
        ({"core": 1}, {"death": 0.1}, "death needs model"),
        ({"necrosis": 2, "edema": 2}, {"model": "necrosis"}, "in both edema and necrosis"),
    ],
)
def test_flags_of_one_model_are_refused_in_the_other(inversion, model, cause):
    with pytest.raises(InputError, match=cause):
        invert_tumor(Inversion(**inversion), TumorModel(**model), segmentation="seg.nii")
