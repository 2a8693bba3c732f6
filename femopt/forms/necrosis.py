"""Living cells p, dead cells n and a nutrient s, as in TumorGrowthToolkit's two-species model.

∂p/∂t = ∇·(k ∇p) + ρ s p (1 - p - n) - λ p H(s)      ∂n/∂t = λ p H(s)
∂s/∂t = ∇·(kₛ ∇s) - λₛ s p                            H(s) = 1 / (1 + exp(50 (s - σ)))
"""

from __future__ import annotations

from collections.abc import Sequence

from ufl import exp

from femopt.forms.symbols import Field, Value

_STEEPNESS = 50.0


def reaction_step(
    species: Sequence[Field],
    rates: Sequence[Value],
    starvation: float,
    duration: float,
) -> tuple[Field, Field, Field]:
    """(p, n, s) after the reactions with (ρ, λₛ, λ), to second order.

    Each reaction is solved with the other species held, in a symmetric order, so nothing turns
    negative however long the step.
    """
    (living, dead, nutrient), (growth, consumption, death), half = species, rates, duration / 2
    nutrient = nutrient * exp(-consumption * half * living)
    surviving = exp(-death * half / (1 + exp(_STEEPNESS * (nutrient - starvation))))
    living, dead = surviving * living, dead + (1 - surviving) * living
    pace = growth * duration * nutrient
    exponent = pace * (1 - dead)
    # (exp(z) - 1)/z by its series, since the room 1 - n may vanish.
    mean_gain = exp(exponent / 2) * (1 + exponent * exponent / 24)
    living = exp(exponent) * living / (1 + pace * mean_gain * living)
    living, dead = surviving * living, dead + (1 - surviving) * living
    return living, dead, nutrient * exp(-consumption * half * living)
