"""Masks, initial transforms, further terms, and the affine stage alone."""

import numpy as np
import pytest
import SimpleITK as itk
from registration_cases import images, known_pair, map_error, speckle, turned_and_bent
from support import femopt, picture, succeed, summary

from femopt import (
    Image,
    InputError,
    RegistrationOptions,
    SolverOptions,
    load,
    register,
    save,
    warp_image,
    write_image,
)
from femopt.imaging.image import transform
from femopt.io.transforms.files import read_transform
from femopt.io.transforms.fsl import Ends
from femopt.registration.preprocessing.scaling import label_codes

BACKENDS = ["fem", "spectral"]
PAIR = known_pair(turned_and_bent)
POINTS = PAIR[0].grid.points()
TURN = np.array([[np.cos(0.3), -np.sin(0.3), 5], [np.sin(0.3), np.cos(0.3), -7], [0, 0, 1]])
SHEAR = TURN @ [[1.1, 0.08, 0], [0, 0.93, 0], [0, 0, 1]]
UNMOVED = SolverOptions(max_iterations=0)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("side", [0, 1], ids=["fixed", "moving"])
def test_a_masked_lesion_pulls_in_no_stage(backend, side):
    lesion = np.linalg.norm(POINTS - (12, -8), axis=-1) < 13
    mask = {["fixed_mask", "moving_mask"][side]: PAIR[0].with_array(~lesion)}

    def run(content, **masks):
        pair = list(PAIR)
        pair[side] = pair[side].with_array(np.where(lesion, content, pair[side].array))
        return register(*pair, RegistrationOptions(backend=backend), **masks)

    # It shows the tissue of 5 mm away, which is the strongest pull.
    displaced = np.roll(PAIR[side].array, 3, axis=0)
    masked, bright = run(displaced, **mask), run(50.0, **mask)
    assert np.array_equal(masked.images["warp"].array, bright.images["warp"].array)
    assert map_error(masked, turned_and_bent) < 0.3
    assert map_error(run(displaced), turned_and_bent) > 2 * map_error(masked, turned_and_bent)


@pytest.mark.parametrize(("kind", "truth"), [("rigid", TURN), ("affine", SHEAR)])
def test_the_affine_stage_alone_writes_a_transform_for_itk(tmp_path, kind, truth):
    paths = [tmp_path / "fixed.nii", tmp_path / "moving.nii"]
    for image, path in zip(known_pair(lambda x: transform(truth, x)), paths, strict=True):
        write_image(image, path)
    said = succeed("register", *paths, "--affine-only", "--affine-kind", kind, "-o", tmp_path / "r")
    assert said.stdout.startswith("Verdict: good")
    result = load(tmp_path / "r")
    assert map_error(result, lambda x: transform(truth, x)) < 0.1
    fixed, moving = map(itk.ReadImage, paths)
    by_itk = itk.Resample(moving, fixed, itk.ReadTransform(tmp_path / "r" / "affine.tfm"))
    assert np.abs(itk.GetArrayFromImage(by_itk).T - result.images["warped"].array).max() < 1e-3


def test_a_rigid_stage_does_not_stretch():
    options = RegistrationOptions(affine_only=True, affine_kind="rigid")
    result = register(*known_pair(lambda x: transform(SHEAR, x)), options)
    linear = np.array(result.summary["parameters"]["affine"])[:2, :2]
    assert linear.T @ linear == pytest.approx(np.eye(2), abs=1e-9)


@pytest.mark.parametrize("layout", ["coronal", "volume"])
def test_a_transform_in_space_is_read_back(tmp_path, layout):
    pair = images(3, 24)
    if layout == "coronal":
        affine = np.array([[1.5, 0, 0, -70], [0, 1, 0, 7], [0, 0, 1.5, -70], [0, 0, 0, 1]])
        pair = [Image.from_array(image.array[:, None], affine) for image in PAIR]
    paths = [tmp_path / "fixed.nii", tmp_path / "moving.nii"]
    for image, path in zip(pair, paths, strict=True):
        write_image(image, path)
    result = register(*paths, RegistrationOptions(affine_only=True))
    save(result, tmp_path)
    warped, (fixed, moving) = result.images["warped"].array, map(itk.ReadImage, paths)
    by_itk = itk.Resample(moving, fixed, itk.ReadTransform(tmp_path / "affine.tfm"))
    assert np.abs(itk.GetArrayFromImage(by_itk).T.squeeze() - warped).max() < 1e-3
    again = warp_image(tmp_path / "affine.tfm", paths[1], reference=paths[0])
    assert np.abs(again.array - warped).max() < 1e-3


@pytest.mark.parametrize("suffix", [".mat", ".tfm", ".txt", ".h5"])
def test_itks_affines_are_read_with_their_center(tmp_path, suffix):
    stored = itk.Euler3DTransform((10, -20, 30), 0.1, -0.2, 0.3, (4, 5, -6))
    itk.WriteTransform(stored, tmp_path / f"a{suffix}")
    found = transform(*read_transform(tmp_path / f"a{suffix}", Ends()), np.array([1.0, 2, 3]))
    assert found * (-1, -1, 1) == pytest.approx(stored.TransformPoint((-1, -2, 3)))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("earlier")
    write_image(PAIR[0], path / "fixed.nii")
    write_image(PAIR[1], path / "moving.nii")
    save(register(*PAIR, RegistrationOptions(quality="fast", beta=3)), path / "rough")
    save(register(*PAIR, RegistrationOptions(affine_only=True)), path / "affine")
    return path


@pytest.mark.parametrize("name", ["rough", "rough/warp.nii.gz", "affine", "affine/affine.tfm"])
def test_a_run_goes_on_from_an_initial_transform(folder, name):
    earlier = load(folder / name.split("/")[0])
    still = RegistrationOptions(affine=False, search=False)
    kept = register(*PAIR, still, UNMOVED, initial=folder / name)
    assert kept.images["warp"].array == pytest.approx(earlier.images["warp"].array, abs=1e-3)
    result = register(*PAIR, still, initial=folder / name)
    assert map_error(result, turned_and_bent) < min(0.2, map_error(earlier, turned_and_bent))
    assert result.summary["quality"]["inverse_error_voxels"] < 0.03
    assert result.summary["verdict"] == "good"


def swirl(points):
    """Within a plain disk, nothing in the images tells of it."""
    angle = 0.35 * np.exp(-np.square(points).sum(axis=-1, keepdims=True) / 45**2)
    return points * np.cos(angle) + points[..., ::-1] * np.sin(angle) * (-1, 1)


def disk(x, y):
    return np.clip(52 - np.hypot(x, y), 0, 3)


def tiles(x, y):
    return (np.hypot(x, y) < 48) * (1 + (x + 60) // 24 + 5 * ((y + 60) // 24))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("term", ["landmarks", "labels", "channels"])
def test_a_further_term_shows_what_the_images_do_not(backend, term):
    marks = POINTS[::8, ::8][np.linalg.norm(POINTS[::8, ::8], axis=-1) < 48] + 0.4
    further = {
        "landmarks": (marks, swirl(marks)),
        "labels": known_pair(swirl, tiles),
        "channels": [known_pair(swirl, lambda x, y: disk(x, y) * speckle(0, 3)(x, y))],
    }
    pair, options = known_pair(swirl, disk), RegistrationOptions(backend=backend, affine=False)
    result = register(*pair, options, **{term: further[term]})
    assert map_error(register(*pair, options), swirl) > 4
    assert map_error(result, swirl) < 0.8
    assert result.summary["quality"]["folded_voxels"] == 0
    assert result.summary["quality"].get("landmark_error_mm", 0) < 0.3


def test_channels_may_share_a_file():
    parts = known_pair(swirl, disk), known_pair(swirl, lambda x, y: disk(x, y) * speckle(0)(x, y))
    stacked = [a.with_array(np.stack([a.array, b.array], -1)) for a, b in zip(*parts, strict=True)]
    together, apart = register(*stacked), register(*parts[0], channels=[parts[1]])
    assert together.images["warp"].array == pytest.approx(apart.images["warp"].array, abs=1e-4)
    assert together.images["warped"].array.shape == (96, 96, 2)


@pytest.mark.parametrize("count", [1, 8, 9, 70, 200])
def test_every_label_has_its_own_code(count):
    assert len(np.unique(label_codes(count), axis=0)) == count + 1


def test_every_further_input_has_a_flag(folder, tmp_path):
    for name, image in zip("ab", known_pair(turned_and_bent, tiles), strict=True):
        write_image(image, tmp_path / f"{name}.nii")
    marks = np.array([[10.0, 5], [20, -20], [-15, 0]])
    np.savetxt(tmp_path / "a.csv", marks, delimiter=",")
    np.savetxt(tmp_path / "b.csv", turned_and_bent(marks), delimiter=",")
    pair = folder / "fixed.nii", folder / "moving.nii"
    words = "--labels a.nii b.nii --landmarks a.csv b.csv --fixed-mask a.nii --moving-mask b.nii"
    more = "--channel", *pair, "--initial", folder / "affine"
    succeed("register", *pair, *words.split(), *more, "-o", "out", ranks=2, cwd=tmp_path)
    assert map_error(load(tmp_path / "out"), turned_and_bent) < 0.4
    assert summary(tmp_path / "out")["inputs"]["landmarks"] == ["a.csv", "b.csv"]


def test_a_doubt_leads_the_last_lines_and_the_report(folder, tmp_path):
    write_image(picture(speckle(7), (96, 96), 1.5), tmp_path / "other.nii")
    said = succeed("register", folder / "fixed.nii", "other.nii", "-o", "out", cwd=tmp_path)
    doubt = summary(tmp_path / "out")["doubts"][0]
    assert said.stdout.splitlines()[:2] == ["Verdict: doubtful", f"  {doubt}"]
    report = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert (
        report.index("Verdict: doubtful") < report.index('class="warning"') < report.index("<h2>")
    )


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--fixed-mask empty.nii", "empty.nii: the mask is empty"),
        ("--moving-mask empty.nii", "empty.nii: the mask is empty"),
        ("--landmarks two.csv one.csv", "has 2 landmarks but one.csv has 1"),
        ("--initial space.tfm", "is a 3D transform, but the images are 2D"),
    ],
)
def test_bad_input_gets_one_line(folder, tmp_path, words, cause):
    write_image(PAIR[0].with_array(0 * PAIR[0].array), tmp_path / "empty.nii")
    (tmp_path / "one.csv").write_text("x,y\n1,2\n")
    (tmp_path / "two.csv").write_text("x,y\n1,2\n3,4\n")
    itk.WriteTransform(itk.AffineTransform(3), tmp_path / "space.tfm")
    pair = folder / "fixed.nii", folder / "moving.nii"
    process = femopt("register", *pair, *words.split(), "-o", "out", cwd=tmp_path)
    assert (process.returncode, len(process.stderr.splitlines())) == (2, 1)
    assert cause in process.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("further", "cause"),
    [
        ({"initial": np.diag([-1.0, 1, 1])}, "mirrors"),
        ({"initial": images(3, 8)[0].with_array(np.zeros((8, 8, 8, 3)))}, "is a 3D warp"),
        ({"landmarks": ([[0, 0]], [[900, 0]])}, "landmark 1 lies outside"),
        ({"labels": [PAIR[0].with_array(np.full((96, 96), n)) for n in (1, 2)]}, "no label in"),
        ({"channels": [PAIR[0]]}, "must be a pair"),
        (
            {"fixed_mask": Image.from_array(np.ones((4, 4)), np.eye(3) + 500 * np.eye(3, k=2))},
            "outside",
        ),
    ],
)
def test_other_bad_input_is_named(further, cause):
    with pytest.raises(InputError, match=cause):
        register(*PAIR, **further)
