import csv
from dataclasses import replace

import numpy as np
import pytest
from support import assert_right_derivatives, femopt, on_ranks, picture, rates, succeed, summary

from femopt import CardiacOptions, Image, InputError, load, track_heart, write_image
from femopt.cardiac.api import _given_fibers
from femopt.cardiac.model.active_stress import ActiveStress
from femopt.cardiac.model.elasticity import ElasticHeart, Material
from femopt.cardiac.model.forces import Forces
from femopt.cardiac.preprocessing.cine import Cine
from femopt.cardiac.preprocessing.ventricle import Ventricle
from femopt.imaging.masks import dice
from femopt.io.nifti import write_vectors
from femopt.meshing.domains.levelset import LevelSet
from femopt.meshing.layers import MUSCLE, layered_mesh
from femopt.meshing.locating import locate
from femopt.optimize.checks import DerivativeCheck, check_derivatives
from femopt.studies.ventricle import WEAK_ANGLE, synthetic_heart

OPTIONS = CardiacOptions(0, myocardium=1, cavity=2)
INNER, OUTER = 10.0, 20.0


def cylinder_error(size, poisson, pressure=1e-3, hyperelastic=False):
    """Against Lamé's solution in plane strain or, for the neo-Hookean law, Rivlin's."""
    layers = [
        LevelSet(picture(lambda x, y, r=r: r - np.hypot(x, y), (900, 900), 0.05), 0)
        for r in (OUTER, INNER)
    ]
    mesh = layered_mesh(
        layers, picture(np.add, (84, 84), 0.5).grid.points().reshape(-1, 2), size, margin=4
    )
    heart = ElasticHeart(
        mesh, np.zeros((len(mesh.cells), 2)), Material(hyperelastic, poisson, softness=1e-7)
    )
    points = mesh.points[heart.vertices]
    radius = np.linalg.norm(points, axis=1, keepdims=True) + 1e-12
    exact = (
        pressure
        * INNER**2
        / (OUTER**2 - INNER**2)
        / 2
        * (1 - 2 * poisson + OUTER**2 / radius**2)
        * points
    )
    if hyperelastic:
        gained = 20.0
        inner, outer = 1 + gained / INNER**2, 1 + gained / OUTER**2
        pressure = (np.log(inner / outer) + 1 / outer - 1 / inner) / 2
        exact = (np.sqrt(1 + gained / radius**2) - 1) * points
    wall = np.isin(heart.vertices, mesh.cells[mesh.tags == MUSCLE])
    miss = (heart.solve(np.tile([0, pressure, 0, 0], (len(points), 1)))[:, :2] - exact)[wall]
    return np.linalg.norm(miss - miss.mean(axis=0)) / np.linalg.norm(exact[wall])


@pytest.mark.parametrize("poisson", [0.3, 0.49999])
def test_a_cylinder_under_pressure_converges(poisson):
    errors = [cylinder_error(size, poisson) for size in (3, 1.5, 0.75)]
    assert rates(errors).mean() > 1.7
    assert errors[-1] < 5e-3


def test_there_is_no_locking():
    errors = [cylinder_error(2, poisson) for poisson in (0.45, 0.499, 0.4999999)]
    assert max(errors) < 1.5 * errors[0] < 0.05


@pytest.mark.slow
def test_the_neo_hookean_cylinder_converges():
    errors = [cylinder_error(size, 0.499999, hyperelastic=True) for size in (3, 1.5, 0.75)]
    assert rates(errors).mean() > 1.7
    assert errors[-1] < 5e-3


def derivative_check(law):
    def frame(shift):
        return picture(
            lambda x, y: np.tanh(12 - np.hypot(x - shift, y)) + 0.2 * np.sin(x / 2 + y / 3),
            (50, 50),
        )

    labels = picture(lambda x, y: 1 * (np.hypot(x, y) < 18) + (np.hypot(x, y) < 12), (50, 50))
    cine = Cine.read(
        labels.with_array(np.stack([frame(s).array for s in (0, 1, 2)], axis=-1)), labels, OPTIONS
    )
    ventricle = Ventricle.from_masks(cine.muscle, cine.cavity, 4)
    heart = ElasticHeart(ventricle.mesh, ventricle.fibers(60), Material(law != "linear"))
    model = ActiveStress(heart, Forces.on(ventricle.mesh, 20), cine, OPTIONS.beta)
    objective = model.problem(1.0).objective
    point, direction, other = 0.1 * np.random.default_rng(0).standard_normal(
        (3, len(model.penalty))
    )
    return vars(check_derivatives(objective, point, direction, other, step=0.04))


@pytest.mark.parametrize("law", ["linear", pytest.param("neo-hookean", marks=pytest.mark.slow)])
def test_taylor_rates(law):
    assert_right_derivatives(DerivativeCheck(**derivative_check(law)))


@pytest.mark.slow
def test_taylor_rates_of_the_nonlinear_law_on_two_ranks():
    assert_right_derivatives(DerivativeCheck(**on_ranks(2, derivative_check, "neo-hookean")))


@pytest.fixture(scope="module")
def heart():
    return synthetic_heart()


def displacement_error(result, heart, frame, true_frame):
    series, grid = result.series["heart"], heart.labels.grid
    found = locate(series.mesh.points, series.mesh.cells, grid, heart.labels.array == 1, 0)
    ours = np.einsum(
        "vc,vcd->vd",
        found.barycentric,
        series.fields["displacement"][frame][series.mesh.cells[found.cells]],
    )
    truth = heart.displacements[true_frame].array.reshape(-1, grid.dim)[found.voxels]
    assert np.linalg.norm(truth, axis=1).mean() > 1.5 * grid.spacing[0]
    return np.linalg.norm(ours - truth, axis=1).mean() / grid.spacing[0]


@pytest.mark.parametrize("law", ["active-strain", "linear"])
def test_the_motion_is_recovered_and_the_weak_segment_found(heart, law):
    result = track_heart(heart.cine, heart.labels, replace(OPTIONS, law=law))
    series, quality, strain = (
        result.series["heart"],
        result.summary["quality"],
        result.tables["strain"][3],
    )
    assert displacement_error(result, heart, 3, 3) < 0.5
    assert (quality["end_systole"], quality["inverted_cells"]) == (3, 0)
    assert strain["circumferential"] < -0.05 < 0.05 < strain["radial"]
    wall = np.unique(series.mesh.cells[series.mesh.tags == MUSCLE])
    x, y = (series.mesh.points[wall] - series.mesh.points[wall].mean(axis=0)).T
    tension = series.fields["tension"][3, wall]
    assert abs(np.arctan2(y, x)[tension.argmin()] - WEAK_ANGLE) < 0.4
    assert tension.min() < 0.5 * np.median(tension)


def test_two_frames_with_given_fibers_and_the_nonlinear_law(heart):
    offsets = heart.labels.grid.points() - (54, 53)
    fibers = heart.labels.with_array(offsets[..., ::-1] * (-1, 1))
    pair = heart.cine.with_array(heart.cine.array[..., [0, 3]])
    result = track_heart(pair, heart.labels, replace(OPTIONS, law="neo-hookean"), fibers=fibers)
    assert displacement_error(result, heart, 1, 3) < 0.5


@pytest.mark.slow
def test_fibers_in_a_file_of_itk_are_along_lps(tmp_path):
    truth = synthetic_heart(dim=3, size=8)
    cine = Cine.read(truth.cine, truth.labels, OPTIONS)
    ventricle = Ventricle.from_masks(cine.muscle, cine.cavity, 9)
    fibers = truth.labels.with_array(np.tile([0.6, 0, 0.8], (*truth.labels.grid.shape, 1)))
    write_vectors(fibers, tmp_path / "a.nii.gz")
    from_itk = _given_fibers(tmp_path / "a.nii.gz", ventricle, cine, None)
    assert from_itk == pytest.approx(_given_fibers(fibers, ventricle, cine, None), abs=1e-6)
    assert from_itk != pytest.approx(_given_fibers(fibers, ventricle, cine, "lps"), abs=0.1)


def test_a_3d_ventricle_has_smooth_walls_and_turning_fibers():
    def inside(radius):
        return picture(
            lambda x, y, z: (np.hypot(x, y) < radius - 0.15 * z) & (np.abs(z) < 30),
            (70, 70, 8),
            (1.4, 1.4, 10),
        )

    cavity = inside(20)
    ventricle = Ventricle.from_masks(cavity.with_array(inside(30).array & ~cavity.array), cavity, 4)
    mesh = ventricle.mesh
    x, y, z = mesh.points[np.intersect1d(mesh.cells[mesh.tags == 1], mesh.cells[mesh.tags == 2])].T
    assert np.abs(np.hypot(x, y) - 20 + 0.15 * z)[np.abs(z) < 25].mean() < 0.3
    assert mesh.volumes()[mesh.tags == 2].sum() == pytest.approx(
        cavity.array.sum() * 1.4**2 * 10, rel=0.03
    )
    rise = np.degrees(np.arcsin((ventricle.fibers(60) * ventricle.directions[:, 2]).sum(axis=1)))
    depth = (np.hypot(*mesh.centroids()[:, :2].T) - 20 + 0.15 * mesh.centroids()[:, 2]) / 10
    assert np.abs(rise - 60 * (1 - 2 * depth))[mesh.tags == 1].mean() < 5


@pytest.mark.parametrize("law", [pytest.param("active-strain", marks=pytest.mark.slow), "linear"])
def test_one_and_two_ranks_agree(tmp_path, heart, law):
    write_image(heart.cine, tmp_path / "cine.nii")
    write_image(heart.labels, tmp_path / "labels.nii")
    arguments = (
        "cardiac cine.nii --segmentation labels.nii --frame 0 --myocardium 1 --cavity 2 -o out"
    )
    succeed(*arguments.split(), "--law", law, ranks=2, cwd=tmp_path)
    one, two = (
        track_heart(tmp_path / "cine.nii", tmp_path / "labels.nii", replace(OPTIONS, law=law)),
        load(tmp_path / "out"),
    )
    assert (
        np.abs(
            one.series["heart"].fields["displacement"] - two.series["heart"].fields["displacement"]
        ).max()
        < 1e-4
    )
    assert np.array_equal(one.images["labels"].array, two.images["labels"].array)
    assert dice(two.images["labels"].array[..., 0] == 2, heart.labels.array == 2) > 0.98
    with (tmp_path / "out" / "volumes.csv").open() as stream:
        cavity = [float(row["cavity"]) for row in csv.DictReader(stream)]
    assert summary(tmp_path / "out")["quality"]["fractional_area_change"] == pytest.approx(
        1 - min(cavity) / max(cavity)
    )
    process = femopt(*arguments.replace("--frame 0", "--frame 6").split(), "--force", cwd=tmp_path)
    assert process.returncode == 2
    assert "--frame 6 is out of range" in process.stderr


def test_a_misfit_segmentation_or_a_missing_label_is_refused(heart):
    with pytest.raises(InputError, match="swapped"):
        track_heart(heart.cine, heart.labels, CardiacOptions(0, myocardium=2, cavity=1))
    with pytest.raises(InputError, match="does not fit"):
        track_heart(
            heart.cine,
            Image.from_array(heart.labels.array, heart.labels.affine + 90 * np.eye(3, k=2)),
            OPTIONS,
        )
    with pytest.raises(InputError, match=r"none of the labels \[7\] occurs; found \[0, 1, 2\]"):
        track_heart(heart.cine, heart.labels, replace(OPTIONS, cavity=7))
