"""The Cauchy loss of the local correlation."""

import numpy as np
import pytest
from scipy import ndimage

from femopt.misfits.correlation import Correlation, RobustCorrelation


def test_a_part_without_a_match_pulls_less_than_one_that_nearly_matches():
    fixed, other = ndimage.gaussian_filter(
        np.random.default_rng(0).random((2, 60, 60)), 1, axes=(1, 2)
    )
    fixed, other = 5 * fixed, 5 * other
    moving = np.vstack([0.9 * fixed[:30] + 0.1 * other[:30], other[30:]])
    plain, robust = (
        kind(fixed, np.ones(fixed.shape), [3, 3], None) for kind in (Correlation, RobustCorrelation)
    )
    assert robust.value(fixed) == pytest.approx(0, abs=1e-9)
    assert robust.value(moving) > 0 and plain.value(moving) > 0
    near, far = (
        np.linalg.norm(robust.gradient()[part]) / np.linalg.norm(plain.gradient()[part])
        for part in (slice(22), slice(38, None))
    )
    assert near > 2.5 and far < 0.8
