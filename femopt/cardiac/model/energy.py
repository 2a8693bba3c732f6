"""A muscle whose natural shape contracts, held in equilibrium by the images.

The state minimizes a misfit plus the energy that the body stores on leaving that shape.
"""

from __future__ import annotations

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from femopt.cardiac.model.sampling import Term
from femopt.fem.algebra import (
    LinearSolver,
    MatrixForm,
    from_local_rows,
    local_rows,
    multiply,
)
from femopt.fem.energies import Energy
from femopt.fem.meshes import distributed, original_numbers
from femopt.fem.transfer import cell_function
from femopt.fem.values import filled
from femopt.forms.active_strain import springs
from femopt.meshing.layers import MUSCLE
from femopt.meshing.mesh import Mesh
from femopt.runtime.arrays import Array

# The images hold nearly every node, so the iterations hardly grow with the mesh, as factors would.
_SOLVER = {
    "ksp_type": "cg",
    "pc_type": "pbjacobi",
    "ksp_norm_type": "natural",
    "ksp_rtol": 1e-3,
    "ksp_max_it": 1000,
    "ksp_converged_maxits": True,
}


class ActiveHeart(Energy):
    """The stored energy on a tagged mesh. `vertices` numbers this rank's nodes in that mesh."""

    def __init__(self, mesh: Mesh) -> None:
        domain = distributed(mesh, overlap=False)
        original, self.vertices = original_numbers(domain, mesh)
        self.scalars = fd.FunctionSpace(domain, "CG", 1)
        space, volumes = fd.VectorFunctionSpace(domain, "CG", 1), mesh.volumes()
        self.state, self.natural = fd.Function(space), fd.Function(space)
        muscle = cell_function(domain, 1.0 * (mesh.tags == MUSCLE)[original])
        # A small cell is as hard to crush as a typical one.
        self.factors, self.cells = np.clip(np.median(volumes) / volumes, 1, 50), original
        self.firmness = cell_function(domain, self.factors[original])
        terms = springs(self.state, self.natural, muscle, self.firmness)
        dx, trial, test = fd.dx(degree=1), fd.TrialFunction(space), fd.TestFunction(space)
        self.form = sum(k * fd.inner(r, r) / 2 for k, r in terms) * dx
        super().__init__(self.form, self.state)
        linearized = [[fd.derivative(r, self.state, v) for v in (trial, test)] for _, r in terms]
        self.gauss_newton = MatrixForm(
            sum(k * fd.inner(*pair) for (k, _), pair in zip(terms, linearized, strict=True)) * dx
        )
        self.stiffness: PETSc.Mat | None = None
        self.kept: LinearSolver | None = None

    def contract(self, natural: Array) -> None:
        filled(self.natural, natural)

    def stiffen(self, cells: Array) -> None:
        """Make some of the mesh's cells ten times as hard to crush."""
        self.factors[cells] *= 10
        self.firmness.assign(cell_function(self.scalars.mesh(), self.factors[self.cells]))

    def value(self, inputs: Array) -> float:
        self.stiffness = None
        return super().value(inputs)

    def hessian(self, direction: Array, full_newton: bool) -> Array:
        if full_newton:
            return super().hessian(direction, full_newton)
        return multiply(self._stiffness(), direction.ravel()).reshape(direction.shape)

    def solver(self, weight: float, views: Sequence[Term]) -> LinearSolver:
        """For the Gauss-Newton Hessian of the views' misfits plus `weight` times this energy."""
        dim, stiffness = self.state.ufl_shape[0], self._stiffness()
        if self.kept is None:
            self.kept = LinearSolver(stiffness.copy(), _SOLVER, symmetric=True)
        matrix = stiffness.copy(self.kept.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        matrix.scale(weight)
        for sampler, view in views:
            roots = np.sqrt(view.misfit.weight * view.misfit.losses.curvature)
            gradients = roots[:, None] * view.image_gradients()
            rows = local_rows(sampler.matrix)
            entries = rows.data[:, None] * np.repeat(gradients, np.diff(rows.indptr), axis=0)
            columns = dim * rows.indices[:, None] + np.arange(dim)
            shape = rows.shape[0], dim * rows.shape[1]
            jacobian = sparse.csr_array(
                (entries.ravel(), columns.ravel(), dim * rows.indptr), shape
            )
            pulled = from_local_rows(jacobian, dim * len(self.vertices), matrix.comm)
            product = pulled.transposeMatMult(pulled)
            matrix.axpy(1.0, product, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
            product.destroy()
            pulled.destroy()
        return self.kept

    def _stiffness(self) -> PETSc.Mat:
        if self.stiffness is None:
            self.stiffness = self.gauss_newton()
        return self.stiffness
