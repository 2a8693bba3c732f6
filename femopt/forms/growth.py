"""Fisher-KPP growth of a tumor's density m: ∂m/∂t - ∇·(k ∇m) - ρ m (1 - m) = 0."""

from __future__ import annotations

import ufl
from ufl import Form, Measure, exp, grad, inner, max_value

from femopt.forms.symbols import Field, Value

_UNDERSHOOT_SCALE = 0.05


def diffusion(density: Field, test: Field, conductivity: Value, dx: Measure = ufl.dx) -> Form:
    """The term -∇·(k ∇m), with no flux through the boundary: ∫ k ∇m·∇w. k may be a tensor."""
    return inner(conductivity * grad(density), grad(test)) * dx


def logistic_growth(density: Field, test: Field, growth: Value, dx: Measure = ufl.dx) -> Form:
    """The term -ρ m (1 - m)."""
    return -growth * density * (1 - density) * test * dx


def logistic_step(density: Field, growth: Value, duration: Value) -> Field:
    """The exact solution of ∂m/∂t = ρ m (1 - m) for m ≥ 0.

    A negative density, which P2 can produce, would blow up. The cubic term, smooth enough for
    Hessians, stops its growth near -0.01 instead.
    """
    gain = exp(growth * duration)
    brake = (max_value(-density, 0) / _UNDERSHOOT_SCALE) ** 3
    return gain * density / (1 + (gain - 1) * (density + brake))


def treated_step(
    density: Field, growth: Value, capacity: Value, duration: Value, kills: tuple[Value, Value]
) -> Field:
    """A step of ∂m/∂t = ρ m (1 - m/θ) - κ(t) m, by Strang splitting.

    `kills` has the integral of the death rate κ over each half of the step.
    """
    grown = logistic_step(exp(-kills[0]) * density / capacity, growth, duration)
    return exp(-kills[1]) * capacity * grown


def survival(dose: Value, alpha: Value, alpha_over_beta: Value) -> Field:
    """The fraction exp(-α d - β d²) of cells that survive a dose: the linear-quadratic model."""
    return exp(-alpha * dose * (1 + dose / alpha_over_beta))
