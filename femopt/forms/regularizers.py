"""Penalties on a field. Second derivatives of the quadratic ones are priors and preconditioners."""

from __future__ import annotations

import ufl
from ufl import Form, Measure, avg, div, dot, grad, inner, jump, sqrt
from ufl.algorithms import extract_coefficients
from ufl.domain import extract_unique_domain

from femopt.forms.stokes import strain_rate
from femopt.forms.symbols import Field, Value, normal_of
from femopt.runtime.errors import InputError


def l2_penalty(field: Field, dx: Measure = ufl.dx) -> Form:
    """½ ∫ |m|²."""
    return inner(field, field) / 2 * dx


def h1_penalty(field: Field, dx: Measure = ufl.dx, dS: Measure | None = None) -> Form:
    """½ ∫ |∇m|². A discontinuous field adds ½ ∫ |[m]|² / h over the facets between its cells."""
    form = l2_penalty(grad(field), dx) if _varies_in_cells(field) else Form([])
    if (facets := _facets_of(field, dx, dS)) is None:
        return form
    return form + inner(jump(field), jump(field)) / (2 * _distance(field)) * facets


def divergence_penalty(velocity: Field, dx: Measure = ufl.dx) -> Form:
    """½ ∫ (∇·v)², against changes of volume."""
    return l2_penalty(div(velocity), dx)


def wall_penalty(velocity: Field, ds: Measure = ufl.ds) -> Form:
    """½ ∫ (v·n)² over the boundary, which leaves the flow along them free."""
    return l2_penalty(dot(velocity, normal_of(velocity)), ds)


def total_variation(
    field: Field, rounding: Value, dx: Measure = ufl.dx, dS: Measure | None = None
) -> Form:
    """∫ √(|∇m|² + δ²) - δ, with δ the `rounding`. It keeps edges that `h1_penalty` would blur.

    A discontinuous field adds the size of its jumps between cells, rounded alike.
    """
    size = sqrt(inner(grad(field), grad(field)) + rounding**2) - rounding
    form = size * dx if _varies_in_cells(field) else Form([])
    if (facets := _facets_of(field, dx, dS)) is None:
        return form
    least = (avg(rounding) if extract_coefficients(ufl.as_ufl(rounding)) else rounding) * _distance(
        field
    )
    return form + (sqrt(inner(jump(field), jump(field)) + least**2) - least) * facets


def _varies_in_cells(field: Field) -> bool:
    return not isinstance(grad(field), ufl.classes.Zero)


def _facets_of(field: Field, dx: Measure, dS: Measure | None) -> Measure | None:
    """The measure for a field's jumps, if it has any."""
    elements = [part.ufl_element() for part in extract_coefficients(field)]
    if all(element in ufl.H1 or element.family() == "Real" for element in elements):
        return None
    if dS is None and dx.subdomain_id() != "everywhere":
        raise InputError("a discontinuous field on a part of the mesh needs that part's dS too")
    is_extruded = getattr(extract_unique_domain(field), "extruded", False)
    return dS or (ufl.dS_h + ufl.dS_v if is_extruded else ufl.dS)


def _distance(field: Field) -> Field:
    """About how far apart the centers of the cells on both sides of a facet are."""
    domain = extract_unique_domain(field)
    if domain.ufl_cell().is_simplex:
        dim = domain.topological_dimension
        return 2 * dim / (dim + 1) * avg(ufl.CellVolume(domain)) / ufl.FacetArea(domain)
    return avg(abs(ufl.JacobianDeterminant(domain)) ** (1 / domain.topological_dimension))


def thinning(velocity: Field, threshold: Value) -> Field:
    """√(1 + 2|ε|²/δ²): by this factor the strain rate ε lowers the viscosity."""
    return sqrt(1 + 2 * inner(strain_rate(velocity), strain_rate(velocity)) / threshold**2)


def sliding_penalty(velocity: Field, threshold: Value, dx: Measure = ufl.dx) -> Form:
    """∫ δ² (√(1 + 2|ε|²/δ²) - 1), with δ the `threshold` and ε the strain rate.

    Below δ it is |ε|². Far above, it grows as |ε|, so a slip costs the same however thin it is.
    """
    return threshold**2 * (thinning(velocity, threshold) - 1) * dx
