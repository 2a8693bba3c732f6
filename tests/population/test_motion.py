"""Known motion is found and taken out of a series."""

from dataclasses import replace

import numpy as np
import pytest
from population_cases import bend, seen_through
from registration_cases import texture
from scipy.spatial.transform import Rotation
from support import picture, succeed

import femopt
from femopt import InputError, MotionOptions, correct_motion, write_image

SHIFTS = np.array([[0, 0, 0], [1.5, -2, 0.7], [-3, 1, 2]])
DEGREES = np.array([[0, 0, 0], [2, 0, -3], [0, 5, 1]])


def series(frames):
    return replace(frames[0], array=np.stack([f.array for f in frames], axis=-1), interval=2.5)


def moved(shift, degrees):
    rotation = Rotation.from_rotvec(degrees, degrees=True).as_matrix()
    return picture(
        lambda *x: texture(*np.moveaxis((np.stack(x, -1) - shift) @ rotation, -1, 0)),
        (32,) * 3,
        2.5,
    )


def test_rigid_motion_on_two_ranks(tmp_path):
    frames = [*map(moved, SHIFTS, DEGREES)]
    write_image(series(frames), tmp_path / "bold.nii")
    succeed("motion", "bold.nii", "--reference-frame", 0, "-o", "out", ranks=2, cwd=tmp_path)
    result = femopt.load(tmp_path / "out")
    for unit, truth, tolerance in (("mm", SHIFTS, 0.1), ("degrees", DEGREES, 0.2)):
        found = [[row[f"{axis}_{unit}"] for axis in "xyz"] for row in result.tables["motion"]]
        assert np.array(found) == pytest.approx(truth, abs=tolerance)
    corrected = result.images["corrected"]
    assert corrected.interval == 2.5 and result.summary["quality"]["relative_variation"] < 0.05
    again = femopt.warp_image(tmp_path / "out/affine_2.tfm", frames[2], reference=frames[0])
    assert np.abs(again.array - corrected.array[..., 2]).mean() < 0.01


def test_deformable_motion_with_a_blank_frame():
    frames = [seen_through(truth) for truth in (bend(0, 2), lambda p: p, bend(1, 2))]
    frames.append(frames[0].with_array(0 * frames[0].array))
    result = correct_motion(series(frames), MotionOptions(motion="deformable", reference_frame=1))
    points = frames[0].grid.points()
    misses = np.linalg.norm(bend(1, 2)(points + result.images["warp_2"].array) - points, axis=-1)
    assert misses[np.linalg.norm(points, axis=-1) < 38].mean() < 0.4
    assert (
        "frame 3" in result.summary["doubts"][0]
        and not result.images["corrected"].array[..., 3].any()
    )


def test_the_default_reference_is_a_typical_frame():
    frames = [seen_through(lambda p, shift=shift: p + shift) for shift in (9, 0.3, 0, -0.3, -9)]
    assert correct_motion(series(frames)).summary["parameters"]["reference_frame"] == 2
    with pytest.raises(InputError, match="needs frames"):
        correct_motion(frames[0])
