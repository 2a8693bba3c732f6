"""Fused labels beat the majority's, and their probabilities and volumes fit them."""

import numpy as np
import pytest
from population_cases import bend, dice, regions, seen_through
from support import picture, succeed

import femopt
from femopt import FusionOptions, InputError, RegistrationOptions, fuse_labels, write_image

TARGET, TRUTH = seen_through(lambda p: p), seen_through(lambda p: p, regions).array
# The first two err alike, and outvote the third.
MAPS = [bend(0, 3), bend(0, 3), lambda p: p + 0.3]
ATLASES = [(seen_through(truth), seen_through(truth, regions)) for truth in MAPS]
# Rough maps leave the votes something to mend.
ROUGH = RegistrationOptions(affine_only=True)


@pytest.fixture(scope="module")
def fused():
    return fuse_labels(TARGET, ATLASES, options=ROUGH)


def test_local_weights_beat_the_majority(fused):
    local, majority = (dice(fused.images[name].array, TRUTH) for name in ("labels", "majority"))
    assert local > max(majority + 0.03, 0.85)
    plain = fuse_labels(TARGET, ATLASES, FusionOptions(voting="majority"), ROUGH).images
    assert np.array_equal(plain["labels"].array, fused.images["majority"].array)


def test_probabilities_and_volumes_fit_the_labels(fused):
    labels, probabilities = (fused.images[name].array for name in ("labels", "probabilities"))
    assert probabilities.sum(axis=-1) == pytest.approx(1, abs=1e-5)
    assert probabilities.max(axis=-1) == pytest.approx(fused.images["confidence"].array)
    assert [row["label"] for row in fused.tables["volumes"]] == [-3, 7, 2001]
    for row in fused.tables["volumes"]:
        own = probabilities[..., row["probability_index"]]
        assert (labels[own > 0.5] == row["label"]).all()
        assert row["volume"] == pytest.approx((labels == row["label"]).sum() * 2.25**2 / 100)
        assert row["expected_volume"] == pytest.approx(own.sum() * 2.25**2 / 100, 1e-4)


def test_two_ranks_agree(fused, tmp_path):
    words = ["fuse", "target.nii", "--affine-only", "-o", "out"]
    write_image(TARGET, tmp_path / "target.nii")
    for number, atlas in enumerate(ATLASES):
        words += ["--atlas", f"{number}.nii", f"{number}-labels.nii"]
        for image, name in zip(atlas, words[-2:], strict=True):
            write_image(image, tmp_path / name)
    succeed(*words, ranks=2, cwd=tmp_path)
    images = femopt.load(tmp_path / "out").images
    assert images["probabilities"].array == pytest.approx(
        fused.images["probabilities"].array, abs=0.02
    )


def test_an_atlas_of_another_contrast_still_votes_well():
    image, labels = ATLASES[0]
    inverted = image.with_array(np.where(image.array > 0.1, 1.5 - image.array, 0))
    assert dice(fuse_labels(TARGET, [(inverted, labels)]).images["labels"].array, TRUTH) > 0.85


def test_labels_that_miss_their_atlas_are_refused():
    elsewhere = picture(lambda x, y: (x > 400).astype(int), (100, 10), 10)
    with pytest.raises(InputError, match="has no label within"):
        fuse_labels(TARGET, [(TARGET, elsewhere)])
