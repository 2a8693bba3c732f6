"""The stabilized schemes for a transport equation: SUPG and upwind DG."""

from __future__ import annotations

from dataclasses import dataclass

import firedrake as fd
from ufl import Form, Measure

from femopt.fem.values import Function
from femopt.forms.symbols import Field, Value
from femopt.forms.time import rate
from femopt.forms.transport import convective, supg_test, upwind_flux

FLUX_ROUNDING = 0.05


@dataclass(frozen=True, eq=False)
class Scheme:
    """SUPG or, with `facets`, upwind DG. `spacing` is that of the nodes."""

    duration: Value
    spacing: Value
    rounding: Value
    cells: Measure
    facets: Measure | None

    def tested(self, strong: Field, test: Field, velocity: Field) -> Form:
        if self.facets is None:
            test = supg_test(test, velocity, self.duration, self.spacing)
        return fd.inner(strong, test) * self.cells

    def residual(self, middle: Function, old: Field, velocity: Field, carried: str) -> Form:
        test = fd.TestFunction(middle.function_space())
        strong = rate(middle, old, self.duration) + convective(middle, velocity, carried == "mass")
        # The scalar equation, whose matrix serves all of a map's components, has no source.
        if carried == "map" and middle.ufl_shape:
            strong += velocity
        form = self.tested(strong, test, velocity)
        if self.facets is None:
            return form
        return form + upwind_flux(middle, test, velocity, self.rounding, self.facets)
