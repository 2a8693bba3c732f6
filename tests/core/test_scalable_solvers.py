"""The solvers for large equations, here on small ones, and equations without a solution."""

import firedrake as fd
import pytest
from firedrake import div, dx, grad, inner
from support import assert_right_derivatives, on_ranks
from taping import field, number, reduced

from femopt import FemoptError, SolverOptions, check_derivatives, equilibrium, forms, minimize
from femopt.core.equations import strategy
from femopt.fem.algebra import DIRECT, LinearSolver


def elasticity(domain):
    space = fd.VectorFunctionSpace(domain, "CG", 1)
    w = fd.TestFunction(space)
    return (
        space,
        lambda u, k: forms.linear_elasticity(u, w, k, 4) + w[2] * dx,
        fd.DirichletBC(space, 0, 1),
    )


def advection(domain):
    space = fd.FunctionSpace(domain, "CG", 1)
    w = fd.TestFunction(space)
    return (
        space,
        lambda u, k: forms.diffusion(u, w, k + u**2) + (3 * u.dx(0) - 1) * w * dx,
        fd.DirichletBC(space, 0, 1),
    )


def stokes(domain):
    space = fd.VectorFunctionSpace(domain, "CG", 2) * fd.FunctionSpace(domain, "CG", 1)
    w, q = fd.TestFunctions(space)

    def residual(state, k):
        u, p = fd.split(state)
        return (k * inner(grad(u), grad(w)) - p * div(w) + div(u) * q + w[2]) * dx

    return space, residual, fd.DirichletBC(space.sub(0), 0, (1, 2, 3))


def darcy(domain):
    space = fd.FunctionSpace(domain, "RT", 1) * fd.FunctionSpace(domain, "DG", 0)
    w, q = fd.TestFunctions(space)

    def residual(state, k):
        u, p = fd.split(state)
        return (k * inner(u, w) - p * div(w) - (div(u) - 1) * q) * dx

    return space, residual, None


def solved(model, cells, large=True):
    """The norm, its derivative, and the most iterations and the preconditioners of the solves."""
    domain = fd.UnitCubeMesh(cells, cells, cells)
    (space, residual, bcs), seen, checked = globals()[model](domain), [], LinearSolver._checked

    def watched(solver, *arguments, **keywords):
        checked(solver, *arguments, **keywords)
        seen.append((solver.ksp.its, solver.ksp.pc.type))

    def norm(k):
        given = None if large else DIRECT
        state = equilibrium(residual, fd.Function(space), k, bcs=bcs, solver_parameters=given)
        return fd.assemble(inner(state, state) * dx)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(strategy, "_LARGE", {3: 0})
        patch.setattr(strategy, "_LARGE_IF_MIXED", {3: 0})
        patch.setattr(LinearSolver, "_checked", watched)
        cost = reduced(norm, number(domain, 2.0))
        figures = [float(cost.functional), float(cost.derivative(apply_riesz=True)[0])]
    return figures, max(seen)[0], sorted({kind for _, kind in seen})


@pytest.mark.parametrize(
    ("model", "cells", "kind"),
    [
        ("elasticity", 8, "gamg"),
        pytest.param("advection", 9, "gamg", marks=pytest.mark.slow),
        pytest.param("stokes", 3, "fieldsplit", marks=pytest.mark.slow),
        pytest.param("darcy", 4, "fieldsplit", marks=pytest.mark.slow),
    ],
)
def test_iterations_stay_level_and_the_result_is_the_direct_one(model, cells, kind):
    figures, coarse, kinds = solved(model, cells)
    assert figures == pytest.approx(solved(model, cells, large=False)[0], rel=1e-6)
    _, fine, more = solved(model, 2 * cells)
    print(coarse, fine)
    assert kinds == more == [kind]
    assert fine < 1.6 * coarse


@pytest.mark.parametrize(("model", "cells"), [("elasticity", 8), ("stokes", 3)])
def test_two_ranks_agree(model, cells):
    figures, _, kinds = on_ranks(2, solved, model, cells)
    assert figures == pytest.approx(solved(model, cells)[0], rel=1e-6)
    assert "lu" not in kinds


def test_a_lack_of_memory_is_named(monkeypatch):
    space, residual, bcs = elasticity(fd.UnitCubeMesh(8, 8, 8))
    monkeypatch.setattr(strategy, "_LARGE", {3: 0})
    monkeypatch.setenv("FEMOPT_MEMORY_GB", "0.001")
    with pytest.raises(FemoptError, match=r"needs about [\d.]+ GB of memory"):
        equilibrium(residual, fd.Function(space), 1.0, bcs=bcs, solver_parameters={"ksp_max_it": 1})


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("given", [None, DIRECT])
@pytest.mark.parametrize("cube", [False, True])
def test_an_equation_without_a_solution_is_refused(nonlinear, given, cube):
    space = fd.FunctionSpace(fd.UnitCubeMesh(3, 3, 3) if cube else fd.UnitSquareMesh(6, 6), "CG", 1)
    w = fd.TestFunction(space)

    def residual(u, _):
        return forms.diffusion(u, w, 1 + inner(grad(u), grad(u)) if nonlinear else 1) - w * dx

    with pytest.raises(FemoptError, match="solution"):
        equilibrium(residual, fd.Function(space), None, solver_parameters=given)


def test_a_replay_does_not_depend_on_earlier_ones():
    """u³ - u = k has three roots for small k, and only a negative one for k = -2."""
    space = fd.FunctionSpace(domain := fd.UnitSquareMesh(2, 2), "DG", 0)
    w = fd.TestFunction(space)

    def mean(k):
        state = equilibrium(lambda u, k: (u**3 - u - k) * w * dx, field(space, -0.7), k)
        return fd.assemble(state * dx)

    cost = reduced(mean, number(domain, 0.0))
    assert cost(number(domain, 2.0)) > 1
    assert cost(number(domain, 0.0)) == pytest.approx(-1)
    assert_right_derivatives(check_derivatives(cost))


@pytest.mark.parametrize("bounds", [None, (0, 50)])
@pytest.mark.parametrize("options", [{}, {"method": "lbfgs"}, {"globalization": "trust-region"}])
def test_every_method_backs_off_from_a_step_without_a_solution(options, bounds):
    """Bratu's problem has none beyond k of about 7."""
    space = fd.FunctionSpace(fd.UnitSquareMesh(5, 5), "CG", 1)
    w, bcs = fd.TestFunction(space), fd.DirichletBC(space, 0, "on_boundary")

    def state(k):
        residual = lambda u, k: forms.diffusion(u, w, 1) - k * fd.exp(u) * w * dx  # noqa: E731
        return equilibrium(residual, fd.Function(space), k, bcs=bcs)

    data = state(field(space, 6.5))
    cost = reduced(
        lambda k: fd.assemble((1e4 * (state(k) - data) ** 2 + 1e-2 * (k - 6.5) ** 2) * dx),
        field(space, 1.0),
    )
    assert (
        minimize(cost, SolverOptions(**options), bounds=bounds).summary["quality"]["objective"]
        < 0.1
    )
