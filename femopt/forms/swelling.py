"""Tissue that gains volume and strains what surrounds it (Rodriguez, Hoger and McCulloch, 1994)."""

from __future__ import annotations

from ufl import det, inv, ln, tr

from femopt.forms.elasticity import deformation
from femopt.forms.symbols import Field, Value


def swollen_stress(displacement: Field, swelling: Value, shear: Value, lame: Value) -> Field:
    """P of a neo-Hookean solid that would be free of stress at g = `swelling` times its volume.

    In d dimensions, P = g (μ g^(-2/d) F + (λ ln(det F / g) - μ) F⁻ᵀ). It grows without bound as
    det F falls to 0, so no cell of an equilibrium is inverted.
    """
    gradient = deformation(displacement)
    relaxed = shear * swelling ** (-2 / gradient.ufl_shape[0]) * gradient
    return swelling * (relaxed + (lame * ln(det(gradient) / swelling) - shear) * inv(gradient).T)


def pressure(stress: Field, displacement: Field) -> Field:
    """Minus the mean of the true normal stresses, P Fᵀ / det F."""
    gradient = deformation(displacement)
    return -tr(stress * gradient.T) / (gradient.ufl_shape[0] * det(gradient))
