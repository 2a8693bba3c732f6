"""An implicit step whose residual is linear in the states and affine in a few numbers.

The residual is F(middle, old; θ), and new = 2 middle - old: the implicit midpoint rule, which is
Crank-Nicolson for a linear equation. All its derivatives are matrices, assembled once for good.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse
from ufl.algorithms import expand_derivatives

from femopt.arrays import Array
from femopt.fem.algebra import LinearSolver, assemble_matrix, from_local_rows, local_rows, multiply
from femopt.fem.evolution import Parameter, Passage


class AffineOperators:
    """The matrices in F = (1/Δt) `inertia` (middle - old) + Σ θᵢ `parts`[i] middle, by UFL.

    `residual(middle, old, duration)` must have that shape, with symmetric matrices. `adjust` may
    change each part after assembly.
    """

    def __init__(
        self,
        residual: Callable[[Any, Any, float], Any],
        space: Any,
        parameters: Sequence[Parameter],
        adjust: Callable[[PETSc.Mat], PETSc.Mat] | None = None,
    ) -> None:
        middle, old = fd.Function(space), fd.Function(space)
        form = residual(middle, old, 1.0)
        self.parameters = parameters
        rows = local_rows(assemble_matrix(expand_derivatives(-fd.derivative(form, old))))
        rows.eliminate_zeros()  # A lumped mass is diagonal, but assembled with the full pattern.
        self.inertia = from_local_rows(rows, rows.shape[0], space.comm)
        slopes = (fd.derivative(form, p.function, fd.as_ufl(1.0)) for p in parameters)
        parts = (assemble_matrix(expand_derivatives(fd.derivative(s, middle))) for s in slopes)
        self.parts = [adjust(part) if adjust else part for part in parts]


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


class AffineStep:
    """One step of length `duration`. Its matrix is rebuilt only when a parameter changes."""

    def __init__(
        self, operators: AffineOperators, duration: float, solver: Mapping[str, Any]
    ) -> None:
        self.operators, self.duration, self.solver_parameters = operators, duration, solver
        self.parameters = operators.parameters
        self.versions: list[int] | None = None

    def forward(self, old: Array) -> Array:
        versions = [parameter.version for parameter in self.parameters]
        if versions != self.versions:
            self.versions = versions
            matrix = self.operators.inertia.copy()
            matrix.scale(1 / self.duration)
            for parameter, part in zip(self.parameters, self.operators.parts, strict=True):
                matrix.axpy(parameter.function.dat.data_ro[0], part)
            self.solver = LinearSolver(matrix, self.solver_parameters, symmetric=True)
        return 2 * self.solver.solve(self._inertia(old)) - old

    def tangent(self, at: Passage) -> Array:
        right_side = self._inertia(at.old_tangent)
        for parameter, column in zip(self.parameters, self._columns(at), strict=True):
            right_side -= parameter.change * column
        return 2 * self.solver.solve(right_side) - at.old_tangent

    def backward(self, at: Passage, weight: Array, curved: bool) -> tuple[Array, Array]:
        right_side = 2 * weight
        if curved:
            middle_tangent = (at.old_tangent + at.new_tangent) / 2
            for parameter, part in zip(self.parameters, self.operators.parts, strict=True):
                pulled = multiply(part, at.multiplier)
                right_side -= parameter.change * pulled
                parameter.sensitivity -= pulled @ middle_tangent
        multiplier = self.solver.solve(right_side)
        for parameter, column in zip(self.parameters, self._columns(at), strict=True):
            parameter.sensitivity -= column @ multiplier
        return self._inertia(multiplier) - weight, multiplier

    def _inertia(self, state: Array) -> Array:
        return multiply(self.operators.inertia, state) / self.duration

    def _columns(self, at: Passage) -> list[Array]:
        """∂F/∂θᵢ at the step's states."""
        if "columns" not in at.cache:
            middle = (at.old + at.new) / 2
            at.cache["columns"] = [multiply(part, middle) for part in self.operators.parts]
        return at.cache["columns"]
