"""An implicit step that depends on a field. UFL derives its tangent and adjoint forms."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from femopt.runtime.arrays import Array
from femopt.fem.algebra import LinearSolver, VectorForm, compressed, filled, multiply
from femopt.fem.parameters import Coefficient
from femopt.stepping.evolution import Passage

# One or two iterations do, so the preconditioning that the flexible variant saves counts.
_SOLVER = {"ksp_type": "fgmres", "pc_type": "bjacobi", "ksp_max_it": 300}


class ImplicitStep:
    """Solves F(middle, old; θ) = 0, linear in the states, and sets new = 2 middle - old.

    `residual(middle, old)` must also take scalar functions of `scalars`: one scalar matrix serves
    all components of a vector state. Matrices and their factors last until θ changes.
    `tolerances` are those of the solves for states and for derivatives.
    """

    def __init__(
        self,
        residual: Callable[[Any, Any], Any],
        space: Any,
        scalars: Any,
        parameter: Coefficient,
        tolerances: tuple[float, float],
    ) -> None:
        self.parameter, self.version = parameter, -1
        self.state_tolerance, self.derivative_tolerance = tolerances
        pair = fd.Function(scalars), fd.Function(scalars)
        self.matrix_forms = [
            expand_derivatives(fd.derivative(residual(*pair), state)) for state in pair
        ]
        self.assembled: Any = None
        self.middle, self.old, self.multiplier = (fd.Function(space) for _ in range(3))
        self.tangents = fd.Function(space), fd.Function(space)
        self.form = residual(self.middle, self.old)
        self.weighted = fd.action(self.form, self.multiplier)
        at_rest = ufl.replace(
            self.form, dict.fromkeys((self.middle, self.old), ufl.zero(*space.value_shape))
        )
        self.source = VectorForm(at_rest, space)
        self.pushed = VectorForm(
            fd.derivative(self.form, parameter.function, parameter.variation), space
        )
        self.pulled = VectorForm(
            fd.derivative(self.weighted, parameter.function), parameter.function.function_space()
        )

    @cached_property
    def curvatures(self) -> list[VectorForm]:
        """The second derivative of (multiplier, F) along the tangents, against each variable."""
        variables = self.middle, self.old, self.parameter.function
        directions = *self.tangents, self.parameter.variation
        along = sum(
            fd.derivative(self.weighted, v, d) for v, d in zip(variables, directions, strict=True)
        )
        return [
            VectorForm(fd.derivative(expand_derivatives(along), v), v.function_space())
            for v in variables
        ]

    def forward(self, old: Array) -> Array:
        if self.version != self.parameter.version:
            matrices = []
            for form in self.matrix_forms:
                self.assembled = fd.assemble(form, tensor=self.assembled, mat_type="aij")
                matrices.append(compressed(self.assembled.petscmat))
            self.solver, self.coupling = (
                LinearSolver(matrices[0], _SOLVER),
                matrices[1],
            )
            self.load, self.version = self.source(), self.parameter.version
        self.solver.ksp.setTolerances(self.state_tolerance)
        new = self.advance(old, self.load)
        self.solver.ksp.setTolerances(self.derivative_tolerance)
        return new

    def advance(self, old: Array, load: Array) -> Array:
        """The step with the current matrices and another source."""
        return -2 * self.solver.solve(load + multiply(self.coupling, old)) - old

    def tangent(self, at: Passage) -> Array:
        self._visit(at)
        return self.advance(at.old_tangent, self.pushed())

    def backward(self, at: Passage, weight: Array, curved: bool) -> tuple[Array, Array]:
        self._visit(at)
        on_middle = on_old = on_parameter = np.zeros(1)
        if curved:
            filled(self.multiplier, at.multiplier)
            filled(self.tangents[0], (at.old_tangent + at.new_tangent) / 2)
            filled(self.tangents[1], at.old_tangent)
            on_middle, on_old, on_parameter = (form() for form in self.curvatures)
        multiplier = self.solver.solve(2 * weight - on_middle, transpose=True)
        filled(self.multiplier, multiplier)
        self.parameter.sensitivity -= self.pulled() + on_parameter
        return -multiply(self.coupling, multiplier, transpose=True) - on_old - weight, multiplier

    def _visit(self, at: Passage) -> None:
        filled(self.middle, (at.old + at.new) / 2)
        filled(self.old, at.old)
