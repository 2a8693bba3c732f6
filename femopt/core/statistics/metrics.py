"""Inner products on a control's space: its Riesz map, a preconditioner, or a prior's precision."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import firedrake as fd
import numpy as np
import pyadjoint
from firedrake.petsc import PETSc
from scipy.fft import dct
from ufl import Form
from ufl.algorithms import expand_derivatives

from femopt.core.tape import dual, space_of
from femopt.fem.algebra import (
    LinearSolver,
    assemble_matrix,
    factoring,
    is_symmetric,
    local_rows,
    multiply,
)
from femopt.fem.values import is_field, values_of
from femopt.runtime import parallel
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError, SolverFailure

Inverse = Callable[[Array], Array]

_FOR_MASS = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12}
_WORST_CONDITION = 1e11
_COLUMNS_AT_ONCE, _LARGE = 64, 10_000


def riesz_map(control: pyadjoint.Control) -> Inverse:
    """The one that the control was given, as pyadjoint reads it: by default that of L²."""
    space, choice = space_of(control.control), control.riesz_map or "L2"
    if space is None or choice == "l2":
        return np.copy
    if choice not in ("L2", "H1"):
        return inverse_of(choice, control, "riesz_map")
    trial, test = fd.TrialFunction(space), fd.TestFunction(space)
    form = fd.inner(trial, test) * fd.dx
    if choice == "H1" and is_field(space):
        return metric_of(form + fd.inner(fd.grad(trial), fd.grad(test)) * fd.dx, control, "").solve
    return metric_of(form, control, "", _FOR_MASS).solve


def inverse_of(given: object, control: pyadjoint.Control, name: str) -> Inverse:
    """Of a form or a number, or a user's own function from a cofunction to a function."""
    if callable(given) and not isinstance(given, Form):
        space = space_of(control.control)
        return lambda values: values_of(given(dual(space, values)))
    return _definite(metric_of(given, control, name)).solve


def inverse_of_penalty(penalty: Form | None, control: pyadjoint.Control) -> Inverse | None:
    """Of a penalty's Hessian, if that has a positive diagonal for this control."""
    if penalty is None or not any(f is control.control for f in penalty.coefficients()):
        return None
    with suppress(InputError):
        metric = metric_of(penalty, control, "")
        least = (
            metric.weight
            if isinstance(metric, NumberMetric)
            else metric.matrix.getDiagonal().min()[1]
        )
        if least > 0:
            return _definite(metric).solve
    return None


def _definite(metric: NumberMetric | FieldMetric) -> NumberMetric | FieldMetric:
    if isinstance(metric, FieldMetric):
        # A seminorm leaves the constants free.
        metric.matrix.setDiagonal(metric.matrix.getDiagonal() * (1 + 1e-8))
    return metric


def metric_of(
    given: object, control: pyadjoint.Control, name: str, solver: dict[str, object] | None = None
) -> NumberMetric | FieldMetric:
    """From a bilinear form, from a penalty on the control, or for a number from a number."""
    space = space_of(control.control)
    if isinstance(given, int | float) and not is_field(space) and given > 0:
        return NumberMetric(float(given))
    if not isinstance(given, Form) or space is None:
        kind = "a UFL form" if is_field(space) else "a UFL form or a number above 0"
        raise InputError(f"{name} must be {kind}, not {type(given).__name__}")
    unit = None if is_field(space) else fd.Function(space).assign(1.0)
    form = given
    for _ in range(0 if form.arguments() else 2):
        form = expand_derivatives(fd.derivative(form, control.control, unit))
    if form.empty():
        raise InputError(f"{name} has no second derivative in its control")
    if unit is not None:
        return NumberMetric(fd.assemble(fd.replace(form, dict.fromkeys(form.arguments(), unit))))
    if [argument.function_space() for argument in form.arguments()] != [space, space]:
        raise InputError(f"{name} must be a penalty on its control, or bilinear on its space")
    matrix = assemble_matrix(form)
    return FieldMetric(matrix, solver or direct_solver(matrix), name)


def direct_solver(matrix: PETSc.Mat) -> dict[str, object]:
    """A metric is solved with very often, so its factors pay."""
    return factoring(matrix.size[0] > _LARGE and is_symmetric(matrix))


class NumberMetric:
    def __init__(self, weight: float) -> None:
        self.weight = weight

    def apply(self, values: Array) -> Array:
        return self.weight * values

    def solve(self, values: Array) -> Array:
        return values / self.weight

    def variance_beyond(self, modes: Array, probes: int | None) -> Array:
        return 1 / self.weight - np.square(modes).sum(axis=0)

    def draw(self, count: int, random: np.random.Generator) -> Array:
        return random.standard_normal((count, 1)) / np.sqrt(self.weight)


class FieldMetric:
    """A sparse matrix R that is symmetric and positive definite."""

    def __init__(self, matrix: PETSc.Mat, solver: dict[str, object], name: str) -> None:
        self.matrix, self.solver, self.name = matrix, LinearSolver(matrix, solver), name

    def apply(self, values: Array) -> Array:
        return multiply(self.matrix, values.ravel()).reshape(values.shape)

    def solve(self, values: Array) -> Array:
        return self.solver.solve(values.ravel()).reshape(values.shape)

    def variance_beyond(self, modes: Array, probes: int | None) -> Array:
        return probed_diagonal(self.solve_columns, self.matrix.owner_range, modes, probes)

    def solve_columns(self, columns: Array) -> Array:
        with self.solver.options.inserted_options():
            return self._on_columns(self.solver.ksp.matSolve, columns)

    def draw(self, count: int, random: np.random.Generator) -> Array:
        """Rows with the covariance R⁻¹: D^(-1/2) S^(-1/2) times white noise.

        S is R scaled by its diagonal D, and its root comes from a Chebyshev series.
        Follows `require_definite`.
        """
        scale, (lowest, highest) = self._scale[:, None], self.spectrum
        degree = int(7 * np.sqrt(highest / lowest)) + 2
        nodes = np.cos(np.pi * (np.arange(degree) + 0.5) / degree)
        center, radius = (highest + lowest) / 2, (highest - lowest) / 2
        series = dct((center + radius * nodes) ** -0.5) / degree

        def shifted(columns: Array) -> Array:
            product = scale * self._on_columns(self.matrix.matMult, scale * columns)
            return (product - center * columns) / radius

        earlier = random.standard_normal((count, len(scale))).T
        current = shifted(earlier)
        total = series[0] / 2 * earlier + series[1] * current
        for coefficient in series[2:]:
            earlier, current = current, 2 * shifted(current) - earlier
            total += coefficient * current
        return (scale * total).T

    def require_definite(self) -> None:
        """Also bounds the eigenvalues of S, by inverse iteration and by Gershgorin's circles."""
        refusal = InputError(
            f"{self.name} must be symmetric and positive definite; add a small l2_penalty"
        )
        probes = np.random.default_rng(parallel.rank()).random((2, self.matrix.local_size[0]))
        there, back = (parallel.total(a @ self.apply(b)) for a, b in (probes, probes[::-1]))
        if self.matrix.getDiagonal().min()[1] <= 0 or not np.isclose(there, back, 1e-6, 0):
            raise refusal
        scaled = self.matrix.copy()
        scales = self.matrix.createVecLeft()
        scales.array[:] = self._scale
        scaled.diagonalScale(scales, scales)
        highest = parallel.extremes(abs(local_rows(scaled)).sum(axis=1))[1]
        vector = probes[0]
        try:
            for _ in range(20):
                vector = vector / np.sqrt(parallel.total(vector @ vector))
                vector, earlier = self.solve(vector / self._scale) / self._scale, vector
        except SolverFailure as error:
            raise refusal from error
        lowest = 1 / parallel.total(vector @ earlier)
        if not lowest > highest / _WORST_CONDITION:
            raise refusal
        self.spectrum = 0.7 * lowest, highest

    @cached_property
    def _scale(self) -> Array:
        return self.matrix.getDiagonal().array_r ** -0.5

    def _on_columns(self, apply: Callable[..., PETSc.Mat | None], columns: Array) -> Array:
        sizes = (len(columns), None), (None, columns.shape[1])
        given = PETSc.Mat().createDense(sizes, comm=self.matrix.comm).setUp()
        given.getDenseArray()[:] = columns
        given.assemble()
        result = given.duplicate()
        apply(given, result)
        values = result.getDenseArray().copy()
        given.destroy()
        result.destroy()
        return values


def probed_diagonal(
    apply: Callable[[Array], Array], rows: tuple[int, int], modes: Array, probes: int | None
) -> Array:
    """The diagonal of C - VᵀV, where `apply` gives C times some columns, and V has the `modes`.

    Each probe has random signs on every k-th unknown (Bekas et al., 2007). With as many probes as
    unknowns, or None, the result is exact.
    """
    count = parallel.total(rows[1] - rows[0])
    count = min(probes or count, count)
    colors, diagonal = np.arange(*rows) % count, np.zeros(rows[1] - rows[0])
    signs = np.random.default_rng(parallel.rank()).choice([-1.0, 1.0], len(colors))
    for first in range(0, count, _COLUMNS_AT_ONCE):
        columns = signs[:, None] * (colors[:, None] == first + np.arange(_COLUMNS_AT_ONCE))
        products = apply(columns) - modes.T @ parallel.total(modes @ columns)
        diagonal += np.einsum("ij,ij->i", columns, products)
    return diagonal
