"""The midpoint rule, whose unknown is the mean of the old and the new state."""

from __future__ import annotations

import ufl
from ufl import Form, Measure, inner

from femopt.forms.symbols import Field, Value


def rate(middle: Field, old: Field, duration: Value) -> Field:
    """∂m/∂t ≈ (new - old)/Δt, where new = 2 middle - old."""
    return 2 * (middle - old) / duration


def time_derivative(
    middle: Field, old: Field, test: Field, duration: Value, dx: Measure = ufl.dx
) -> Form:
    """The term ∂m/∂t: ∫ (new - old)/Δt · w."""
    return inner(rate(middle, old, duration), test) * dx
