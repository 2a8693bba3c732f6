"""Changes of volume and overlaps, against exact values."""

import numpy as np
import pytest
from support import picture, rates, restored, succeed

import femopt
from femopt import Image, InputError, Result, compare_labels, measure_morphometry, write_image

SCALES = np.array([1.2, 0.9, 1.1])


def registration(count):
    """x ↦ diag(SCALES) (x + 2 sin(x/10)), along the first axis only."""
    blank = picture(lambda x, y, z: x, (count, 6, 6), (60 / count, 2, 3))
    points = blank.grid.points()
    landed = SCALES * (points + [2, 0, 0] * np.sin(points / 10))
    summary = {"command": "register", "inputs": {}, "parameters": {"affine": np.diag([*SCALES, 1])}}
    return Result(summary, {"warp": blank.with_array(landed - points)}), blank


def test_the_log_jacobian_leaves_the_affine_out_and_converges():
    errors = []
    for count in (15, 30, 60):
        result, x = registration(count)
        found = measure_morphometry(result).images["log_jacobian"].array
        errors.append(
            np.abs(found - np.log(1 + 0.2 * np.cos(x.array / 10)))[abs(x.array) < 20].max()
        )
    assert rates(errors).min() > 1.8 and errors[-1] < 1e-3


def test_a_regions_volume_in_the_moving_image():
    result, x = registration(60)
    (row,) = measure_morphometry(result, labels=x.with_array(5 * (abs(x.array) < 10))).tables[
        "regions"
    ]
    assert (row["label"], row["fixed_volume"]) == (5, pytest.approx(20 * 12 * 18 / 1000))
    assert row["moving_volume"] == pytest.approx(SCALES.prod() * (20 + 4 * np.sin(1)) * 0.216, 1e-3)


def boxes(shift):
    def labels(x, y, z):
        return 3 * (np.maximum(np.maximum(abs(x - shift), abs(y)), abs(z)) < 12) + 9 * (x < -26) * (
            shift > 0
        )

    return picture(labels, (30, 40, 20), (2, 1, 3))


def test_dice_and_distances_are_in_world_units_however_the_maps_are_stored(tmp_path):
    first, second = boxes(0), restored(boxes(4), (2, 0, 1), (True, False, True))
    result = compare_labels(first, second)
    box, lone = result.tables["overlap"]
    assert box["dice"] == pytest.approx(20 / 24) and box["first_volume"] == pytest.approx(
        24**3 / 1e3
    )
    assert box["hausdorff_mm"] == pytest.approx(4) and 0 < box["mean_distance_mm"] < 2
    assert (lone["label"], lone["dice"]) == (9, 0) and "only one map" in result.summary["warnings"][
        0
    ]
    for name, image in (("a.nii", first), ("b.nii", second)):
        write_image(image, tmp_path / name)
    assert "0.8333" in succeed("overlap", "a.nii", "b.nii", cwd=tmp_path).stdout
    succeed("overlap", "a.nii", "b.nii", "-o", "out", ranks=2, cwd=tmp_path)
    assert femopt.load(tmp_path / "out").summary["quality"] == result.summary["quality"]
    with pytest.raises(InputError, match="no label in common"):
        compare_labels(first, Image(2 * first.array, first.grid))
