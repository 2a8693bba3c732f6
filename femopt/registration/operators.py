"""The registration's fast operators, for a user's own `InverseProblem`."""

from __future__ import annotations

from typing import Any

import pyadjoint

from femopt.core.tape import record_functional, record_linear
from femopt.fem.values import Function, values_of
from femopt.imaging.image import Image
from femopt.io.arguments import checked
from femopt.io.images import ImageSource, read_real
from femopt.optimize.objective import Preconditioner
from femopt.optimize.options import SolverOptions
from femopt.registration.model.flow import velocity_on_grid
from femopt.registration.model.problem import build
from femopt.registration.model.stages import plan, resolve_derivatives
from femopt.registration.options import RegistrationOptions
from femopt.registration.preprocessing.pair import prepared
from femopt.runtime.errors import InputError


class RegistrationOperators:
    """The operators of `register` on its finest mesh, for a pair of images.

    The images are scaled and aligned as `register` does it. The mesh is Cartesian, with axes along
    the fixed image's and lengths in mm. Each method records one block on pyadjoint's tape, and one
    object serves one problem.

    Parameters
    ----------
    fixed, moving : Image or path
        The two images.
    options : RegistrationOptions, optional
        The distance, the mesh and the transport scheme, with one interval and finite elements.
    derivatives : {"exact", "approximate"}
        With "approximate", `misfit` takes its value from the map that RK4 traces.

    Attributes
    ----------
    space : firedrake.FunctionSpace
        That of the velocity.
    dx : ufl.Measure
        Quadrature at the nodes, with which `register` integrates its regularization.
    beta : float
        The weight that `register` gives that regularization.
    preconditioner : object
        For `InverseProblem`: a multigrid cycle for that regularization plus the image's gradients.

    Examples
    --------
    >>> operators = femopt.RegistrationOperators("fixed.nii.gz", "moving.nii.gz")
    >>> problem = femopt.InverseProblem(
    ...     forward=operators.transport,
    ...     misfit=operators.misfit,
    ...     regularization=lambda v: operators.beta * femopt.forms.h1_penalty(operators.project(v)),
    ...     controls=firedrake.Function(operators.space),
    ...     preconditioner=operators.preconditioner,
    ... )
    >>> warp = operators.warp(*problem.solve().controls)
    """

    @checked
    def __init__(
        self,
        fixed: ImageSource,
        moving: ImageSource,
        options: RegistrationOptions | None = None,
        *,
        derivatives: str = "exact",
    ) -> None:
        options, fixed = options or RegistrationOptions(), read_real(fixed)
        if options.backend != "fem" or options.intervals > 1 or options.affine_only:
            raise InputError("these operators need finite elements and a flow of one interval")
        is_traced = (
            resolve_derivatives(options, SolverOptions(derivatives=derivatives)).derivatives
            != "exact"
        )
        with pyadjoint.stop_annotating():
            self._pair, self._grid = prepared(fixed, moving, options), fixed.grid
            stage = plan(self._pair, options, is_traced)[-1]
            problem = build(self._pair, stage, options)
        flow: Any = problem.flow
        self._flow = flow
        self._admissible, self.beta = problem.objective.inner, stage.beta
        self.space, self.dx = flow.transport.velocities, flow.transport.nodal
        objective = problem.objective
        self.preconditioner = Preconditioner(
            objective.precondition, objective.update_preconditioner
        )

    def project(self, velocity: Function) -> Function:
        """The velocity with zeros on the boundary and, if `incompressible`, without divergence."""
        return record_linear(self._admissible, velocity, self.space)

    def transport(self, velocity: Function) -> Function:
        """The displacement of the map that the projected velocity generates in unit time."""
        return self._flow.solve(self.project(velocity))

    def misfit(self, displacement: Function) -> float:
        """The distance between the fixed image and the moving image under that displacement."""
        return record_functional(self._flow.misfit, displacement)

    def warp(self, velocity: Function) -> Image:
        """The whole map as a displacement on the fixed image's grid, for `warp_image`."""
        projected = self._admissible.evaluate(values_of(velocity))
        return self._pair.warp(velocity_on_grid(self._flow, projected, self._flow.box), self._grid)
