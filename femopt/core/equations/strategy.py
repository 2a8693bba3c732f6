"""Which linear solver an equation gets: the cheapest that may work, and the next if that fails."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from firedrake.petsc import PETSc

from femopt.fem.algebra import DIRECT, LinearSolver, factoring, is_symmetric
from femopt.fem.multigrid import MULTIGRID, FieldSplit, attach_rigid_motions
from femopt.fem.values import Space, degree_of
from femopt.runtime.errors import OutOfMemory
from femopt.runtime.memory import memory_limit

_BLOCKS = {"ksp_max_it": 90, "pc_type": "bjacobi"}
_EXACT_BLOCKS = {"sub_pc_type": "lu", "sub_pc_factor_mat_ordering_type": "qmd"}
_SCALABLE = {"ksp_rtol": 1e-10, "ksp_max_it": 500}
_CG = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned"}
_GMRES = {"ksp_type": "fgmres"}
# In 2D and in 3D: beyond so many unknowns multigrid beats a factorization.
_LARGE, _LARGE_IF_MIXED = {2: 300_000, 3: 10_000}, {2: 500_000, 3: 60_000}
# Up to so many unknowns, a factorization is quicker than many iterations.
_FACTORABLE, _MANY = 200_000, 150


class Strategy:
    """`methods` are those still to try, from the present one on.

    A time step starts with each rank's factored block, which suits a matrix that is near the mass
    matrix. Options that name a preconditioner are taken as they are.
    """

    def __init__(self, space: Space, given: Mapping[str, Any], cached: bool, is_step: bool) -> None:
        self.space, self.cached, self.is_step = space, cached, is_step
        self.given = {name: value for name, value in given.items() if not name.startswith("snes")}
        self.dim = max(2, space.mesh().unique().topological_dimension)
        self.is_large = space.dim() > (_LARGE if len(space) == 1 else _LARGE_IF_MIXED)[self.dim]
        self.methods = ["direct"]
        if self.is_large:
            self.methods[:0] = ["multigrid", "indefinite"] if len(space) == 1 else ["fields"]
        if len(space) == 1 and (is_step or not self.is_large):
            self.methods.insert(0, "blocks")
        if "pc_type" in self.given:
            self.methods = ["given"]

    @property
    def method(self) -> str:
        return self.methods[0]

    def give_up_on(self, method: str) -> bool:
        """Whether there is another method to try."""
        if self.method == method and len(self.methods) > 1:
            del self.methods[0]
        return self.method != method

    def solver(self, matrix: PETSc.Mat, tolerance: float | None = None) -> LinearSolver:
        """For the present method. A `tolerance` replaces that of an iterative one."""
        if self.method == "given":
            return LinearSolver(self.with_near_null_space(matrix), self.given)
        symmetric = (self.dim == 3 or self.is_large) and is_symmetric(matrix)
        is_definite = symmetric and matrix.getDiagonal().min()[1] > 0
        if self.method == "multigrid" and not is_definite:
            self.give_up_on("multigrid")
        if self.method == "direct":
            self._require_room_for_factors(matrix, symmetric)
            options = factoring(symmetric) if matrix.size[0] > _LARGE[self.dim] else DIRECT
            return LinearSolver(matrix, options | self.given, symmetric)
        options = {
            "blocks": (_SCALABLE if self.is_large else {"ksp_rtol": 1e-12})
            | _BLOCKS
            | self._blocks(is_definite),
            "multigrid": _SCALABLE | _CG | MULTIGRID,
            "indefinite": _SCALABLE | _GMRES | {"ksp_gmres_restart": 100} | MULTIGRID,
            "fields": _SCALABLE | _GMRES | {"ksp_gmres_restart": 100, "pc_type": "fieldsplit"},
        }[self.method] | ({"ksp_rtol": tolerance} if tolerance else {})
        if self.method != "blocks":
            self.with_near_null_space(matrix)
            options |= {"ksp_max_it": _MANY} if matrix.size[0] <= _FACTORABLE else {}
        solver = LinearSolver(matrix, options | self.given, symmetric)
        if self.method == "fields":
            self._fields.set_up(solver)
        return solver

    def with_near_null_space(self, matrix: PETSc.Mat) -> PETSc.Mat:
        wants = "gamg" in self.given.values() or self.method != "given"
        if wants and len(self.space) == 1 and matrix.size[0] == self.space.dim():
            attach_rigid_motions(matrix, self.space)
        return matrix

    @cached_property
    def _fields(self) -> FieldSplit:
        return FieldSplit(self.space)

    def _blocks(self, is_definite: bool) -> dict[str, Any]:
        if self.dim == 2:
            return _GMRES | (_EXACT_BLOCKS if self.cached else {"sub_pc_factor_levels": 2})
        if not is_definite:
            return _GMRES | {"sub_pc_type": "ilu"}
        # One level of fill keeps the iterations of a time step from growing with the mesh.
        is_sparse = not self.space.shape and degree_of(self.space) == 1
        return _CG | {"sub_pc_type": "icc", "sub_pc_factor_levels": int(is_sparse)}

    def _require_room_for_factors(self, matrix: PETSc.Mat, symmetric: bool) -> None:
        """With nested dissection, the fill grows as n^(1/3) in 3D and as log n in 2D."""
        count = matrix.size[0]
        fill = 0.9 * count ** (1 / 3) if self.dim == 3 else math.log2(count + 1)
        needed = 8 * matrix.getInfo()["nz_used"] * fill * (0.6 if symmetric else 1)
        if self.is_large and needed > memory_limit():
            raise OutOfMemory(
                f"no iterative solver converged for these {count:,} unknowns, and a direct one "
                f"needs about {needed / 1e9:.3g} GB of memory, where there are "
                f"{memory_limit() / 1e9:.3g}; use a coarser mesh, or give solver_parameters"
            )
