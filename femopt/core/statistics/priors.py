"""A Gaussian prior for a field, set by its variance and its correlation length."""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Real

import firedrake as fd
import numpy as np
import pyadjoint

from femopt.core.statistics.metrics import FieldMetric, direct_solver, probed_diagonal
from femopt.core.tape import fixed_mesh, record_functional
from femopt.fem.algebra import LinearSolver, assemble_matrix, multiply
from femopt.fem.values import Function, Space, degree_of, is_nodal, scalars_of, values_of
from femopt.io.arguments import checked
from femopt.optimize.operators import Functional
from femopt.runtime import parallel
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError

# In each dimension, the Robin coefficient over κ that keeps the variance on a flat boundary.
_ROBIN = {1: 0.414, 2: 0.55, 3: 1.0}


class MaternPrior:
    """A Gaussian random field with a Matérn covariance. Calling it gives a regularization.

    The precision is A M⁻¹ A, where A stands for γ(κ² - Δ) and M is the lumped mass matrix. A
    problem that has it in its regularization takes it as its preconditioner and as its prior.

    Parameters
    ----------
    space : firedrake.FunctionSpace
        Of continuous elements of degree 1. The components of a vector are independent.
    variance : float
        At each point.
    correlation_length : float
        In mm. At this distance the correlation has fallen to about 0.14.
    mean : float or firedrake.Function
        The most probable field.

    Examples
    --------
    >>> prior = femopt.MaternPrior(space, variance=0.5**2, correlation_length=30)
    >>> problem = femopt.InverseProblem(forward, misfit, prior, controls=log_diffusivity)
    """

    @checked
    def __init__(
        self, space: Space, variance: float, correlation_length: float, mean: float | Function = 0.0
    ) -> None:
        if not is_nodal(space) or degree_of(space) != 1 or space.finat_element.is_dg():
            raise InputError("a MaternPrior needs continuous Lagrange elements of degree 1")
        for name, given in (("variance", variance), ("correlation_length", correlation_length)):
            if not (isinstance(given, Real) and 0 < given < math.inf):
                raise InputError(f"{name} must be a number above 0, not {given!r}")
        self.space, self.comm = space, space.comm
        with pyadjoint.stop_annotating(), parallel.using(self.comm):
            self._mean = values_of(fd.Function(space).assign(mean))
            self._metric = MaternMetric(space, variance, correlation_length)

    @parallel.on_own_comm
    def __call__(self, field: Function | None = None, **named: Function) -> float:
        """The negative log-density of a field, as a number on the tape."""
        (field, *others) = [*named.values()] if field is None else [field, *named.values()]
        if others or not isinstance(field, fd.Function) or field.function_space() != self.space:
            raise InputError("a MaternPrior takes one function of its space")
        return record_functional(Density(self._metric, self._mean), field, [fixed_mesh(self.space)])


class Density(Functional):
    """½ (m - mean)ᵀ R (m - mean)."""

    def __init__(self, metric: MaternMetric, mean: Array) -> None:
        self.metric, self.mean = metric, mean

    def value(self, inputs: Array) -> float:
        self.action = self.metric.apply(inputs - self.mean)
        return parallel.total(float(np.vdot(inputs - self.mean, self.action))) / 2

    def gradient(self) -> Array:
        return self.action

    def hessian(self, direction: Array, full_newton: bool) -> Array:
        return self.metric.apply(direction)


class MaternMetric:
    """R = A M⁻¹ A (Lindgren, Rue and Lindström, 2011), with the methods of a `FieldMetric`."""

    def __init__(self, space: Space, variance: float, length: float) -> None:
        scalars, dim = scalars_of(space), space.mesh().topological_dimension
        smoothness = 2 - dim / 2
        kappa = math.sqrt(8 * smoothness) / length
        gamma = math.gamma(smoothness) / (4 * math.pi) ** (dim / 2) / kappa ** (2 * smoothness)
        scale, decay = fd.Constant(math.sqrt(gamma / variance)), fd.Constant(kappa)
        u, v = fd.TrialFunction(scalars), fd.TestFunction(scalars)
        form = (fd.dot(fd.grad(u), fd.grad(v)) + decay**2 * u * v) * fd.dx
        matrix = assemble_matrix(scale * (form + _ROBIN[dim] * decay * u * v * fd.ds))
        self.root = FieldMetric(matrix, direct_solver(matrix), "the prior")
        self.masses, self.components = values_of(fd.assemble(v * fd.dx))[:, None], space.block_size

    def apply(self, values: Array) -> Array:
        columns = values.reshape(len(self.masses), self.components)
        once = multiply(self.root.matrix, columns) / self.masses
        return multiply(self.root.matrix, once).reshape(values.shape)

    def solve(self, values: Array) -> Array:
        columns = values.reshape(len(self.masses), self.components)
        return self.root.solver.solve(self.masses * self.root.solver.solve(columns)).reshape(
            values.shape
        )

    def inverse_with(self, diagonal: Array) -> Callable[[Array], Array]:
        """An approximate inverse of R + D for a scalar field, as (A + √(MD)) M⁻¹ (A + √(MD)).

        This is the matching strategy of Pearson and Wathen (2012).
        """
        matrix, masses = self.root.matrix.copy(), self.masses[:, 0]
        shifted = matrix.getDiagonal()
        shifted.array[:] += np.sqrt(masses * diagonal)
        matrix.setDiagonal(shifted)
        solver = LinearSolver(matrix, {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-8})
        return lambda values: solver.solve(masses * solver.solve(values))

    def draw(self, count: int, random: np.random.Generator) -> Array:
        noise = random.standard_normal((len(self.masses), self.components * count))
        return self._by_unknown(self.root.solve_columns(np.sqrt(self.masses) * noise), count).T

    def variance_beyond(self, modes: Array, probes: int | None) -> Array:
        def covariance(columns: Array) -> Array:
            by_node = columns.reshape(len(self.masses), self.components * columns.shape[1])
            solved = self.root.solve_columns(self.masses * self.root.solve_columns(by_node))
            return self._by_unknown(solved, columns.shape[1])

        first, last = (self.components * row for row in self.root.matrix.owner_range)
        return probed_diagonal(covariance, (first, last), modes, probes)

    def _by_unknown(self, by_node: Array, count: int) -> Array:
        return by_node.reshape(len(self.masses) * self.components, count)
