"""Algebraic multigrid for one field, and a block preconditioner for several."""

from __future__ import annotations

import itertools

import numpy as np
from firedrake.petsc import PETSc

from femopt.fem.algebra import LinearSolver, configure
from femopt.fem.meshes import node_points
from femopt.fem.values import Space, is_nodal
from femopt.runtime import parallel
from femopt.runtime.arrays import Array

MULTIGRID = {
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": 500,
    "pc_gamg_aggressive_coarsening": 2,
    "mg_levels_pc_type": "pbjacobi",
    "mg_coarse_sub_pc_factor_shift_type": "nonzero",
}
# A stiffness matrix keeps less than this fraction of a constant, compared with its diagonal.
_STIFF = 0.1


def attach_rigid_motions(matrix: PETSc.Mat, space: Space) -> None:
    """Multigrid must keep them on its coarse levels, or its iterations grow with the mesh."""
    dim = space.mesh().unique().geometric_dimension
    if not is_nodal(space) or space.shape != (dim,):
        return
    points = node_points(space)
    points -= parallel.total(points.sum(axis=0)) / (space.dim() / dim)
    modes = [np.broadcast_to(axis, points.shape) for axis in np.eye(dim)]
    for first, second in itertools.combinations(range(dim), 2):
        modes.append(np.zeros_like(points))
        modes[-1][:, first], modes[-1][:, second] = -points[:, second], points[:, first]
    vectors: list[PETSc.Vec] = []
    for mode in modes:
        vector = matrix.createVecRight()
        vector.array[:] = mode.ravel()
        for earlier in vectors:
            vector.axpy(-vector.dot(earlier), earlier)
        vector.normalize()
        vectors.append(vector)
    matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm))


class FieldSplit:
    """Block Gauss-Seidel with multigrid for each field.

    Beside a vector field, a scalar one is taken for a constraint, such as a pressure. Its block is
    replaced by an approximate Schur complement, and comes first.
    """

    def __init__(self, space: Space) -> None:
        self.parts, self.rows = [part.collapse() for part in space], space.dof_dset.field_ises
        self.vectors = [n for n, part in enumerate(self.parts) if part.value_shape]
        self.order = [n for n in range(len(space)) if n not in self.vectors] + self.vectors

    def set_up(self, solver: LinearSolver) -> None:
        matrix, split = solver.matrix, solver.ksp.getPC()
        split.setFieldSplitIS(*((str(n), self.rows[n]) for n in self.order))
        split.setFieldSplitType(PETSc.PC.CompositeType.MULTIPLICATIVE)
        with solver.options.inserted_options():
            split.setUp()
        inner = dict(zip(self.order, split.getFieldSplitSubKSP(), strict=True))
        blocks = {n: inner[n].getOperators()[0] for n in self.order}
        for n, ksp in inner.items():
            block, options = blocks[n], MULTIGRID
            if self.vectors and n not in self.vectors:
                block, is_mass = self._schur_complement(matrix, blocks, n)
                options = {"pc_type": "jacobi"} if is_mass else MULTIGRID
            attach_rigid_motions(block, self.parts[n])
            ksp.setOperators(block)
            ksp.setOptionsPrefix(None)
            with configure(ksp, {"ksp_type": "preonly"} | options).inserted_options():
                ksp.setUp()

    def _schur_complement(
        self, matrix: PETSc.Mat, blocks: dict[int, PETSc.Mat], field: int
    ) -> tuple[PETSc.Mat, bool]:
        """C - B diag(A)⁻¹ Bᵀ, and whether only its diagonal should be used.

        Where A is a stiffness matrix, as in Stokes flow, the true complement is near the mass
        matrix over the viscosity, and so is this one's diagonal. Otherwise, as in Darcy flow, all
        of it is near the true one.
        """
        complement, is_stiff = blocks[field].copy(), True
        for n in self.vectors:
            below = matrix.createSubMatrix(self.rows[field], self.rows[n])
            above = matrix.createSubMatrix(self.rows[n], self.rows[field])
            diagonal = blocks[n].getDiagonal()
            is_stiff &= is_nodal(self.parts[n]) and _is_stiffness(blocks[n], diagonal.array_r)
            diagonal.reciprocal()
            above.diagonalScale(diagonal, None)
            complement.axpy(-1.0, below.matMult(above))
        return complement, is_stiff


def _is_stiffness(matrix: PETSc.Mat, diagonal: Array) -> bool:
    ones, sums = matrix.createVecs()
    ones.set(1)
    matrix.mult(ones, sums)
    small = np.abs(sums.array_r) < _STIFF * np.abs(diagonal)
    return parallel.total(int(small.sum())) > matrix.size[0] / 4
