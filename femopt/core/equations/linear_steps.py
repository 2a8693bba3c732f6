"""Derivatives of many linear time steps, without an assembly in each.

A step's equation is A(θ) u + B(θ) old + s(θ) = 0. A direction δθ gives the matrices δA and δB once,
for all steps. The gradient Σₙ λₙᵀ (∂A/∂θ) uₙ needs only the sum of the outer products λₙ uₙᵀ within
each cell, which is assembled once at the end.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any

import firedrake as fd
import numba
import numpy as np
import ufl
from scipy import sparse
from ufl import Form
from ufl.algorithms import expand_derivatives

from femopt.core.equations.derivatives import PartialDerivative
from femopt.core.equations.equation import Equation
from femopt.core.equations.parameters import Coefficient
from femopt.core.stepping.evolution import StepRecord
from femopt.core.stepping.midpoint import NOTHING, Point, SecondOrder
from femopt.fem.algebra import MatrixForm, VectorForm, multiply
from femopt.fem.values import Space, degree_of, filled, is_nodal
from femopt.runtime.arrays import Array

# With less work than this, the further kernels would take longer to compile than they save.
FEWEST_STEPS, FEWEST_UNKNOWNS = 4, 3000

Active = tuple[Coefficient, ...]


def suits(equation: Equation, steps: int, clock: Sequence[Coefficient]) -> bool:
    """For continuous P1, if the matrices' derivatives do not change with the `clock`."""
    space, forms = equation.space, equation.matrix_forms
    if not (equation.linear and steps >= FEWEST_STEPS and space.dim() >= FEWEST_UNKNOWNS):
        return False
    if not (is_nodal(space) and not space.shape and degree_of(space) == 1):
        return False
    others = [one for one in equation.coefficients if one not in clock]
    changing = {one.function for one in clock}
    return (
        space.mesh().ufl_cell().is_simplex
        and not space.finat_element.is_dg()
        and not any(form.integrals_by_type("interior_facet") for form in forms)
        and all(changing.isdisjoint(_along(form, others).coefficients()) for form in forms)
    )


def _along(form: Form, coefficients: Sequence[Coefficient]) -> Form:
    present = [one for one in coefficients if one.function in form.coefficients()]
    changes = [fd.derivative(form, one.function, one.variation) for one in present]
    return expand_derivatives(sum(changes, Form([])))


class LinearSteps:
    """Stands in for an `Equation` that `suits`."""

    def __init__(self, equation: Equation) -> None:
        self.equation, self.dirichlet, self.solve = equation, equation.dirichlet, equation.solve
        self.terms = cache(lambda active: _Terms(equation, active, self._cells))
        self.pending: _Terms | None = None

    def tangent(self, at: Point | StepRecord, old: Array, on_boundary: Array) -> Array:
        equation, terms = self.equation, self.terms(self.equation.active())
        source = terms.source_change()
        for matrix, state in zip(terms.changes(), (at.state, at.old), strict=True):
            source = source + (0 if matrix is None else multiply(matrix, state))
        return equation.respond(source, old, on_boundary)

    def backward(
        self, at: Point | StepRecord, weight: Array, second_order: SecondOrder | None
    ) -> tuple[Array, Array, Array]:
        equation, terms = self.equation, self.terms(self.equation.active())
        states = at.state, at.old
        second: list[Any] = [0.0, 0.0]
        if second_order:
            earlier = second_order.multiplier
            second = [0 if m is None else multiply(m, earlier, True) for m in terms.changes()]
        solution = equation.constant_jacobian().solve(weight - second[0], transpose=True)
        multiplier = ~self.dirichlet.fixed * solution if self.dirichlet else solution
        if terms.active:
            self.pending = terms
            terms.add(multiplier, states, second_order)
        on_old = -equation.couple(multiplier, None, transpose=True) - second[1]
        return on_old, solution - multiplier if self.dirichlet else NOTHING, multiplier

    def flush(self) -> None:
        if self.pending:
            self.pending.flush()
        self.pending = None

    @cached_property
    def _cells(self) -> Callable[[], _CellBasis]:
        return cache(lambda: _CellBasis(self.equation.space))


class _Terms:
    """The derivatives in some active coefficients."""

    def __init__(self, equation: Equation, active: Active, cells: Callable[[], _CellBasis]) -> None:
        self.equation, self.active = equation, active
        self.stamp: list[tuple[int, int]] | None = None
        forms, at_rest = equation.matrix_forms, equation.at_rest
        self.varied = [_along(form, active) for form in forms]
        self.first = [_OuterSum(form, active, cells) for form in forms]
        self.second = [_OuterSum(form, active, cells) for form in self.varied]
        self.matrices = cache(lambda n: MatrixForm(self.varied[n]))
        shared = equation.multiplier, equation.states, equation.coefficients
        self.sources, self.curvatures = (
            [
                (one, PartialDerivative(form, one.function, one.variation, *shared))
                for one in active
                if one.function in form.coefficients()
            ]
            for form in (at_rest, _along(at_rest, active))
        )

    def changes(self) -> list[Any]:
        """δA and δB, or None for either that is zero."""
        stamp = [(one.version, one.perturbations) for one in self._watched]
        if stamp != self.stamp:
            self._fill_variations()
            self.made = [
                None if f.empty() else self.matrices(n)() for n, f in enumerate(self.varied)
            ]
            self.stamp = stamp
        return self.made

    def source_change(self) -> Any:
        return sum(derivative.tangent(one.direction, None) for one, derivative in self.sources)

    def add(self, multiplier: Array, states: Sequence[Array], second: SecondOrder | None) -> None:
        for total, state in zip(self.first, states, strict=True):
            total.add(multiplier, state)
        for one, derivative in self.sources:
            one.collect(-derivative.adjoint(multiplier, None))
        if second:
            self._fill_variations()
            for n, tangent in enumerate((second.state, second.old)):
                self.first[n].add(second.multiplier, tangent)
                self.second[n].add(second.multiplier, states[n])
            for one, derivative in self.curvatures:
                filled(derivative.multiplier, second.multiplier)
                one.collect(-derivative.adjoint_form())

    def flush(self) -> None:
        for total in (*self.first, *self.second):
            total.flush()

    @cached_property
    def _watched(self) -> list[Coefficient]:
        used = {f for form in self.varied for f in form.coefficients()}
        return [one for one in self.equation.coefficients if {one.function, one.variation} & used]

    def _fill_variations(self) -> None:
        for one in self.active:
            filled(one.variation, one.direction)


class _OuterSum:
    """Subtracts the derivative of Σ a(right, left) from the coefficients' sensitivities."""

    def __init__(self, form: Form, active: Active, cells: Callable[[], _CellBasis]) -> None:
        self.form, self.cells = form, cells
        self.active = [one for one in active if one.function in form.coefficients()]
        self.sums: Array | None = None

    def add(self, left: Array, right: Array) -> None:
        if self.active:
            self.sums = self.cells().added(self.sums, left, right)

    def flush(self) -> None:
        if self.sums is not None:
            self.cells().load(self.sums)
            for one, form in zip(self.active, self._derivatives, strict=True):
                one.collect(-form())
        self.sums = None

    @cached_property
    def _derivatives(self) -> list[VectorForm]:
        total = self.cells().summed(self.form)
        return [VectorForm(fd.derivative(total, one.function), one.space) for one in self.active]


class _CellBasis:
    """Any sum of outer products is, within each cell, one of as many terms as it has corners.

    The right factor of term j is the cell's basis function j, and the left one is discontinuous.
    """

    def __init__(self, space: Space) -> None:
        nodes, count = space.cell_node_map().values, space.node_set.total_size
        self.corners, self.pair = nodes.shape[1], (fd.Function(space), fd.Function(space))
        broken = fd.VectorFunctionSpace(
            space.mesh(), "DG", 1, dim=self.corners, variant="equispaced"
        )
        self.left, self.right = fd.Function(broken), fd.Function(broken)
        places = broken.cell_node_map().values
        self.right.dat.data[places] = np.eye(self.corners)
        # The sums are kept once for each pair of nodes that share a cell.
        starts = np.arange(0, nodes.size + 1, self.corners)
        incidence = sparse.csr_array(
            (np.ones(nodes.size, bool), nodes.ravel(), starts), (len(nodes), count)
        )
        pattern = (incidence.T @ incidence).tocsr()
        self.starts, self.columns = pattern.indptr, pattern.indices
        self.entries = np.zeros(self.left.dat.data_ro.shape, np.int32)
        _find_entries(self.entries, places, nodes, self.starts, self.columns)

    def added(self, sums: Array | None, left: Array, right: Array) -> Array:
        sums = np.zeros(len(self.columns)) if sums is None else sums
        factors = (
            filled(f, x).dat.data_ro_with_halos
            for f, x in zip(self.pair, (left, right), strict=True)
        )
        _add_outer_product(sums, self.starts, self.columns, next(factors), next(factors))
        return sums

    def load(self, sums: Array) -> None:
        np.take(sums, self.entries, out=self.left.dat.data_wo, mode="clip")

    def summed(self, form: Form) -> Form:
        test, trial = form.arguments()
        terms = ({test: self.left[j], trial: self.right[j]} for j in range(self.corners))
        return sum((ufl.replace(form, term) for term in terms), Form([]))


@numba.njit(cache=True)
def _find_entries(
    entries: Array, places: Array, nodes: Array, starts: Array, columns: Array
) -> None:
    for cell in range(len(nodes)):
        for i in range(nodes.shape[1]):
            for j in range(nodes.shape[1]):
                entry = starts[nodes[cell, i]]
                while columns[entry] != nodes[cell, j]:
                    entry += 1
                entries[places[cell, i], j] = entry


@numba.njit(cache=True, fastmath=True)
def _add_outer_product(
    sums: Array, starts: Array, columns: Array, left: Array, right: Array
) -> None:
    for row in range(len(left)):
        for entry in range(starts[row], starts[row + 1]):
            sums[entry] += left[row] * right[columns[entry]]
