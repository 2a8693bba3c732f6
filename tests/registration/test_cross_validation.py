"""Where two images differ in their detail, the map gets stiffer and does not chase it."""

import numpy as np
import pytest
from registration_cases import map_error, organ, speckle
from support import on_ranks, picture

from femopt import RegistrationOptions, checkpointing, register
from femopt.results.checkpoint import active_journal, chosen_once


def truth(points):
    return points + 0.6 * np.sin(points[..., ::-1] / 25)


def sections(own_detail):
    """Neighboring sections share the coarse structure, and each has a texture of its own."""

    def section(seed, points):
        x, y = np.moveaxis(points, -1, 0)
        texture = own_detail * (speckle(seed, 1.2)(x, y) - 0.5)
        return organ(x / 1.3, y / 1.3) * (1 + texture)

    return [
        picture(lambda *x: section(1, truth(np.stack(x, -1))), (160, 160), 0.9),
        picture(lambda *x: section(2, np.stack(x, -1)), (160, 160), 0.9),
    ]


def chosen(own_detail, **options):
    result = register(*sections(own_detail), RegistrationOptions(**options))
    return result.summary["parameters"]["stiffening"], float(map_error(result, truth))


def test_unshared_detail_stiffens_the_map_on_any_ranks():
    (factor, error), (given, usual) = chosen(1.5), chosen(1.5, beta=0.049)
    assert (factor > 1, given) == (True, 1) and error < usual / 2
    assert on_ranks(2, chosen, 1.5) == [factor, pytest.approx(error, abs=0.05)]


def test_images_that_agree_keep_the_usual_stiffness():
    factor, error = chosen(0)
    assert factor == 1 and error < 0.1


def test_a_run_that_began_without_the_choice_goes_on_as_it_began(tmp_path):
    with checkpointing(tmp_path):
        assert chosen_once("new", lambda: 10, earlier=1) == 10
        active_journal().state["solves"]["0/8/1"] = {"files": []}
        assert chosen_once("newer", lambda: 10, earlier=1) == 1
