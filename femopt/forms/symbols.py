"""The kinds of things that forms are made of."""

from __future__ import annotations

from typing import TypeAlias

import ufl
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

Field: TypeAlias = Expr
"""A UFL expression: a function, a test function, or anything built from them."""

Value: TypeAlias = Expr | float
"""A field or a plain number."""


def normal_of(field: Field) -> Field:
    """The outer normal of the mesh on which a field lives."""
    return ufl.FacetNormal(extract_unique_domain(field))


def identity_for(vector: Field) -> Field:
    return ufl.Identity(vector.ufl_shape[0])
