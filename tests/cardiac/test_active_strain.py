"""The default model, on a ventricle that ejects 65%, shortens and twists."""

from dataclasses import replace

import numpy as np
import pytest
from beating import Heart, classes, long_axis, short_axis
from scipy.spatial import Delaunay
from support import assert_right_derivatives, on_ranks, rates, succeed

from femopt import CardiacOptions, InputError, Mesh, load, save, track_heart, warp_points
from femopt import write_image as write
from femopt.cardiac.initialization.contraction import COUNT, Shapes
from femopt.cardiac.model.active_strain import FrameProblem
from femopt.cardiac.model.energy import ActiveHeart
from femopt.cardiac.model.misfit import view_misfit
from femopt.cardiac.preprocessing.cine import Cine
from femopt.cardiac.preprocessing.ventricle import Ventricle
from femopt.cardiac.preprocessing.views import ACROSS, View, long_axis_views
from femopt.fem.transfer import VoxelSampler
from femopt.imaging.masks import dice
from femopt.io.points.point_lists import read_points
from femopt.optimize.checks import DerivativeCheck, check_derivatives

OPTIONS = CardiacOptions(0, myocardium=1, cavity=2, right_ventricle=3)
BEAT = [Heart(0), Heart(1)]
CINE, LABELS = short_axis(BEAT)
DIRECTIONS = ("radial", "circumferential", "longitudinal")
MARKS = np.array([[29.0, 0, 70], [0, -27, 50], [-14, 14, 24]])


@pytest.fixture(scope="module")
def result():
    return track_heart(CINE, LABELS, OPTIONS)


def strains(result):
    return [result.summary["quality"][f"global_{name}_strain"] for name in DIRECTIONS]


def test_volumes_and_strains_come_back(result):
    quality = result.summary["quality"]
    assert strains(result) == pytest.approx(BEAT[1].strains(), abs=0.03)
    assert quality["ejection_fraction"] == pytest.approx(0.65, abs=0.03)
    assert quality["stroke_volume"] == pytest.approx(0.65 * 2 / 3 * np.pi * 25**2 * 0.071, rel=0.06)
    assert quality["mass_grams"] == pytest.approx(
        1.05 * (LABELS.array == 1).sum() * 0.018, rel=0.06
    )
    # From the middle of the basal third to that of the apical one.
    assert quality["twist_degrees"] == pytest.approx(5.8, abs=2)
    assert (quality["inverted_cells"], result.summary["verdict"]) == (0, "good")


def test_both_ventricles_are_labeled_in_every_frame(result):
    truth = classes(BEAT[1].backward(LABELS.grid.points()))
    for label in (1, 2, 3):
        assert dice(result.images["labels"].array[..., 0] == label, LABELS.array == label) > 0.93
        assert dice(result.images["labels"].array[..., 1] == label, truth == label) > 0.88
    fine = np.moveaxis(np.indices((130, 110, 90)), 0, -1)
    sizes = [(classes(heart.backward(fine - (75, 54, 4.5))) == 3).sum() for heart in BEAT]
    ejected = result.summary["quality"]["right_ejection_fraction"]
    assert ejected == pytest.approx(1 - sizes[1] / sizes[0], abs=0.05)


def test_a_weak_region_lands_in_its_segment():
    # The anterior wall faces -y and the lateral one +x.
    hearts = [Heart(0), Heart(1, weak=np.radians(30))]
    rows = track_heart(*short_axis(hearts), OPTIONS).tables["segments"]
    assert [row["segment"] for row in rows] == 2 * list(range(1, 18))
    weakest = max(rows[17:33], key=lambda row: row["circumferential_engineering"])
    assert (weakest["segment"], weakest["name"]) == (11, "mid inferolateral")


def test_without_its_label_the_septum_is_found_in_the_image(result):
    alone = track_heart(CINE, LABELS, replace(OPTIONS, right_ventricle=()))
    assert alone.summary["quality"]["septum_found_from"] == "the image"
    assert set(np.unique(alone.images["labels"].array)) == {0, 1, 2}
    assert strains(alone) == pytest.approx(strains(result), abs=0.03)


def test_a_long_axis_view_corrects_a_descent_that_sparse_slices_misjudge():
    class Rigid(Heart):
        def __init__(self, phase):
            super().__init__(phase)
            self.length = 1 - 0.03 * phase

    hearts = [Rigid(0), Rigid(1)]
    # The slices are 16 mm apart and end at the base, and the view has more frames.
    cine, labels = (
        image.crop([slice(None), slice(None), slice(0, 11, 2)]) for image in short_axis(hearts)
    )
    view = long_axis([Rigid(phase) for phase in (0, 0.5, 1, 0.5)])
    results = [track_heart(cine, labels, OPTIONS, long_axis=given) for given in (None, [view])]
    descents = [(warp_points(r, MARKS, frame=1) - hearts[1].forward(MARKS))[:, 2] for r in results]
    assert results[1].summary["parameters"]["long_axis_views"] == 1
    assert np.abs(descents[1]).mean() < 0.7 * np.abs(descents[0]).mean()
    with pytest.raises(InputError, match="no plane of it runs along"):
        track_heart(cine, labels, OPTIONS, long_axis=cine)


def test_slices_of_other_breath_holds_change_nothing(result):
    def breathed(image):
        array = image.array.copy()
        array[:, :, 5] = np.roll(array[:, :, 5], (4, -3), (0, 1))
        array[:, :, 8] = np.roll(array[:, :, 8], -4, 1)
        return image.with_array(array)

    shifted = track_heart(breathed(CINE), breathed(LABELS), OPTIONS)
    assert shifted.summary["parameters"]["realigned_slices"] == 2
    # These begin in the first shifted slice and end in the one below it.
    marks, shift = np.array([[26.0, 0, 36], [0, -26, 36]]), np.array([6, -4.5, 0])
    expected = warp_points(result, marks, frame=1)
    assert warp_points(shifted, marks + shift, frame=1) == pytest.approx(expected, abs=0.2)
    assert strains(shifted) == pytest.approx(strains(result), abs=0.005)
    assert (
        np.mean(shifted.images["labels"].array == breathed(result.images["labels"]).array) > 0.998
    )


def test_a_right_ventricle_on_one_slice_is_kept():
    labels = LABELS.with_array(LABELS.array * ((LABELS.array != 3) | (np.arange(13) == 7)))
    tracked = track_heart(CINE, labels, OPTIONS).images["labels"].array
    assert dice(tracked[..., 0] == 3, labels.array == 3) > 0.9


def test_end_systole_may_be_the_segmented_frame():
    labels = LABELS.with_array(classes(BEAT[1].backward(LABELS.grid.points())))
    quality = track_heart(CINE, labels, replace(OPTIONS, frame=1)).summary["quality"]
    assert quality["end_diastole"] == 0
    assert quality["ejection_fraction"] == pytest.approx(0.65, abs=0.04)


def test_labels_of_another_frame_are_doubted():
    summary = track_heart(CINE, LABELS, replace(OPTIONS, frame=1)).summary
    assert summary["verdict"] == "doubtful"
    assert "fit frame 0 much better" in summary["doubts"][0]


@pytest.mark.slow
def test_a_model_that_falls_behind_is_doubted():
    summary = track_heart(
        CINE, LABELS, CardiacOptions(0, 1, 2, law="linear", size=9, beta=1)
    ).summary
    assert summary["quality"]["ejection_fraction"] < 0.5
    assert "too low" in summary["doubts"][0]


def test_points_move_to_any_frame_and_back(result, tmp_path):
    save(result, tmp_path / "heart")
    np.savetxt(tmp_path / "marks.csv", MARKS, delimiter=",")
    succeed("apply", "heart", "marks.csv", "--frame", 1, "-o", "moved.csv", cwd=tmp_path)
    moved = read_points(tmp_path / "moved.csv", 3).points
    assert np.linalg.norm(moved - BEAT[1].forward(MARKS), axis=1).max() < 2
    assert warp_points(result, moved, frame=1, inverse=True) == pytest.approx(MARKS, abs=1e-3)
    with pytest.raises(InputError, match="needs frame, from 0 to 1"):
        warp_points(result, MARKS, frame=2)
    assert "data:image/gif" in (tmp_path / "heart" / "report.html").read_text(encoding="utf-8")


def test_one_and_two_ranks_agree(tmp_path):
    files = {"cine.nii": CINE, "labels.nii": LABELS, "long.nii": long_axis(BEAT)}
    for name, image in files.items():
        write(image, tmp_path / name)
    words = "--frame 0 --myocardium 1 --cavity 2 --right-ventricle 3 --long-axis long.nii -o out"
    succeed(
        "cardiac", "cine.nii", "--segmentation", "labels.nii", *words.split(), ranks=2, cwd=tmp_path
    )
    cine, labels, view = (tmp_path / name for name in files)
    one, two = track_heart(cine, labels, OPTIONS, long_axis=view), load(tmp_path / "out")
    moves = [run.series["heart"].fields["displacement"] for run in (one, two)]
    assert np.abs(moves[0] - moves[1]).max() < 1e-3
    assert two.summary["quality"]["right_ejection_fraction"] == pytest.approx(
        one.summary["quality"]["right_ejection_fraction"], abs=1e-5
    )


def derivative_check():
    cine = Cine.read(CINE, LABELS, OPTIONS)
    mesh = Ventricle.from_masks(cine.muscle, cine.cavity, 12, cine.right, 8).mesh
    heart, views = ActiveHeart(mesh), [View.of_stack(cine), *long_axis_views(cine, long_axis(BEAT))]
    points = mesh.points[heart.vertices]
    natural = Shapes.at(cine, points).displacement(np.full(COUNT, -0.1))
    heart.contract(natural)
    samplers = [VoxelSampler(heart.scalars, view.grid, view.observed) for view in views]
    misfits = [
        view_misfit(v, s.voxels, 1, 1.0, ACROSS) for v, s in zip(views, samplers, strict=True)
    ]
    # The blood's misfit has a jump in its curvature at zero, which a third-order test would see.
    for warped in misfits:
        warped.misfit.blood[:] = False
    objective = FrameProblem(heart, [*zip(samplers, misfits, strict=True)], 0.1).objective
    offset, direction, other = (np.sin(points[:, ::-1] / n + n).ravel() for n in (9, 13, 17))
    return vars(check_derivatives(objective, natural.ravel() + offset, direction, other, 0.02))


def test_taylor_rates():
    assert_right_derivatives(DerivativeCheck(**derivative_check()))


def test_taylor_rates_on_two_ranks():
    assert_right_derivatives(DerivativeCheck(**on_ranks(2, derivative_check)))


def test_the_stored_energy_converges_to_its_integral():
    """A shear u = (a sin y, 0) keeps volume, and has 2|E|² = s² + s⁴/2 with s = a cos y."""
    a, errors = 0.4, []
    y = (np.arange(10_000) + 0.5) * 2 / 10_000
    s = a * np.cos(y)
    exact = 2 * np.mean(s**2 + s**4 / 2 + 0.2 / 60**2 * (a * np.sin(y)) ** 2)
    for count in (5, 9, 17):
        points = np.stack(np.meshgrid(*[np.linspace(0, 2, count)] * 2), axis=-1).reshape(-1, 2)
        cells = Delaunay(points).simplices
        heart = ActiveHeart(Mesh(points, cells, np.ones(len(cells), np.int32)).tidied())
        shear = a * np.sin(points[heart.vertices, 1:]) * (1, 0)
        errors.append(abs(heart.value(shear) / exact - 1))
    assert rates(errors).min() > 1.9
    assert errors[-1] < 2e-3
