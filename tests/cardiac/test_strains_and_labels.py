"""Labels in several frames, and what is reported of the strains."""

from dataclasses import replace

import numpy as np
import pytest
from beating import Heart, classes, short_axis
from support import succeed

from femopt import CardiacOptions, InputError, SolverOptions, load, track_heart, write_image
from femopt.cardiac.postprocessing.labeling import _enclose
from femopt.cardiac.postprocessing.measures import measure
from femopt.cardiac.postprocessing.motion import Motion
from femopt.cardiac.postprocessing.timing import Cycle, add_rates
from femopt.cardiac.preprocessing.cine import Cine
from femopt.cardiac.preprocessing.ventricle import Ventricle
from femopt.cardiac.preprocessing.views import View
from femopt.imaging.image import transform
from femopt.imaging.masks import dice

OPTIONS = CardiacOptions(0, myocardium=1, cavity=2)
BEAT = [Heart(0), Heart(0.5), Heart(1)]
CINE, LABELS = short_axis(BEAT)
AT_SYSTOLE = LABELS.with_array(classes(BEAT[2].backward(LABELS.grid.points())))
# The images show too little contraction, so only the labels can give the right one.
MISLEADING = short_axis([Heart(0), Heart(0.35), Heart(0.7)])[0]


def test_labels_at_end_systole_set_the_volumes_there_and_between(tmp_path):
    for name, image in {"cine": MISLEADING, "ed": LABELS, "es": AT_SYSTOLE}.items():
        write_image(image, tmp_path / f"{name}.nii")
    words = "cardiac cine.nii --segmentation ed.nii --frame 0 --segmentation es.nii --frame 2"
    succeed(*words.split(), "--myocardium", 1, "--cavity", 2, "-o", "out", ranks=2, cwd=tmp_path)
    two, one = load(tmp_path / "out"), track_heart(MISLEADING, [LABELS, AT_SYSTOLE], OPTIONS)
    assert one.summary["parameters"]["segmented_frames"] == [0, 2]
    for label in (1, 2):
        assert dice(two.images["labels"].array[..., 2] == label, AT_SYSTOLE.array == label) > 0.95
    volumes, others = ([row["cavity"] for row in r.tables["volumes"]] for r in (one, two))
    drawn = (AT_SYSTOLE.array == 2).sum() / (LABELS.array == 2).sum()
    seen = [row["cavity"] for row in track_heart(MISLEADING, LABELS, OPTIONS).tables["volumes"]]
    progress = (seen[0] - np.array(seen)) / (seen[0] - seen[2])
    assert np.divide(volumes, volumes[0]) == pytest.approx(1 - progress * (1 - drawn), abs=0.035)
    assert volumes == pytest.approx(others, rel=1e-3)
    assert (two.summary["quality"]["inverted_cells"], two.summary["verdict"]) == (0, "good")


def test_frames_and_label_maps_must_pair_up():
    with pytest.raises(InputError, match="has 1 label maps, but frame names 2"):
        track_heart(CINE, LABELS, replace(OPTIONS, frame=(0, 2)))
    with pytest.raises(InputError, match="twice"):
        replace(OPTIONS, frame=(0, 0))


def test_the_strains_intervals_hold():
    quality = track_heart(CINE, LABELS, OPTIONS).summary["quality"]
    truth = dict(zip(("radial", "circumferential", "longitudinal"), BEAT[2].strains(), strict=True))
    for name, strain in truth.items():
        low, high = quality[f"global_{name}_strain_range"]
        assert low < strain < high < low + 0.4
    assert quality["longitudinal_prior_fraction"] < 0.5


def test_the_radial_figures_of_an_exact_motion():
    cine = Cine.read(CINE, LABELS, OPTIONS)
    ventricle = Ventricle.from_masks(cine.muscle, cine.cavity, 5)
    points = transform(cine.to_world, ventricle.mesh.points)
    motion = Motion(ventricle, np.stack([heart.forward(points) - points for heart in BEAT]))
    quality = measure(motion, np.ones(motion.displacements.shape[:2]), cine)[1]
    wall = np.random.default_rng(0).uniform((-35, -35, 0), (35, 35, 80), (100_000, 3))
    wall = wall[classes(wall) == 1]
    radii = [np.linalg.norm(x[:, :2], axis=1) for x in (wall, BEAT[2].forward(wall))]
    assert quality["in_plane_radial_strain"] == pytest.approx(
        np.divide(*radii).mean() - 1, abs=0.02
    )
    area = np.prod(np.add(BEAT[2].strains()[1:], 1))
    assert quality["wall_thickening"] == pytest.approx(1 / area - 1, abs=0.04)


def test_a_tube_leaves_the_shortening_to_the_prior_and_says_so():
    cine, labels = (i.with_array(i.array[:, :, [8] * 13]) for i in short_axis(BEAT[::2]))
    # An outer wall would tell the shortening too, since the muscle keeps its volume.
    near = np.linalg.norm(labels.grid.points()[..., :2], axis=-1) < 26
    cine = cine.with_array(np.where(near[..., None] & (cine.array > 0.75), 1.0, 0.2))
    summary = track_heart(cine, labels, replace(OPTIONS, size=10)).summary
    assert summary["quality"]["longitudinal_prior_fraction"] > 0.5
    assert any("from its prior" in warning for warning in summary["warnings"])


def test_rates_and_the_time_to_peak_count_from_end_diastole():
    times = 20.0 * np.arange(40)
    lengths = 1 - 0.2 * np.sin(np.pi * (times - 100) / 800) ** 2
    rows = [
        {"circumferential": 0, "circumferential_engineering": x / lengths[0] - 1} for x in lengths
    ]
    peak = 0.2 * np.pi / 0.8
    assert add_rates(Cycle(40, times, 5), rows) == {
        "systolic_circumferential_rate_per_s": pytest.approx(-peak, rel=0.01),
        "diastolic_circumferential_rate_per_s": pytest.approx(peak, rel=0.01),
        "circumferential_time_to_peak_ms": 400,
    }


def test_one_frame_at_its_limit_is_no_convergence():
    # The last frame that is solved has not moved, and so converges at once.
    cine = CINE.with_array(CINE.array[..., [0, 2, 0]])
    summary = track_heart(cine, LABELS, OPTIONS, SolverOptions(max_iterations=1)).summary
    assert not summary["convergence"]["converged"]
    assert any("of 2 solves" in warning for warning in summary["warnings"])


def test_a_papillary_muscle_at_the_wall_goes_back_to_the_cavity():
    x, y = np.indices((50, 50)) - 25
    blood = (np.hypot(x, y) < 12) & (np.hypot(x - 10, y) > 5)
    tags = 1 * (np.hypot(x, y) < 20) + blood
    _enclose(tags, 1.0 * blood, 1.0)
    assert blood.sum() + 10 < (tags == 2).sum() <= (np.hypot(x, y) < 12.5).sum()


def test_a_base_that_does_not_empty_is_doubted():
    cine = CINE.with_array(CINE.array[..., [0, 2]])
    cine.array[:, :, 8:, 1] = cine.array[:, :, 8:, 0]
    summary = track_heart(cine, LABELS, OPTIONS).summary
    assert summary["evidence"]["base_lag"] > 0.08 and summary["verdict"] == "doubtful"


def test_tissue_in_the_cavity_is_expected_to_crowd_the_blood():
    cine = Cine.read(CINE, LABELS, OPTIONS)
    clear = View.of_stack(cine)
    frames, spot = clear.frames.copy(), tuple(np.argwhere(clear.cavity).mean(axis=0).astype(int))
    frames[0, spot[0] - 3 : spot[0] + 4, spot[1] - 3 : spot[1] + 4, spot[2]] = 0
    early, late = (replace(clear, frames=frames).darkening(frame)[spot] for frame in (1, 2))
    assert clear.darkening(2)[spot] < 0.02 < early < late / 2


def test_a_vertex_pushed_through_the_wall_is_brought_back():
    cine = Cine.read(CINE, LABELS, OPTIONS)
    ventricle = Ventricle.from_masks(cine.muscle, cine.cavity, 8)
    mesh = ventricle.mesh
    displacements = np.zeros((2, *mesh.points.shape))
    corner, *face = mesh.cells[mesh.tags == 1][0]
    displacements[1, corner] = 1.5 * (mesh.points[face].mean(axis=0) - mesh.points[corner])
    tangled = Motion(ventricle, displacements)
    repaired = tangled.untangled()
    assert tangled.inverted_cells() > repaired.inverted_cells() == 0
    assert not repaired.displacements[0].any()
    plain, gained = (repaired.volumes(gains)[1]["cavity"] for gains in (0.0, np.array([0, 2e3])))
    assert plain == pytest.approx(repaired.volumes()[0]["cavity"], rel=0.01)
    assert gained == pytest.approx(plain + 2)
