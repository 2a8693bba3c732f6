"""A template has the group's mean shape, whatever the order, the ranks and the interruptions."""

import numpy as np
import pytest
from population_cases import bend, seen_through
from support import femopt as command
from support import succeed

import femopt
from femopt import InputError, TemplateOptions, build_template, checkpointing, write_image
from femopt.population import template
from femopt.population.mean_shape import mean_affine

MAPS = [bend(number, 3) for number in range(3)]
SUBJECTS = [seen_through(truth) for truth in MAPS]
TWO_ROUNDS = TemplateOptions(rounds=2)


@pytest.fixture(scope="module")
def built():
    return build_template(SUBJECTS, TWO_ROUNDS)


def test_the_template_is_the_shape_that_the_subjects_were_made_from(built):
    points = built.images["template"].grid.points()
    inside = np.linalg.norm(points, axis=-1) < 40
    warps = [built.images[f"warp_{n}"].array for n in (1, 2, 3)]
    for truth, warp in zip(MAPS, warps, strict=True):
        assert np.linalg.norm(truth(points + warp) - points, axis=-1)[inside].mean() < 0.5
    assert np.linalg.norm(np.mean(warps, axis=0), axis=-1)[inside].mean() < 0.05
    there = femopt.warp_points(built.images["inverse_warp_2"], points[inside], inverse=True)
    back = femopt.warp_points(built.images["warp_2"], there, inverse=True)
    assert np.linalg.norm(back - points[inside], axis=-1).mean() < 0.1
    assert built.summary["verdict"] == "good"


def test_rotated_subjects_do_not_shrink_the_mean():
    angles = np.radians([-40, 0, 40])
    rotations = [[[np.cos(a), -np.sin(a), 0], [np.sin(a), np.cos(a), 0], [0, 0, 1]] for a in angles]
    corners = SUBJECTS[0].grid.corners()
    assert mean_affine(np.array(rotations), corners) == pytest.approx(np.eye(3), abs=1e-3)


def test_two_ranks_in_another_order_give_the_same_and_morphometry_reads_it(built, tmp_path):
    for number, subject in enumerate(SUBJECTS):
        write_image(subject, tmp_path / f"{number}.nii")
    succeed("template", "2.nii", "1.nii", "0.nii", "--rounds", 2, "-o", "t", ranks=2, cwd=tmp_path)
    assert not (tmp_path / "t/checkpoint").exists()
    points = np.random.default_rng(0).uniform(-25, 25, (200, 2))
    first, second = (
        femopt.warp_points(warp, points, inverse=True)
        for warp in (built.images["warp_1"], tmp_path / "t/warp_3.nii.gz")
    )
    assert np.linalg.norm(first - second, axis=1).mean() < 0.2
    succeed("morphometry", "t", "-o", "m", cwd=tmp_path)
    assert [*femopt.load(tmp_path / "m").images] == [f"log_jacobian_{n}" for n in (1, 2, 3)]
    refused = command("apply", "t", "0.nii", "-o", "out.nii", cwd=tmp_path)
    assert refused.returncode == 2 and "warp_1.nii.gz" in refused.stderr


def test_a_stopped_run_registers_no_subject_twice(built, tmp_path, monkeypatch):
    calls, real = [], template.register_in_slabs

    def counted(*arguments, **keywords):
        calls.append(None)
        if len(calls) == 7:
            raise KeyboardInterrupt
        return real(*arguments, **keywords)

    monkeypatch.setattr(template, "register_in_slabs", counted)
    with pytest.raises(KeyboardInterrupt), checkpointing(tmp_path):
        build_template(SUBJECTS, TWO_ROUNDS)
    with pytest.raises(InputError, match="inputs changed"), checkpointing(tmp_path, resume=True):
        build_template(SUBJECTS[::-1], TWO_ROUNDS)
    with checkpointing(tmp_path, resume=True):
        resumed = build_template(SUBJECTS, TWO_ROUNDS)
    assert len(calls) == 2 + 2 * 3 + 1
    assert resumed.images["warp_3"].array == pytest.approx(built.images["warp_3"].array, abs=1e-3)


def test_bad_groups_are_refused():
    blank = SUBJECTS[0].with_array(0 * SUBJECTS[0].array)
    for images, message in (
        ("a.nii", "a list"),
        (SUBJECTS[:1], "at least 2"),
        ([blank] * 2, "blank"),
    ):
        with pytest.raises(InputError, match=message):
            build_template(images)
