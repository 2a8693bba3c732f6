"""A label that is asked for is in the mesh, or is named."""

import re

import numpy as np
from support import picture

from femopt import MeshOptions, make_mesh


def labels(x, y):
    shapes = np.hypot(x - 0.5, y - 0.5) < 0.1, np.hypot(x, y) < 50, np.hypot(x - 60, y) < 4
    return np.select(shapes, [9, 1, 18])


def test_a_small_label_apart_and_one_of_a_voxel_are_kept(caplog):
    options = MeshOptions(size=4, keep=(1, 9, 18))
    assert set(make_mesh(labels=picture(labels, (140, 140)), options=options).tags) == {1, 9, 18}
    assert re.search(r"the mesh has \d+% of label 9;", caplog.text)


def test_a_label_that_gets_no_cell_is_named(caplog):
    mesh = make_mesh(labels=picture(labels, (140, 140)), options=MeshOptions(size=4))
    assert set(mesh.tags) == {1}
    assert "no cell has the labels [9, 18]" in caplog.text
