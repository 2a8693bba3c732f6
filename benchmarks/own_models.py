"""A user's diffusion and elasticity on the atlas's mesh, beside plain Firedrake with pyadjoint.

The control is a field. Both sides solve to 1e-10 or better with CG: plain Firedrake with ICC for
diffusion, and with GAMG and the rigid motions for elasticity. Each line is a process of its own.
"""

from __future__ import annotations

import argparse
import itertools
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import femopt
from femopt import forms
from femopt.imaging.tissue import atlas_file

DAYS, DIFFUSIVITY = 2.0, 10.0
CG = {"ksp_type": "cg", "ksp_rtol": 1e-10, "ksp_max_it": 2000}


def diffusion(
    domain: Any,
    control: Any,
    tool: str,
    steps: int,
    checkpoints: int | None,
    law: Any = lambda k: k,
) -> Any:
    import firedrake as fd

    space, x = control.function_space(), fd.SpatialCoordinate(domain)
    w, state = fd.TestFunction(space), fd.Function(space)
    state.interpolate(fd.exp(-((x[0] + 28) ** 2 + (x[1] + 14) ** 2 + (x[2] - 30) ** 2) / 400))
    if tool == "femopt":
        return femopt.integrate(
            lambda c, t, k: forms.diffusion(c, w, DIFFUSIVITY * law(k), fd.dx(degree=1)),
            *(state, control, steps),
            times=DAYS,
            checkpoints=checkpoints,
        )
    trial, new = fd.TrialFunction(space), fd.Function(space)
    form = (trial - state) * w * steps / DAYS * fd.dx
    form += forms.diffusion((trial + state) / 2, w, DIFFUSIVITY * control)
    problem = fd.LinearVariationalProblem(fd.lhs(form), fd.rhs(form), new, constant_jacobian=True)
    options = CG | {"pc_type": "bjacobi", "sub_pc_type": "icc"}
    solver = fd.LinearVariationalSolver(problem, solver_parameters=options)
    for _ in range(steps):
        solver.solve()
        state.assign(new)
    return state


def elasticity(domain: Any, control: Any, tool: str, *_: Any) -> Any:
    """The brain sags under its weight, on springs at its surface."""
    import firedrake as fd

    space = fd.VectorFunctionSpace(domain, "CG", 1)
    w, state = fd.TestFunction(space), fd.Function(space)

    def residual(u: Any, shear: Any) -> Any:
        loads = 0.1 * fd.dot(u, w) * fd.ds + 1e-2 * w[2] * fd.dx
        return forms.linear_elasticity(u, w, shear, 4 * shear) + loads

    if tool == "femopt":
        return femopt.equilibrium(residual, state, control)
    x, axes = fd.SpatialCoordinate(domain), [fd.Constant(axis) for axis in np.eye(3)]
    with fd.adjoint.stop_annotating():
        modes = [*axes, *(fd.cross(axis, x) for axis in axes)]
        motions = fd.VectorSpaceBasis([fd.Function(space).interpolate(mode) for mode in modes])
        motions.orthonormalize()
    form, options = residual(fd.TrialFunction(space), control), CG | {"pc_type": "gamg"}
    fd.solve(fd.lhs(form) == fd.rhs(form), state, solver_parameters=options, near_nullspace=motions)
    return state


def seconds(job: Callable[..., object], *arguments: Any) -> float:
    started = time.perf_counter()
    job(*arguments)
    return time.perf_counter() - started


def measure(arguments: argparse.Namespace) -> None:
    import firedrake as fd
    from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation

    (model,), (tool,), (size,), (steps,) = (
        getattr(arguments, name) for name in ("models", "tools", "sizes", "steps")
    )
    domain = femopt.to_firedrake(femopt.make_mesh(options=femopt.MeshOptions(size=size)))
    space, x = fd.FunctionSpace(domain, "CG", 1), fd.SpatialCoordinate(domain)
    control = fd.Function(space).assign(1.0)
    waves = [fd.Function(space).interpolate(1 + 0.3 * fd.sin(x[0] / n)) for n in (9, 11, 13, 15)]
    continue_annotation()
    state = globals()[model](domain, control, tool, steps, arguments.checkpoints)
    cost = ReducedFunctional(fd.assemble(fd.inner(state, state) * fd.dx), Control(control))
    pause_annotation()

    def hessian_seconds(direction: Any) -> float:
        return np.nan if arguments.no_hessian else seconds(cost.hessian, direction)

    # The first round compiles. Each has a new point, so that nothing is left from the one before.
    rounds = [
        [seconds(cost, point), seconds(cost.derivative), hessian_seconds(waves[-1 - n])]
        for n, point in enumerate(waves[: 1 + arguments.repeats])
    ]
    value, gradient, hessian = np.median(rounds[1:] or rounds, axis=0)
    if domain.comm.rank == 0:
        print(
            f"{f'{model} {tool} {size:g} mm, {steps} steps':34} nodes {space.dim()} "
            f"value {value:.3g} gradient {gradient:.3g} hessian {hessian:.3g} "
            f"GB {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} "
            f"objective {float(cost.functional):.8g}"
        )


def variances(size: float) -> None:
    """The time of a fit of the log-diffusivity under a Matérn prior, and of its variances."""
    import firedrake as fd

    domain = femopt.to_firedrake(femopt.make_mesh(options=femopt.MeshOptions(size=size)))
    space, x = fd.FunctionSpace(domain, "CG", 1), fd.SpatialCoordinate(domain)

    def forward(logarithm: Any, steps: int = 5) -> Any:
        return diffusion(domain, logarithm, "femopt", steps, None, fd.exp)

    truth = fd.Function(space).interpolate(0.5 * fd.sin(x[0] / 15) * fd.cos(x[2] / 20))
    scan = femopt.to_image(forward(truth, steps=15), femopt.read_image(atlas_file("t1")).grid)
    noisy = scan.array + np.random.default_rng(0).normal(0, 0.02, scan.array.shape)
    scan, prior = scan.with_array(noisy), femopt.MaternPrior(space, 0.5**2, 40)
    problem = femopt.InverseProblem(
        forward, lambda c: femopt.image_misfit(c, scan, noise=0.02), prior, fd.Function(space)
    )
    found: list[Any] = []
    fit = seconds(problem.solve)
    modes = seconds(lambda: found.append(problem.posterior()))
    print(
        f"{f'variances {size:g} mm':34} nodes {space.dim()} fit {fit:.3g} modes {modes:.3g} "
        f"variance {seconds(found[0].variance):.3g} rank {len(found[0].eigenvalues)}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=["diffusion", "elasticity"])
    parser.add_argument("--tools", nargs="+", default=["femopt", "plain"])
    parser.add_argument("--sizes", nargs="+", type=float, default=[8.25, 3.22], help="in mm")
    parser.add_argument("--steps", nargs="+", type=int, default=[20])
    parser.add_argument("--checkpoints", type=int)
    parser.add_argument("--repeats", type=int, default=3, choices=range(4))
    parser.add_argument("--no-hessian", action="store_true")
    parser.add_argument("--variances", action="store_true", help="time a posterior instead")
    arguments = parser.parse_args()
    if arguments.variances:
        sys.argv[1:] = []
        variances(arguments.sizes[-1])
        return
    names = "models", "tools", "sizes", "steps"
    cases = list(itertools.product(*(getattr(arguments, name) for name in names)))
    if len(cases) == 1:
        sys.argv[1:] = []
        measure(arguments)
        return
    for case in cases:
        words = [f"--{name}={value}" for name, value in zip(names, case, strict=True)]
        subprocess.run([sys.executable, *sys.argv, *words], check=True)


if __name__ == "__main__":
    main()
