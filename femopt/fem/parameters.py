"""Parameters that appear in forms."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np

from femopt.runtime.arrays import Array
from femopt.fem.algebra import filled
from femopt.stepping.evolution import Parameter


class Coefficient(Parameter):
    """A parameter whose value is also `function`, and whose direction is also `variation`."""

    def __init__(self, space: Any) -> None:
        self.function, self.variation = fd.Function(space), fd.Function(space)
        super().__init__(
            np.zeros_like(self.function.dat.data_ro), space.ufl_element().family() == "Real"
        )

    def assign(self, values: Array | float) -> None:
        super().assign(values)
        filled(self.function, self.value)

    def perturb(self, direction: Array) -> None:
        super().perturb(direction)
        filled(self.variation, self.direction)
