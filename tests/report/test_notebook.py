"""Short reprs, pictures, other libraries' images, and clear words for a wrong argument."""

import firedrake as fd
import nibabel
import numpy as np
import pytest
import SimpleITK as itk
from registration_cases import images
from support import picture, python

import femopt
from femopt import InputError, forms
from femopt.io.nifti import write_vectors

DOMAIN = fd.RectangleMesh(4, 4, 8, 8, -8, -8)
SPACE = fd.FunctionSpace(DOMAIN, "CG", 1)
RAMP = picture(lambda x, y: x + 2 * y, (20, 20))


def test_everything_has_a_short_repr_a_picture_and_html():
    problem = femopt.InverseProblem(
        lambda m, **named: fd.Function(SPACE).assign(m + named["<shift>"]),
        lambda u: femopt.image_misfit(u, RAMP, noise=1.0),
        lambda m, **_: forms.l2_penalty(m),
        {"m": fd.Function(SPACE), "<shift>": 1.0},
    )
    ball = picture(lambda *x: np.linalg.norm(x, axis=0) < 6, (16, 16, 16))
    items = problem.solve(), problem.posterior(), femopt.register(*images(2, 32)), RAMP, ball
    for item in (*items, femopt.make_mesh(labels=ball, regions={"<shift>": 1})):
        assert len(repr(item)) < 160
        assert item.plot().axes
        assert item.plot()._repr_png_().startswith(b"\x89PNG")
        assert "<img" in item._repr_html_() and "<shift>" not in item._repr_html_()


def test_a_notebook_shows_progress_on_one_line():
    code = (
        "import sys; sys.modules['ipykernel'] = sys\n"
        "from femopt.runtime.progress import begin, warn\n"
        "begin('Meshing'); warn('thin'); begin('Solving')"
    )
    assert python("-c", code).stdout.split() == ["Meshing", "warning:", "thin", "Solving"]


@pytest.mark.parametrize("load", [nibabel.load, itk.ReadImage])
def test_other_libraries_images_give_the_result_of_their_files(tmp_path, load):
    for name, image in zip("fm", images(3, 16), strict=True):
        femopt.write_image(image, tmp_path / f"{name}.nii")
    paths = [str(tmp_path / f"{name}.nii") for name in "fm"]
    options = femopt.RegistrationOptions(affine_only=True)
    direct, loaded = (femopt.register(*given, options) for given in (paths, map(load, paths)))
    assert loaded.images["warp"].array == pytest.approx(direct.images["warp"].array, abs=1e-3)
    write_vectors(direct.images["warp"], tmp_path / "warp.nii.gz")
    moved = femopt.warp_points(load(str(tmp_path / "warp.nii.gz")), [[1.0, 2, 3]], inverse=True)
    assert moved == pytest.approx(femopt.warp_points(direct, [[1.0, 2, 3]], inverse=True), abs=1e-3)
    assert len(femopt.make_mesh(mask=load(paths[0])).cells) == len(
        femopt.make_mesh(mask=paths[0]).cells
    )


def test_the_vectors_of_itk_become_ras(tmp_path):
    write_vectors(
        RAMP.with_array(np.broadcast_to([1.0, 2.0], (20, 20, 2))), path := tmp_path / "v.nii.gz"
    )
    space = fd.VectorFunctionSpace(DOMAIN, "CG", 1)
    for source in (path, femopt.read_image(path), nibabel.load(path)):
        function = femopt.to_function(source, space)
        assert function.dat.data_ro[0].tolist() == [1, 2]
        assert femopt.image_misfit(function, source) == pytest.approx(0, abs=1e-9)


def test_a_complex_image_has_two_real_parts(tmp_path):
    femopt.write_image(RAMP.with_array(RAMP.array * (1 + 3j)), path := tmp_path / "wave.nii.gz")
    assert femopt.read_image(path).array == pytest.approx(RAMP.array * (1 + 3j))
    function = femopt.to_function(path, fd.VectorFunctionSpace(DOMAIN, "CG", 1))
    assert function.dat.data_ro[:, 1] == pytest.approx(3 * function.dat.data_ro[:, 0])
    assert femopt.image_misfit(function, path) == pytest.approx(0, abs=1e-6)
    with pytest.raises(InputError, match="not real numbers"):
        femopt.register(path, path)


@pytest.mark.parametrize("distance", ["l2", "ncc"])
def test_missing_voxels_count_as_masked_ones(distance):
    function, known = femopt.to_function(RAMP.with_array(RAMP.array**2), SPACE), RAMP.array < 3
    holes, mask = RAMP.with_array(np.where(known, RAMP.array, np.nan)), RAMP.with_array(known)
    masked = femopt.image_misfit(function, RAMP, mask=mask, distance=distance)
    assert femopt.image_misfit(function, holes, distance=distance) == pytest.approx(masked)


@pytest.mark.parametrize("quadrilateral", [False, True])
@pytest.mark.parametrize("degree", [0, 1])
def test_penalties_see_the_jumps_between_cells(degree, quadrilateral):
    domain = fd.SquareMesh(8, 8, 80, quadrilateral=quadrilateral)
    step = fd.Function(fd.FunctionSpace(domain, "DG", 0))
    step.interpolate(fd.conditional(fd.SpatialCoordinate(domain)[0] < 40, 3, 6))
    field = fd.Function(fd.FunctionSpace(domain, "DG", degree)).interpolate(step)
    assert fd.assemble(forms.total_variation(field, 1e-8)) == pytest.approx(3 * 80)
    distance = 10 if quadrilateral else 20 / 3
    assert fd.assemble(forms.h1_penalty(field)) == pytest.approx(9 * 80 / distance / 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: femopt.to_function(RAMP, DOMAIN), "must be a function space"),
        (lambda: femopt.to_function(RAMP, femopt.make_mesh(mask=RAMP)), "to_firedrake"),
        (lambda: femopt.to_image(fd.Function(SPACE), RAMP), r"pass its \.grid"),
        (lambda: femopt.make_mesh(mask=RAMP, options={"size": 2}), r"MeshOptions\(\*\*options\)"),
        (lambda: femopt.register(RAMP, RAMP, femopt.SolverOptions()), "be RegistrationOptions"),
        (lambda: femopt.simulate_tumor({"seed": (0, 0)}), "must be Simulation"),
        (lambda: femopt.read_image(np.ones((4, 4))), "from_array"),
        (
            lambda: femopt.to_function(
                femopt.Image(RAMP.array, RAMP.grid.shifted(np.full(2, 90))), SPACE
            ),
            "outside the mesh",
        ),
    ],
)
def test_the_wrong_kind_of_argument_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
