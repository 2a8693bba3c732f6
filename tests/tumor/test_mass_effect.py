"""Growth that pushes the brain aside."""

import numpy as np
import pytest
from support import assert_right_derivatives, flags, on_ranks, picture, rates, succeed
from tumor_cases import tumor_objective

from femopt import (
    InputError,
    Inversion,
    MeshOptions,
    RegistrationOptions,
    Simulation,
    SolverOptions,
    TumorModel,
    invert_tumor,
    load,
    make_mesh,
    read_image,
    register,
    save,
    simulate_tumor,
    warp_image,
    warp_points,
    write_image,
)
from femopt.imaging.tissue import atlas_file, axial_slice
from femopt.imaging.transforms.warps import determinant
from femopt.io.images import read_scalar
from femopt.meshing.deformation import own_voxels
from femopt.misfits.correlation import Correlation
from femopt.optimize.checks import DerivativeCheck, check_derivatives
from femopt.optimize.objective import ControlSpace, Objective
from femopt.optimize.operators import Composed, Functional, dot
from femopt.runtime import parallel
from femopt.tumor.initialization.surrogate import Surrogate
from femopt.tumor.model.foci import Foci
from femopt.tumor.model.growth import BrainGrowth
from femopt.tumor.model.mass_effect import DisplacedImage, MassEffectGrowth
from femopt.tumor.model.skull import Skull, Swelling, lame_parameters
from femopt.tumor.model.unknowns import RateUnknowns
from femopt.tumor.preprocessing.observation import ScanMisfit, SegmentationScan

SEED, STRENGTH = (-28, -12), 0.9


def radius(*x):
    return np.linalg.norm(x, axis=0)


def test_the_displacement_around_a_spherical_inclusion_converges():
    """A small swelling in a ball that is held at its surface has Lamé's solution."""
    outer, inner, swelling = 20, 10, 1e-4
    ball = picture(lambda *x: np.clip(0.5 + (outer - radius(*x)) / 4, 0, 1), (48,) * 3)
    nothing, solid = (ball.with_array(np.full(ball.grid.shape, share)) for share in (0.0, 1.0))
    shear, lame = lame_parameters(np.ones(1))
    strain = swelling / 3 * (3 * lame + 2 * shear) / (3 * (lame + 2 * shear))
    errors = []
    for size in (4, 2):
        mesh = make_mesh(wm=ball, gm=nothing, options=MeshOptions(size=size))
        skull = Skull(mesh, solid, stiffening=1, tolerance=1e-6)
        load = np.clip(0.5 + (inner - radius(*skull.points.T)) / size, 0, 1)
        found = skull.solve(load, np.array([swelling]))
        r = radius(*skull.points.T)[:, None]
        exact = (
            strain * skull.points * (inner**3 / np.maximum(r, inner) ** 3 - (inner / outer) ** 3)
        )
        squares = (skull.volumes @ (part**2).sum(axis=1) for part in (found - exact, exact))
        errors.append(np.sqrt(next(squares) / next(squares)))
    assert rates(errors)[0] > 1.3
    assert errors[1] < 0.07
    center = r.argmin()
    bulk = lame + 2 * shear / 3
    pressure = bulk * (swelling - 3 * strain * (1 - (inner / outer) ** 3))
    assert skull.pressure(load, np.array([swelling]))[center] == pytest.approx(pressure[0], rel=0.1)


@pytest.fixture(scope="module")
def atlas_t1():
    return axial_slice(read_scalar(atlas_file("t1")), 22)


@pytest.fixture(scope="module")
def maps(atlas):
    plane = atlas.axial_slice(22)
    return {"wm": plane.white, "gm": plane.gray}


@pytest.fixture(scope="module")
def pushed(maps, atlas_t1):
    model = TumorModel(diffusion=0.15, mass_effect=STRENGTH, size=0.8, time_step=3)
    return simulate_tumor(Simulation(SEED, days=200, frames=2), model, **maps, atlas_t1=atlas_t1)


def test_tissue_and_tumor_are_conserved_while_the_ventricle_gives_way(pushed, maps):
    quality, shrinkage = pushed.summary["quality"], determinant(pushed.images["warp"]).array
    white = warp_image(pushed, maps["wm"]).array
    assert (white * shrinkage).sum() == pytest.approx(maps["wm"].array.sum(), rel=2e-3)
    density = pushed.images["density"].array
    assert (density * shrinkage).sum() / 100 == pytest.approx(quality["total"], rel=0.02)
    assert density.sum() / 100 > 1.2 * quality["total"]
    assert quality["inverted_cells"] == 0 < shrinkage.min()
    left, right = (
        quality[f"{side}_ventricle"] / quality[f"{side}_ventricle_healthy"]
        for side in ("left", "right")
    )
    assert left < 0.8 * right
    shift = warp_points(pushed, [[0, y] for y in range(-60, 40)])[:, 0].max()
    assert quality["midline_shift_mm"] == pytest.approx(shift, rel=0.15)
    mechanics = pushed.series["mechanics"]
    pressure, load = (mechanics.fields[name][-1] for name in ("pressure", "density"))
    assert pressure[load > 0.6].mean() > 2 * pressure[load < 0.01].mean() > 0


def test_strength_0_is_the_model_without_mass_effect(maps):
    plain, unpushed = (
        simulate_tumor(Simulation(SEED, days=100, frames=1), TumorModel(mass_effect=given), **maps)
        for given in (False, 0)
    )
    assert unpushed.images["density"].array == pytest.approx(
        plain.images["density"].array, abs=1e-6
    )
    assert unpushed.summary["quality"]["total"] == plain.summary["quality"]["total"]
    assert not unpushed.images["warp"].array.any()
    with pytest.raises(InputError, match="with a mass effect"):
        warp_image(plain, maps["wm"])


def small_head():
    disk = picture(lambda *x: radius(*x) < 19, (81, 81), 0.5)
    tissue = picture(lambda x, y: np.clip(radius(x - 10, y) / 6, 0, 1), (81, 81), 0.5)
    return disk, tissue, Skull(make_mesh(mask=disk), tissue, tolerance=1e-12)


class Energy(Functional):
    """Half of the squared displacement, as a function of the load and the strength."""

    def __init__(self, skull):
        self.swelling = Swelling(skull)

    def _inputs(self, controls):
        return [controls[:-1], parallel.total(controls[-1:])]

    def value(self, controls):
        (self.moves,) = self.swelling.evaluate(self._inputs(controls))
        return dot(self.moves, self.moves) / 2

    def gradient(self):
        return np.concatenate(self.swelling.adjoint([self.moves]))

    def hessian(self, direction, exact):
        direction = self._inputs(direction)
        changes = self.swelling.tangent(direction)
        return np.concatenate(self.swelling.incremental_adjoint(changes, None, direction, exact))


def taylor_checks():
    disk, tissue, skull = small_head()
    x, y = skull.points.T
    vectors = [
        np.append(v, 0.4 / parallel.size())
        for v in (np.exp(-(x**2 + y**2) / 60), np.cos(x / 5) / 3, y / 9)
    ]
    mechanics = check_derivatives(Objective(Energy(skull), ControlSpace()), *vectors, step=0.05)

    growth = BrainGrowth(
        make_mesh(mask=disk, options=MeshOptions(size=1.5)), [tissue, tissue], 4, 1, 2, 1e-14
    )
    healthy = picture(lambda x, y: np.sin(x / 3) + np.cos(y / 4), (81, 81), 0.5)
    voxels = own_voxels(disk)
    patient = np.roll(healthy.array, 2, axis=0).ravel()[voxels]
    similarity = Composed(
        Correlation(patient, np.full(len(voxels), 1e-3)),
        DisplacedImage(skull, disk.grid, voxels, healthy),
    )
    model = MassEffectGrowth(growth, skull, lambda _: disk, tissue)
    labels = picture(lambda *x: 2 * (radius(*x) < 9) - (radius(*x) < 5), (81, 81), 0.5)
    sampler, scan = model.sampler(disk), SegmentationScan.read(labels, Inversion(core=1, edema=2))
    terms = [(sampler, ScanMisfit(scan, sampler.voxels, 1e-3))]
    names = "diffusion", "growth", "strength"
    unknown = RateUnknowns.of(names, np.array([0.3, 0.1, 0.08]), {"strength": 0.8})
    surrogate = Surrogate([], np.ones(2), Foci(1, 3.0, np.full(2, -9), np.full(2, 9)), unknown)
    objective = tumor_objective(model, [16], terms, surrogate, 0, similarity)
    point = np.array([0.3, -0.2, 0.1, -0.1, 0.2])
    whole = [check_derivatives(objective, point, d, np.arange(5.0), step=0.04) for d in np.eye(5)]
    return vars(mechanics), [vars(check) for check in whole]


@pytest.mark.parametrize("ranks", [1, 2])
def test_taylor_rates_of_the_mechanics_and_of_the_whole_misfit(ranks):
    mechanics, whole = taylor_checks() if ranks == 1 else on_ranks(2, taylor_checks)
    assert_right_derivatives(DerivativeCheck(**mechanics))
    for check in whole:
        assert check["gradient_rate"] > 1.9
        assert check["gauss_newton_asymmetry"] < 1e-8


@pytest.fixture(scope="module")
def patient(pushed, maps, atlas_t1):
    density = pushed.images["density"]
    labels = density.with_array(np.select([density.array > 0.6, density.array > 0.2], [1, 2]))
    t1 = warp_image(pushed, atlas_t1)
    t1 = t1.with_array(np.where(labels.array > 0, 90, 3 * t1.array))
    return maps | {"segmentation": labels, "t1": t1, "atlas_t1": atlas_t1}


@pytest.fixture(scope="module")
def fit(patient):
    inversion = Inversion(core=1, edema=2, days=200, foci=1, samples=2)
    return invert_tumor(inversion, TumorModel(mass_effect=True), **patient)


def test_the_strength_is_recovered_from_a_finer_mesh(fit, patient):
    quality = fit.summary["quality"]
    assert fit.summary["parameters"]["strength"] == pytest.approx(STRENGTH, rel=0.15)
    assert fit.summary["verdict"] == "good"
    assert min(quality["dice_whole"], quality["dice_core"]) > 0.94
    assert quality["t1_correlation"] > quality["t1_correlation_healthy"] + 0.1
    assert (fit.images["probability_day290"].array[patient["segmentation"].array > 0] == 1).all()


def test_apply_and_register_go_on_from_the_folder(fit, patient, tmp_path):
    t1, labels, healthy = patient["t1"], patient["segmentation"], fit.images["healthy_t1"]

    def error(image):
        return np.abs(3 * image.array - t1.array)[labels.array == 0].mean()

    save(fit, tmp_path / "out")
    succeed("apply", "out", "out/healthy_t1.nii.gz", "-o", "moved.nii", cwd=tmp_path)
    assert error(read_image(tmp_path / "moved.nii")) < 0.5 * error(healthy)
    chain = [tmp_path / "out" / "affine.tfm", tmp_path / "out"]
    assert error(warp_image(chain, patient["atlas_t1"])) < 0.5 * error(healthy)
    unmoved = RegistrationOptions(affine=False, search=False), SolverOptions(max_iterations=0)
    further = register(t1, healthy, *unmoved, initial=tmp_path / "out", exclude=labels)
    assert further.images["warp"].array == pytest.approx(fit.images["warp"].array, abs=0.05)


@pytest.mark.slow
def test_the_fit_is_alike_on_two_ranks(fit, patient, tmp_path):
    files = {name.replace("_", "-"): tmp_path / f"{name}.nii" for name in patient}
    for image, path in zip(patient.values(), files.values(), strict=True):
        write_image(image, path)
    options = "--core", 1, "--edema", 2, "--days", 200, "--foci", 1, "--mass-effect"
    process = succeed(
        "tumor", "invert", *flags(files), *options, "-o", "out", ranks=2, cwd=tmp_path
    )
    assert "Option left" not in process.stdout
    two, strength = load(tmp_path / "out"), fit.summary["parameters"]["strength"]
    assert two.summary["parameters"]["strength"] == pytest.approx(strength, rel=1e-2)
    for name in ("density", "forecast_day290"):
        assert np.abs(fit.images[name].array - two.images[name].array).max() < 0.02


@pytest.mark.parametrize(
    ("model", "solver", "cause"),
    [
        ({"mass_effect": True}, {}, "needs the patient's t1"),
        ({"mass_effect": -1}, {}, "0 or more"),
        ({"mass_effect": 1}, {"method": "newton"}, "no second derivatives"),
        ({"mass_effect": 1, "backend": "spectral"}, {}, "does not offer mass_effect"),
    ],
)
def test_what_is_not_offered_is_refused(model, solver, cause):
    with pytest.raises(InputError, match=cause):
        invert_tumor(
            Inversion(core=1), TumorModel(**model), SolverOptions(**solver), segmentation="seg.nii"
        )
