"""Foci that are found on the smaller mesh serve the full one."""

from unittest import mock

import numpy as np
import pytest
from support import picture

from femopt import Inversion, invert_tumor
from femopt.tumor import calibration


def test_the_fit_is_that_of_a_search_on_the_full_mesh(slice_maps, caplog):
    def labels(x, y):
        radius = np.minimum(np.hypot(x + 28, y + 14), 1.3 * np.hypot(x + 26, y - 14))
        return np.select([radius < 7, radius < 14], [1, 2])

    scan, options = picture(labels, (160, 160)), Inversion(core=1, edema=2, samples=0, foci=2)
    usual = invert_tumor(options, segmentation=scan, **slice_maps).summary
    with mock.patch.object(calibration, "_MOST_SEARCH_CELLS", 0), caplog.at_level("INFO", "femopt"):
        caplog.clear()
        found = invert_tumor(options, segmentation=scan, **slice_maps).summary
    assert caplog.text.count("Mesh: ") == 2
    assert found["resolution"] == usual["resolution"]
    for name in ("dice_whole", "dice_core"):
        assert found["quality"][name] > usual["quality"][name] - 0.01
    foci = [np.sort(summary["parameters"]["foci"], axis=0) for summary in (found, usual)]
    assert foci[0] == pytest.approx(foci[1], abs=1)
