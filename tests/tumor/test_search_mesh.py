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

    scan, options = picture(labels, (160, 160)), Inversion(core=1, edema=2, samples=2, foci=2)
    fits = [invert_tumor(options, segmentation=scan, **slice_maps)]
    with mock.patch.object(calibration, "_MOST_SEARCH_CELLS", 0), caplog.at_level("INFO", "femopt"):
        caplog.clear()
        fits.append(invert_tumor(options, segmentation=scan, **slice_maps))
    usual, found = (fit.summary for fit in fits)
    assert caplog.text.count("Mesh: ") == 2
    assert found["resolution"] == usual["resolution"]
    for name in ("dice_whole", "dice_core"):
        assert found["quality"][name] > usual["quality"][name] - 0.01
    foci = [np.sort(summary["parameters"]["foci"], axis=0) for summary in (found, usual)]
    assert foci[0] == pytest.approx(foci[1], abs=1)
    widths = [[row["high_95"] - row["low_5"] for row in fit.tables["intervals"]] for fit in fits]
    assert widths[1] == pytest.approx(widths[0], rel=0.15)
