"""Options are checked when they are made."""

import ast
import re

import numpy as np
import pytest
from support import ROOT

from femopt import InputError, Inversion, RegistrationOptions, Simulation, TumorModel
from femopt.runtime.wording import on_command_line


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"affine": "no"}, "^affine must be True or False"),
        ({"beta": "1e-3"}, "^beta must be a number"),
        ({"beta": (1, 2)}, "^beta must be a number"),
        ({"levels": 1.5}, "^levels must be an integer"),
        ({"intervals": None}, "^intervals must be an integer"),
        ({"jacobian_bounds": [0.5, "2"]}, "^jacobian_bounds must be a number"),
        ({"beta": np.nan}, "^beta must be a finite number"),
        ({"distance": "mse"}, "^distance must be one of"),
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


@pytest.mark.parametrize(
    ("message", "in_python"),
    [
        ("raise `--time-step` or `--size`", "raise time_step or size"),
        ("try `--no-affine`, or add `--force`", "try affine=False, or add force=True"),
        ("`--law linear` lacks `--seed 1 -2.5`", "law='linear' lacks seed=(1, -2.5)"),
        ("scan --size 2.nii: is damaged", "scan --size 2.nii: is damaged"),
    ],
)
def test_a_message_names_arguments_in_python_and_flags_on_the_command_line(message, in_python):
    assert str(InputError(message)) == in_python
    earlier = on_command_line.set(True)
    assert str(InputError(message)) == message.replace("`", "")
    on_command_line.reset(earlier)


def test_no_message_of_the_library_has_an_unmarked_flag():
    for path in (ROOT / "femopt").rglob("*.py"):
        if path.parent.name in ("cli", "stack") or path.name in ("wording.py", "__init__.py"):
            continue
        nodes = list(ast.walk(ast.parse(path.read_text())))
        helps = [n.value for n in nodes if isinstance(n, ast.keyword) and n.arg == "help"]
        for node in nodes:
            if isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in helps:
                # That one is the C compiler's.
                assert not re.search(r"(^|[ (])--(?!param max-)[a-z]", node.value), path
