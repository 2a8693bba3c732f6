"""A form that is a number, as a function of nodal values."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
import pyadjoint
from firedrake.petsc import PETSc
from scipy import sparse
from ufl import Form

from femopt.fem.algebra import MatrixForm, VectorForm, from_local_rows
from femopt.fem.inspection import require_form, traced
from femopt.fem.values import Function, Space, filled, values_of
from femopt.imaging.image import transform
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError


class Energy:
    """A `Misfit` of the values of `field`. Gauss-Newton takes its full Hessian too."""

    def __init__(self, form: Form, field: Function) -> None:
        self.form, self.field, space = form, field, field.function_space()
        self.direction, slope = fd.Function(space), fd.derivative(form, field)
        self.slope = VectorForm(slope, space)
        self.curvature = VectorForm(fd.derivative(slope, field, self.direction), space)

    @staticmethod
    def of_user(penalty: Callable[[Function], Form], space: Space, facets: bool = True) -> Energy:
        """Without `facets`, the mesh lacks the overlap that integrals over them need."""
        field = fd.Function(space)
        with pyadjoint.stop_annotating():
            form = require_form(
                traced(lambda: penalty(field), [field], "penalty"), "penalty", space
            )
        if form.arguments():
            raise InputError("penalty must give a number, so its form takes no test function")
        if field not in form.coefficients():
            raise InputError("penalty's form does not depend on the function that it is given")
        if not facets and form.integrals_by_type("interior_facet"):
            raise InputError("penalty cannot integrate over interior facets (dS) here")
        return Energy(form, field)

    def value(self, predicted: Array) -> float:
        filled(self.field, predicted)
        return float(fd.assemble(self.form, annotate=False))

    def gradient(self) -> Array:
        return self.slope()

    def hessian(self, direction: Array, exact: bool) -> Array:
        filled(self.direction, direction)
        return self.curvature()


class VelocityPenalty:
    """A user's penalty on the velocities of a box, averaged over their intervals.

    The user sees a twin of the mesh that lies in the world, with components along its axes.
    """

    def __init__(self, penalty: Callable[[Function], Form], space: Space, to_world: Array) -> None:
        coordinates = space.mesh().coordinates
        moved = filled(
            fd.Function(coordinates.function_space()), transform(to_world, values_of(coordinates))
        )
        twin = fd.FunctionSpace(fd.Mesh(moved), space.ufl_element())
        self.energy, self.turn = Energy.of_user(penalty, twin), to_world[:-1, :-1]

    def value(self, predicted: Array) -> float:
        self.velocities = predicted @ self.turn.T
        return sum(map(self.energy.value, self.velocities)) / len(predicted)

    def gradient(self) -> Array:
        return self._each(lambda _: self.energy.gradient(), self.velocities)

    def hessian(self, direction: Array, exact: bool) -> Array:
        return self._each(lambda one: self.energy.hessian(one, exact), direction @ self.turn.T)

    def matrix(self) -> PETSc.Mat:
        """The Hessian itself, at the mean velocity and along the box's axes."""
        filled(self.energy.field, self.velocities.mean(axis=0))
        hessian, count = self._hessian(), self.velocities.shape[1]
        first = hessian.owner_range[0] // len(self.turn)
        blocks = np.tile(self.turn, (count, 1, 1)), first + np.arange(count), np.arange(count + 1)
        turns = sparse.bsr_array(blocks, (hessian.local_size[0], hessian.size[1])).tocsr()
        return hessian.ptap(from_local_rows(turns, hessian.local_size[1], hessian.comm))

    @cached_property
    def _hessian(self) -> MatrixForm:
        return MatrixForm(fd.derivative(self.energy.slope.form, self.energy.field))

    def _each(self, derivative: Callable[[Array], Array], arguments: Array) -> Array:
        duals = []
        for velocity, argument in zip(self.velocities, arguments, strict=True):
            filled(self.energy.field, velocity)
            duals.append(derivative(argument))
        return np.stack(duals) @ self.turn / len(duals)
