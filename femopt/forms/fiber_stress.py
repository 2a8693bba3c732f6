"""A ventricle's wall at finite strain, under active stress along and across its fibers.

Energies are in units of the muscle's shear modulus.
"""

from __future__ import annotations

from collections.abc import Sequence

from ufl import cofac, det, dot, grad, inner, max_value, sym, tr

from femopt.forms.elasticity import deformation
from femopt.forms.symbols import Field, Value

# Of the collagen, which bears only tension, and keeps passive muscle from ballooning.
_COLLAGEN = 10.0
_SPRING_LENGTH, _LEAST_VOLUME = 30.0, 0.02


def wall_energy(
    displacement: Field, directions: Sequence[Field], tensions: Sequence[Value], bulk: Value
) -> Field:
    """½ tr C̄ + ½ κ (J - 1)² + Σ ½ T I + ¼ a (I - 1)₊², with I = d·C̄ d for each direction d.

    C̄ = J^(-2/dim) FᵀF has no change of volume, so the tensions T do not squeeze the muscle.
    """
    gradient = deformation(displacement)
    volume, dim = det(gradient), gradient.ufl_shape[0]
    distortion = volume ** (-2 / dim) * gradient.T * gradient
    energy = (tr(distortion) - dim) / 2 + bulk * (volume - 1) ** 2 / 2
    for direction, tension in zip(directions, tensions, strict=True):
        squared = dot(direction, distortion * direction)
        energy += tension * squared / 2 + _COLLAGEN * max_value(squared - 1, 0) ** 2 / 4
    return energy


def guided_energy(displacement: Field, guide: Field) -> Field:
    """A linear solid of unit stiffness on weak springs, at rest in the shape of the `guide`."""
    gradient, away = deformation(guide), displacement - guide
    strain = sym(grad(away) * cofac(gradient).T)
    volume = max_value(det(gradient), _LEAST_VOLUME)
    return inner(strain, strain) / volume + dot(away, away) / (2 * _SPRING_LENGTH**2)
