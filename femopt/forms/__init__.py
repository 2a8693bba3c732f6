"""The physics, as pure UFL: no solver and no array.

A *term* takes a state and a test function, and an equation says that a sum of terms is zero. So a
term has the sign that it has on the left of ∂m/∂t + ... = 0. A *penalty* takes a field and is a
number once assembled. Each takes its measure last, to restrict it or to set its quadrature.
The names in `__all__` are public.
"""

from femopt.forms.elasticity import green_strain, linear_elasticity, neo_hookean
from femopt.forms.growth import diffusion, logistic_growth
from femopt.forms.regularizers import (
    divergence_penalty,
    h1_penalty,
    l2_penalty,
    sliding_penalty,
    total_variation,
    wall_penalty,
)
from femopt.forms.stokes import incompressibility, viscosity
from femopt.forms.time import rate, time_derivative
from femopt.forms.transport import advection, inflow, supg_test, upwind_flux

__all__ = [
    "advection",
    "diffusion",
    "divergence_penalty",
    "green_strain",
    "h1_penalty",
    "incompressibility",
    "inflow",
    "l2_penalty",
    "linear_elasticity",
    "logistic_growth",
    "neo_hookean",
    "rate",
    "sliding_penalty",
    "supg_test",
    "time_derivative",
    "total_variation",
    "upwind_flux",
    "viscosity",
    "wall_penalty",
]
