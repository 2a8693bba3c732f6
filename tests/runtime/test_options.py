"""Options are checked when they are made."""

import numpy as np
import pytest

from femopt import InputError, Inversion, RegistrationOptions, Simulation, TumorModel


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"affine": "no"}, "--affine must be True or False"),
        ({"beta": "1e-3"}, "--beta must be a number"),
        ({"beta": (1, 2)}, "--beta must be a number"),
        ({"levels": 1.5}, "--levels must be an integer"),
        ({"intervals": None}, "--intervals must be an integer"),
        ({"jacobian_bounds": [0.5, "2"]}, "--jacobian-bounds must be a number"),
        ({"beta": np.nan}, "--beta must be a finite number"),
        ({"distance": "mse"}, "--distance must be one of"),
    ],
)
def test_a_wrong_value_is_named(given, message):
    with pytest.raises(InputError, match=message):
        RegistrationOptions(**given)


def test_numpy_values_and_single_items_become_plain():
    assert Simulation(np.arange(3), days=np.float32(5)) == Simulation((0, 1, 2), days=5)
    inversion = Inversion(days=[np.int64(100)], core=range(1, 3), edema=4, estimate="growth")
    assert inversion == Inversion(days=(100,), core=(1, 2), edema=(4,), estimate=("growth",))
    assert type(inversion.days[0]) is int


def test_only_required_options_go_by_position():
    with pytest.raises(TypeError, match="positional"):
        TumorModel(0.25)
