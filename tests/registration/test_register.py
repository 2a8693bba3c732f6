"""Registration from end to end."""

import shutil

import numpy as np
import pytest
import SimpleITK as itk
from registration_cases import deformed, images, texture, warp_error
from scipy.spatial.transform import Rotation
from support import ROOT, femopt, picture, restored, succeed, summary

from femopt import (
    Image,
    InputError,
    RegistrationOptions,
    SolverOptions,
    checkpointing,
    load,
    read_image,
    register,
    save,
    warp_image,
    write_image,
)
from femopt.imaging.box import Box
from femopt.imaging.interpolation.resampling import resample
from femopt.migration.version2 import as_posed
from femopt.registration.model.stages import plan
from femopt.registration.preprocessing.channels import Channel
from femopt.registration.preprocessing.pair import Pair

FIXED, MOVING = images(2, 64)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"scheme": "dg"},
        {"transport": "image"},
        {"scheme": "dg", "transport": "image", "size": 2.0},
        {"distance": "l2", "regularization": "h2", "affine": False},
        {"distance": "ncc", "regularization": "h3", "intervals": 2},
        {"preconditioner": "regularization", "continuation": ("grid", "beta"), "periodic": True},
        {"backend": "spectral"},
        {
            "backend": "spectral",
            "preconditioner": "two-level",
            "distance": "l2",
            "regularization": "h2",
        },
    ],
    ids=str,
)
def test_a_known_warp_is_recovered(settings):
    result = register(FIXED, MOVING, RegistrationOptions(**settings))
    quality = result.summary["quality"]
    assert warp_error(result) < 0.3
    assert quality["folded_voxels"] == 0
    assert quality["inverse_error_voxels"] < 0.03
    assert quality["transported_jacobian_range"] == pytest.approx(
        quality["jacobian_range"], rel=0.2
    )


@pytest.mark.parametrize(
    "solver",
    [
        SolverOptions(method="newton"),
        SolverOptions(method="newton", globalization="trust-region"),
        SolverOptions(method="lbfgs"),
    ],
    ids=str,
)
def test_other_optimizers_recover_it_too(solver):
    assert warp_error(register(FIXED, MOVING, solver=solver)) < 0.3


@pytest.mark.parametrize("backend", ["fem", "spectral"])
def test_newton_gets_past_negative_curvature(backend):
    fixed, moving = (
        picture(
            lambda x, y, a=a: 1 / (1 + np.exp(np.hypot((x - a) / (1 + a / 9), y) - 11)), (48, 48)
        )
        for a in (0, 4.5)
    )
    options = RegistrationOptions(backend=backend, affine=False, search=False)
    result = register(fixed, moving, options, SolverOptions(method="newton"))
    assert result.summary["quality"]["relative_residual"] < 0.15


def test_the_zero_velocity_preconditioner_saves_hessian_actions():
    def actions(kind):
        options = RegistrationOptions(preconditioner=kind, levels=1, distance="l2", beta=1e-3)
        solver = SolverOptions(tolerance=1e-2, stall=0, max_krylov=200)
        return register(FIXED, MOVING, options, solver).summary["convergence"]["hessian_actions"]

    assert 2 * actions("zero-velocity") < actions("regularization")


@pytest.mark.parametrize("backend", ["fem", "spectral"])
@pytest.mark.slow
def test_incompressible_maps_keep_volume_ever_better(backend):
    def sheared(x, y):
        return texture(x + 3 * np.sin(y / 10), y)

    deviations = []
    for count in (24, 48, 96):
        fixed, moving = (
            picture(function, (count, count), 80 / count) for function in (sheared, texture)
        )
        options = RegistrationOptions(
            backend=backend,
            affine=False,
            distance="l2",
            smoothing=2,
            regularization="h2",
            beta=0.05,
            incompressible=True,
        )
        result = register(fixed, moving, options)
        assert result.summary["quality"]["relative_residual"] < 0.5
        deviations.append(np.abs(result.images["jacobian"].array - 1).mean())
    assert deviations[2] < deviations[1] / 1.7 < deviations[0] / 1.7**2
    assert deviations[2] < 0.005


def test_a_density_keeps_its_mass():
    fixed, moving = (
        picture(lambda x, y, w=w: np.exp(-(x**2 + y**2) / w**2) / w**2, (48, 48)) for w in (9, 7)
    )
    result = register(
        fixed,
        moving,
        RegistrationOptions(affine=False, distance="l2", beta=1e-4, mass_preserving=True),
    )
    assert result.summary["quality"]["relative_residual"] < 0.15
    assert result.images["warped"].array.sum() == pytest.approx(moving.array.sum(), rel=0.01)
    assert warp_image(result, moving).array == pytest.approx(result.images["warped"].array)


def test_an_excluded_lesion_does_not_drive_the_map():
    lesion = np.linalg.norm(FIXED.grid.points() - (6, -4), axis=-1) < 6
    fixed, options = (
        FIXED.with_array(np.where(lesion, 0, FIXED.array)),
        RegistrationOptions(distance="l2"),
    )
    excluding = warp_error(register(fixed, MOVING, options, exclude=FIXED.with_array(lesion)))
    assert excluding < 0.3
    assert warp_error(register(fixed, MOVING, options)) > 1.5 * excluding


def test_the_search_finds_the_smallest_beta_within_the_bounds():
    result = register(FIXED, MOVING, RegistrationOptions(affine=False, jacobian_bounds=(0.9, 1.12)))
    lowest, highest = result.summary["quality"]["jacobian_range"]
    assert 0.9 <= lowest < highest <= 1.12
    assert lowest < 0.93 or highest > 1.09


def test_the_affine_stage_bridges_a_large_offset():
    moving = picture(
        lambda x, y: texture(0.9 * x + 0.2 * y - 14, y - 0.2 * x + 9), (90, 70), (1.3, 1.7)
    )
    assert register(FIXED, moving).summary["quality"]["relative_residual"] < 0.1


def test_the_affine_stage_finds_a_turn_of_40_degrees():
    c, s = np.cos(0.7), np.sin(0.7)
    moving = picture(lambda x, y: texture(c * x + s * y, c * y - s * x), (64, 64), 1.25)
    assert register(FIXED, moving).summary["quality"]["relative_residual"] < 0.1


def oblique(function, shape, spacing, angles):
    upright = picture(function, shape, spacing)
    turn = np.eye(4)
    turn[:3, :3] = Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
    blank = Image.from_array(upright.array, turn @ upright.affine)
    return blank.with_array(function(*np.moveaxis(blank.grid.points(), -1, 0)))


HEADERS = {
    "2d": lambda: (restored(FIXED, (1, 0), (0, 1)), picture(texture, (50, 70), (1.6, 1.1))),
    "flipped and permuted": lambda: map(
        restored, images(3, 28), [(0, 1, 2), (2, 0, 1)], [(1, 0, 0), (0, 1, 1)]
    ),
    "oblique and anisotropic": lambda: (
        oblique(deformed, (32, 26, 20), (2.4, 2.9, 3.5), (10, -20, 30)),
        restored(oblique(texture, (24, 36, 30), (3.1, 2, 2.5), (-15, 5, 0)), (1, 2, 0), (1, 0, 0)),
    ),
}


@pytest.mark.parametrize("headers", HEADERS)
def test_simpleitk_reproduces_the_warped_image(tmp_path, headers):
    paths = [str(tmp_path / name) for name in ("fixed.nii.gz", "moving.nii.gz")]
    for image, path in zip(HEADERS[headers](), paths, strict=True):
        write_image(image, path)
    result = register(*paths)
    save(result, tmp_path / "out")
    fixed, moving = map(itk.ReadImage, paths)

    def applied(name, source, target):
        field = itk.ReadImage(str(tmp_path / "out" / name), itk.sitkVectorFloat64)
        return itk.GetArrayFromImage(
            itk.Resample(source, target, itk.DisplacementFieldTransform(field))
        ).T

    assert warp_error(result) < 0.7
    warped = read_image(tmp_path / "out" / "warped.nii.gz").array
    assert np.abs(applied("warp.nii.gz", moving, fixed) - warped).max() < 1e-3
    assert (
        np.abs(applied("inverse_warp.nii.gz", fixed, moving) - read_image(paths[1]).array).mean()
        < 0.03
    )


@pytest.mark.parametrize("seed", range(3))
def test_no_storage_order_changes_the_map(seed):
    random = np.random.default_rng(seed)
    stored = [
        restored(image, random.permutation(2), random.integers(2, size=2))
        for image in (FIXED, MOVING)
    ]
    expected, found = register(FIXED, MOVING).images["warped"], register(*stored).images["warped"]
    assert np.abs(resample(found, expected.grid).array - expected.array).max() < 2e-3


@pytest.mark.parametrize(
    ("backend", "ranks"),
    [("fem", 2), ("spectral", 2), pytest.param("spectral", 4, marks=pytest.mark.slow)],
)
def test_ranks_agree(tmp_path, backend, ranks):
    paths = [tmp_path / name for name in ("fixed.nii", "moving.nii")]
    for image, path in zip(images(3, 20), paths, strict=True):
        write_image(image, path)
    succeed(
        "register",
        *paths,
        "--backend",
        backend,
        "--precision",
        "double",
        "-o",
        tmp_path / "out",
        ranks=ranks,
    )
    alone = register(*paths, RegistrationOptions(backend=backend, precision="double"))
    assert summary(tmp_path / "out")["ranks"] == ranks
    for name, image in load(tmp_path / "out").images.items():
        assert np.abs(image.array - alone.images[name].array).max() < 1e-3


@pytest.mark.parametrize(("count", "matched", "cells"), [(128, 128, 64), (256, 159, 79)])
def test_only_a_large_image_is_matched_at_half_a_cell(count, matched, cells):
    pair = Pair([Channel(None, None, "lcc")], Box((count,) * 3, (float(count),) * 3), None, None)
    last = plan(pair, RegistrationOptions())[-1]
    assert (last.voxels.shape, last.grid.shape) == ((matched,) * 3, (cells,) * 3)
    assert last.window == pytest.approx(count / cells, rel=0.01)
    assert plan(pair, RegistrationOptions(window=7))[-1].window == pytest.approx(7, rel=0.01)
    assert plan(pair, RegistrationOptions(size=4))[-1].voxels.shape == pair.box.shape


@pytest.mark.parametrize(("thickness", "cells"), [(1.0, 60), (1.1, 60), (2.744, 43), (8.0, 40)])
def test_thick_slices_get_wider_cells_unless_an_earlier_release_began_the_run(
    tmp_path, thickness, cells
):
    box = Box((120, 120, 30), (120.0, 120.0, 30 * thickness))
    pair = Pair([Channel(None, None, "lcc")], box, None, None)

    def across():
        return plan(as_posed(pair), RegistrationOptions(), is_traced=True)[-1].grid.shape[0]

    sliding = plan(pair, RegistrationOptions(regularization="sliding"), is_traced=True)
    assert sliding[-1].grid.shape[0] == 60
    with checkpointing(tmp_path):
        assert across() == cells
    shutil.copytree(ROOT / "tests/stored/version2/unfinished", tmp_path, dirs_exist_ok=True)
    with checkpointing(tmp_path, resume=True):
        assert across() == 60


def test_folds_are_announced():
    noise = MOVING.with_array(np.random.default_rng(0).random((64, 64)))
    result = register(
        FIXED, noise, RegistrationOptions(affine=False, distance="l2", beta=1e-7, unfold=False)
    )
    folds = result.summary["quality"]["folded_voxels"]
    assert folds > 0
    assert any(f"FOLDS in {folds} voxels" in warning for warning in result.summary["warnings"])


def test_a_few_folds_are_repaired():
    noise = MOVING.with_array(np.random.default_rng(0).random((64, 64)))
    quality = register(
        FIXED, noise, RegistrationOptions(affine=False, search=False, distance="l2", beta=1e-4)
    ).summary["quality"]
    assert quality["folded_before_repair"] > quality["folded_voxels"] == 0


def test_blank_and_distant_images_are_refused(tmp_path):
    far = Image.from_array(MOVING.array, MOVING.affine + np.outer([500, 0, 0], [0, 0, 1]))
    for name, image in {
        "fixed": FIXED,
        "blank": FIXED.with_array(0 * FIXED.array),
        "overlap": far,
    }.items():
        write_image(image, tmp_path / f"{name}.nii")
    for name, cause in (("blank", "is blank"), ("overlap", "do not overlap")):
        process = femopt(
            "register", "fixed.nii", f"{name}.nii", "--no-affine", "-o", "out", cwd=tmp_path
        )
        assert process.returncode == 2
        assert cause in process.stderr


@pytest.mark.parametrize(
    ("settings", "name"),
    [
        ({"backend": "spectral", "scheme": "dg"}, "scheme"),
        ({"backend": "spectral", "transport": "map"}, "transport='map'"),
        ({"backend": "spectral", "regularization": "sliding"}, "regularization='sliding'"),
        ({"preconditioner": "two-level"}, "preconditioner='two-level'"),
    ],
)
def test_an_option_that_a_backend_lacks_is_refused_by_name(settings, name):
    with pytest.raises(InputError, match=f"does not offer {name}"):
        RegistrationOptions(**settings)
