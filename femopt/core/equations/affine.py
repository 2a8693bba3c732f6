"""The matrices of a residual that is linear in the states and affine in its parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse
from ufl import Form
from ufl.algorithms import expand_derivatives

from femopt.core.equations.parameters import Coefficient
from femopt.core.stepping.evolution import Parameter, StepRecord
from femopt.core.stepping.midpoint import NOTHING, AffineEquation, SecondOrder
from femopt.fem.algebra import (
    LinearSolver,
    assemble_matrix,
    compressed,
    from_local_rows,
    local_rows,
    multiply,
)
from femopt.fem.values import Function, Space, degree_of
from femopt.runtime import parallel
from femopt.runtime.arrays import Array

_SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


class AffineMatrices:
    """The matrices of an `AffineEquation`, which UFL derives from `residual(middle, old, Δt)`.

    The parts that are `mended` lose their positive couplings. With `conserve`, for diffusion of a
    density with lumped masses, each solution is scaled to the total that the exact one has.
    """

    def __init__(
        self,
        residual: Callable[[Function, Function, float], Form],
        space: Space,
        parameters: Sequence[Coefficient],
        solver: Mapping[str, Any],
        mended: Sequence[bool],
        conserve: bool = False,
    ) -> None:
        middle, old = fd.Function(space), fd.Function(space)
        form = residual(middle, old, 1.0)
        self.parameters: Sequence[Parameter] = parameters
        self.solver_parameters, self.conserve = solver, conserve
        self.mass = compressed(assemble_matrix(expand_derivatives(-fd.derivative(form, old))))
        self.is_lumped = degree_of(space) == 1
        derivatives = (fd.derivative(form, p.function, fd.as_ufl(1.0)) for p in parameters)
        parts = (assemble_matrix(expand_derivatives(fd.derivative(s, middle))) for s in derivatives)
        kept = [
            without_positive_couplings(part) if mend else part
            for part, mend in zip(parts, mended, strict=True)
        ]
        self.padded_mass, *self.parts = _on_one_pattern([self.mass, *kept])

    def with_parameters(self, parameters: Sequence[Parameter]) -> AffineMatrices:
        """Each may also be a P1 field, for a `FieldEquation`."""
        other = copy(self)
        other.parameters = parameters
        return other

    def restricted(self, kept: Array) -> AffineMatrices:
        """Without the couplings to the nodes where `kept` is 0, so that nothing flows there."""
        other = copy(self)
        other.parts = [_balanced(_scaled(part, kept, kept)) for part in self.parts]
        return other

    def apply_mass(self, state: Array) -> Array:
        return multiply(self.mass, state)

    def part(self, index: int, state: Array) -> Array:
        return multiply(self.parts[index], state)

    def solver(self, duration: float) -> Callable[[Array, float], Array]:
        matrix = self.padded_mass.copy()
        matrix.scale(1 / duration)
        for parameter, part in zip(self.parameters, self.parts, strict=True):
            if parameter.replicated:
                matrix.axpy(parameter.value[0], part, _SAME_PATTERN)
            else:
                matrix.axpy(1.0, _edge_averaged(part, parameter.value), _SAME_PATTERN)
        solver = LinearSolver(matrix, self.solver_parameters, symmetric=True)
        usual, mass = solver.ksp.rtol, self.mass.getDiagonal().array_r / duration

        def solve(right_side: Array, tolerance: float) -> Array:
            solver.ksp.rtol = max(usual, tolerance)
            # A step changes little, so the state without diffusion is a good guess.
            state = solver.solve_from(right_side / mass * self.is_lumped, right_side)
            if self.conserve:
                wanted, found = parallel.total(np.array([right_side.sum(), mass @ state]))
                state *= wanted / found if found > 0 else 1.0
            return state

        return solve


class FieldEquation(AffineEquation):
    """An `AffineEquation` for diffusion whose parameters θᵢ are P1 fields.

    Each edge of a stiffness matrix K is scaled by the mean of θ at its ends. That keeps an
    M-matrix one, and the product is ½ (θ K m + K (θ m) - m K θ), which needs no assembly.
    """

    def tangent(self, at: StepRecord, old: Array, on_boundary: Array) -> Array:
        right_side = self._mass_over_step(old)
        for index, column in enumerate(self._columns(at)):
            right_side -= self._change(index, at.state, column)
        return self.solver(right_side, self.derivative_tolerance)

    def backward(
        self, at: StepRecord, weight: Array, second_order: SecondOrder | None
    ) -> tuple[Array, Array, Array]:
        part = self.matrices.part
        for index in range(len(self.parameters)) if second_order else ():
            earlier, tangent, _ = second_order  # type: ignore[misc]
            weight = weight - self._change(index, earlier, part(index, earlier))
            self._collect(index, earlier, tangent, part(index, tangent))
        multiplier = self.solver(weight, self.derivative_tolerance)
        for index, column in enumerate(self._columns(at)):
            self._collect(index, multiplier, at.state, column)
        return self._mass_over_step(multiplier), NOTHING, multiplier

    def _change(self, index: int, state: Array, column: Array) -> Array:
        """The product for the parameter's direction. The `column` is K times the state."""
        part, change = self.matrices.part, self.parameters[index].direction
        return (change * column + part(index, change * state) - state * part(index, change)) / 2

    def _collect(self, index: int, left: Array, state: Array, column: Array) -> None:
        part = self.matrices.part
        twice = left * column + state * part(index, left) - part(index, left * state)
        self.parameters[index].sensitivity -= twice / 2


def _on_one_pattern(matrices: Sequence[PETSc.Mat]) -> list[PETSc.Mat]:
    """Padded with zeros, so that a sum of them is a sum of arrays."""
    union = matrices[0].copy()
    for matrix in matrices[1:]:
        union.axpy(1.0, matrix)
    padded = [union.duplicate() for _ in matrices]
    for wide, matrix in zip(padded, matrices, strict=True):
        wide.axpy(1.0, matrix, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
    return padded


def _scaled(matrix: PETSc.Mat, rows: Array, columns: Array) -> PETSc.Mat:
    scaled, (right, left) = matrix.copy(), matrix.createVecs()
    left.array[:], right.array[:] = rows, columns
    scaled.diagonalScale(left, right)
    return scaled


def _balanced(matrix: PETSc.Mat) -> PETSc.Mat:
    """The same matrix, with the diagonal that makes its rows sum to zero."""
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    matrix.setDiagonal(matrix.getDiagonal() - matrix.getRowSum())
    return matrix


def _edge_averaged(stiffness: PETSc.Mat, field: Array) -> PETSc.Mat:
    half = np.full(len(field), 0.5)
    matrix = _scaled(stiffness, field, half)
    matrix.axpy(1.0, _scaled(stiffness, half, field), _SAME_PATTERN)
    return _balanced(matrix)


def without_positive_couplings(stiffness: PETSc.Mat) -> PETSc.Mat:
    """Add the least diffusion along edges that makes a stiffness matrix an M-matrix.

    Obtuse angles couple nodes with the wrong sign, which makes densities negative. Symmetry and
    zero row sums, hence mass, are kept (discrete upwinding; Kuzmin and Turek, 2002).
    """
    rows = local_rows(stiffness)
    first = stiffness.owner_range[0]
    own = first + np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    rows.data[(rows.indices == own) | (rows.data > 0)] = 0.0
    diagonal = sparse.diags_array(-rows.sum(axis=1), offsets=first, shape=rows.shape)
    return from_local_rows((rows + diagonal).tocsr(), rows.shape[0], stiffness.comm)
