"""Parameters that appear in forms."""

from __future__ import annotations

import firedrake as fd

from femopt.core.stepping.evolution import Parameter
from femopt.fem.values import Space, filled, is_number, values_of
from femopt.runtime import parallel
from femopt.runtime.arrays import Array


class Coefficient(Parameter):
    """A parameter whose value is also `function`. `variation` stands for a direction in forms."""

    def __init__(self, space: Space, recurs: bool = False) -> None:
        self.recurs = recurs
        self.space, self.function, self.variation = space, fd.Function(space), fd.Function(space)
        super().__init__(values_of(self.function), is_number(space))

    def assign(self, values: Array | float) -> None:
        super().assign(values)
        filled(self.function, self.value)

    def collect(self, assembled: Array) -> None:
        """Add to the sensitivity. Assembly has already summed a number's over the ranks."""
        if not self.replicated or parallel.is_root():
            self.sensitivity += assembled
