"""A label that is asked for is in the mesh, or is named."""

import numpy as np
from support import picture

from femopt import MeshOptions, make_mesh


def test_a_small_label_apart_is_kept_and_a_tiny_one_named(caplog):
    def labels(x, y):
        shapes = np.hypot(x - 0.5, y - 0.5) < 0.1, np.hypot(x, y) < 50, np.hypot(x - 60, y) < 4
        return np.select(shapes, [9, 1, 18])

    options = MeshOptions(size=4, keep=(1, 9, 18))
    assert set(make_mesh(labels=picture(labels, (140, 140)), options=options).tags) == {1, 18}
    assert "no cell has the labels [9]" in caplog.text
