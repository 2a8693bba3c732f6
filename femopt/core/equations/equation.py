"""An equation F(state, old; θ) = 0 with its tangent and adjoint equations, which UFL derives.

Time steps and equilibria both stand on it. Matrices and factors last until a θ in them changes.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl import Form
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type

from femopt.core.equations.derivatives import Cached, PartialDerivative
from femopt.core.equations.dirichlet import DirichletRows
from femopt.core.equations.jacobians import Jacobian
from femopt.core.equations.newton import Newton
from femopt.core.equations.parameters import Coefficient
from femopt.core.equations.strategy import Strategy
from femopt.core.stepping.evolution import Parameter, StepRecord
from femopt.core.stepping.midpoint import NOTHING, Point, SecondOrder
from femopt.fem.algebra import VectorForm, compressed, multiply
from femopt.fem.internals import get_assembler
from femopt.fem.values import Function, filled, values_of
from femopt.runtime.arrays import Array


class Componentwise(NamedTuple):
    """A scalar equation whose matrices serve each component of a vector state.

    `assembler` prepares a quicker way than Firedrake's to each of them.
    """

    form: Form
    state: Function
    old: Function | None
    assembler: Callable[[Form], Callable[[], PETSc.Mat]] | None = None


class Tolerances(NamedTuple):
    """The relative residuals to which a linear equation is solved."""

    state: float
    derivatives: float


class Equation:
    """`form` has the functions `state`, perhaps `old`, and those of the `coefficients`.

    `solver` holds PETSc's options, beside those of a `Strategy`. `tolerances` override its own.
    """

    def __init__(
        self,
        form: Form,
        state: Function,
        coefficients: Sequence[Coefficient],
        old: Function | None = None,
        dirichlet: DirichletRows | None = None,
        solver: Mapping[str, Any] | None = None,
        componentwise: Componentwise | None = None,
        tolerances: Tolerances | None = None,
    ) -> None:
        self.form, self.state, self.old, self.dirichlet = form, state, old, dirichlet
        self.space, self.coefficients = state.function_space(), coefficients
        self.parameters: list[Parameter] = [
            *coefficients,
            *(dirichlet.parameters if dirichlet else ()),
        ]
        self.states = [state] if old is None else [state, old]
        self.multiplier = fd.Function(self.space)
        self.tangents = [fd.Function(self.space) for _ in self.states]
        self.flat, self.tolerances = componentwise is None, tolerances
        whole, *variables = (
            componentwise[: 1 + len(self.states)] if componentwise else (form, *self.states)
        )
        quicker = componentwise and componentwise.assembler
        self._quick = quicker and cache(lambda n: quicker(self.matrix_forms[n]))
        self.matrix_forms = [expand_derivatives(fd.derivative(whole, v)) for v in variables]
        self.linear = _is_affine(whole, self.matrix_forms, variables)
        self.options = solver or {}
        self.strategy = Strategy(self.space, self.options, self.linear, is_step=old is not None)
        self.assembled: fd.Matrix | None = None
        self._assembler = cache(lambda n: get_assembler(self.matrix_forms[n], mat_type="aij"))
        self.keeps_factors, self.keeps_derivatives = True, False
        self.derivative = cache(self._make_derivative)
        self._curvatures = cache(self._make_curvatures)

    def solve(self, guess: Array, old: Array, on_boundary: Array) -> Array:
        """The state, at the parameters' current values."""
        if self.linear:
            self._set_tolerance("state")
            state = self.respond(self._source(), old, on_boundary)
            self._set_tolerance("derivatives")
            return state
        if self.old is not None:
            filled(self.old, old)
        return self._newton.solve(
            np.where(self.dirichlet.fixed, on_boundary, guess) if self.dirichlet else guess
        )

    def respond(self, source: Array, old: Array, on_boundary: Array = NOTHING) -> Array:
        """The solution of a linear equation with another source."""
        if self.old is not None:
            source = source + self.couple(old, None)
        return self.constant_jacobian().solve(self._right_side(source, on_boundary))

    def tangent(self, at: Point | StepRecord, old: Array, on_boundary: Array) -> Array:
        """The state's change along those of the old state, the boundary and the parameters."""
        jacobian, kept = self._linearize_at(at), at.cache if self.keeps_derivatives else None
        source = np.zeros_like(at.state) if self.old is None else self.couple(old, kept)
        for coefficient in self.active():
            source += self.derivative(coefficient).tangent(coefficient.direction, kept)
        return jacobian.solve(self._right_side(source, on_boundary))

    def backward(
        self, at: Point | StepRecord, weight: Array, second_order: SecondOrder | None
    ) -> tuple[Array, Array, Array]:
        """From the state's weight, the old state's, the boundary values', and the adjoint variable.

        It adds to the coefficients' sensitivities; with a `second_order`, second-order terms too.
        """
        jacobian, active = self._linearize_at(at), self.active()
        kept = at.cache if self.keeps_derivatives else None
        second = self._second_order(second_order, active) if second_order else {}
        solution = jacobian.solve(weight - second.get(self.state, 0), transpose=True)
        multiplier = ~self.dirichlet.fixed * solution if self.dirichlet else solution
        for coefficient in active:
            adjoint_form = self.derivative(coefficient).adjoint(multiplier, kept)
            coefficient.collect(-adjoint_form - second.get(coefficient.function, 0))
        on_old = NOTHING
        if self.old is not None:
            on_old = -self.couple(multiplier, kept, transpose=True) - second.get(self.old, 0)
        return on_old, solution - multiplier if self.dirichlet else NOTHING, multiplier

    def flush(self) -> None:
        """Called at the end of a backward sweep, for sensitivities that are added up late."""

    @cached_property
    def constant_jacobian(self) -> Cached[Jacobian]:
        return Cached(self._jacobian, self.matrix_forms[0], self.coefficients)

    @cached_property
    def _coupling(self) -> Cached[PETSc.Mat]:
        form = self.matrix_forms[1]
        return Cached(lambda: self._without_zeros(1), form, self.coefficients)

    @cached_property
    def at_rest(self) -> Form:
        """The form with the states at 0."""
        return ufl.replace(self.form, dict.fromkeys(self.states, ufl.zero(*self.state.ufl_shape)))

    @cached_property
    def _source(self) -> Cached[Array]:
        return Cached(VectorForm(self.at_rest, self.space), self.at_rest, self.coefficients)

    def _set_tolerance(self, which: str) -> None:
        if self.tolerances:
            self.constant_jacobian().solver.ksp.setTolerances(getattr(self.tolerances, which))

    def _assemble(self, variable: int = 0) -> PETSc.Mat:
        """The derivative in the state or the old one, into the one matrix.

        Its pattern takes long to make.
        """
        self.assembled = self._assembler(variable).assemble(tensor=self.assembled)
        return self.assembled.petscmat

    def _without_zeros(self, variable: int) -> PETSc.Mat:
        return self._quick(variable)() if self._quick else compressed(self._assemble(variable))

    def _jacobian(self) -> Jacobian:
        # A direct solver and Dirichlet rows need the diagonal, even where it is zero.
        matrix = self._assemble().copy() if self.flat else self._without_zeros(0)
        return Jacobian(matrix, self.strategy, self.dirichlet, self.flat)

    def _linearize_at(self, at: Point | StepRecord) -> Jacobian:
        filled(self.state, at.state)
        if self.old is not None:
            filled(self.old, at.old)
        if self.linear:
            return self.constant_jacobian()
        if not self.keeps_factors:
            return self._jacobian()
        if "jacobian" not in at.cache:
            at.cache["jacobian"] = self._jacobian()
        return at.cache["jacobian"]

    def active(self) -> tuple[Coefficient, ...]:
        return tuple(coefficient for coefficient in self.coefficients if coefficient.active)

    def _right_side(self, source: Array, on_boundary: Array) -> Array:
        return np.where(self.dirichlet.fixed, on_boundary, -source) if self.dirichlet else -source

    def couple(self, values: Array, kept: dict[Any, Any] | None, transpose: bool = False) -> Array:
        """∂F/∂old, applied."""
        if not self.flat:
            return multiply(self._coupling(), values, transpose)
        derivative = self.derivative(None)
        return derivative.adjoint(values, kept) if transpose else derivative.tangent(values, kept)

    def _make_derivative(self, coefficient: Coefficient | None) -> PartialDerivative:
        """In a coefficient, or else in the old state."""
        pair = (
            (coefficient.function, coefficient.variation)
            if coefficient
            else (self.old, self.tangents[1])
        )
        return PartialDerivative(self.form, *pair, self.multiplier, self.states, self.coefficients)

    def _second_order(
        self, second_order: SecondOrder, active: tuple[Coefficient, ...]
    ) -> dict[Function, Array]:
        for function, values in zip((self.multiplier, *self.tangents), second_order, strict=False):
            filled(function, values)
        for coefficient in active:
            filled(coefficient.variation, coefficient.direction)
        return {variable: form() for variable, form in self._curvatures(active).items()}

    def _make_curvatures(self, active: tuple[Coefficient, ...]) -> dict[Function, VectorForm]:
        """The second derivative of (multiplier, F) along the tangents, against each variable."""
        pairs = [*zip(self.states, self.tangents, strict=True)]
        pairs += [(coefficient.function, coefficient.variation) for coefficient in active]
        weighted = fd.action(self.form, self.multiplier)
        along = expand_derivatives(sum(fd.derivative(weighted, *pair) for pair in pairs))
        return {
            variable: VectorForm(fd.derivative(along, variable), variable.function_space())
            for variable, _ in pairs
            if variable in along.coefficients()
        }

    @cached_property
    def _newton(self) -> Newton:
        form, dirichlet = VectorForm(self.form, self.space), self.dirichlet

        def residual(state: Array) -> Array:
            filled(self.state, state)
            return np.where(dirichlet.fixed, 0, form()) if dirichlet else form()

        def linearize(state: Array) -> PETSc.Mat:
            filled(self.state, state)
            return dirichlet.decouple(self._assemble()) if dirichlet else self._assemble()

        return Newton(residual, linearize, values_of(self.state), self.strategy, self.options)


def _is_affine(form: Form, derivatives: Sequence[Form], variables: Sequence[Function]) -> bool:
    """A switch on a variable leaves no trace in the derivative, so conditions are searched too."""
    conditions = extract_type(form, ufl.classes.Condition)
    left = {c for part in (*derivatives, *conditions) for c in extract_coefficients(part)}
    return left.isdisjoint(variables)
