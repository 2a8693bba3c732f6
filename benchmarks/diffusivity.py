"""The second demo under refinement, and beside plain Firedrake with pyadjoint's TAOSolver."""

import argparse
import runpy
import sys
import time
from pathlib import Path

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("what", choices=("counts", "time"))
parser.add_argument(
    "--sizes", type=float, nargs="+", help="of the triangles (default: 4 2 1 0.5 mm; timed: 2)"
)
parser.add_argument("--peers", nargs="+", default=["lmvm", "nls"], help="TAO's methods")
parser.add_argument("--patience", type=float, default=900, help="seconds for each peer")
given, sys.argv = parser.parse_args(), sys.argv[:1]

DEMOS = Path(__file__).parent.parent / "demos"
sys.path.insert(0, str(DEMOS))
demo = argparse.Namespace(**runpy.run_path(str(DEMOS / "2_diffusivity.py")))

import firedrake as fd  # noqa: E402
import numpy as np  # noqa: E402
import pyadjoint  # noqa: E402
from firedrake import dx, grad, inner  # noqa: E402

import femopt  # noqa: E402

scans, truth = demo.make_scans(size=1.4)
brain = truth.with_array(truth.array != 0)


def with_femopt(domain: fd.MeshGeometry, steps: int | None = None) -> dict:
    with pyadjoint.set_working_tape():
        reduced, prior = demo.pose(domain, scans, brain)
        solver = femopt.SolverOptions(tolerance=1e-4, max_iterations=steps)
        return femopt.minimize(reduced, solver, preconditioner=prior).summary["convergence"]


def plain_functional(domain: fd.MeshGeometry, callback: object) -> pyadjoint.ReducedFunctional:
    """The same objective as a careful user of Firedrake would write it, with the prior's metric."""
    space = fd.FunctionSpace(domain, "CG", 1)
    inside = brain.array & (femopt.to_image(fd.Function(space).assign(1), brain.grid).array > 0)
    cloud = fd.FunctionSpace(fd.VertexOnlyMesh(domain, brain.grid.points()[inside]), "DG", 0)
    voxels = tuple(np.rint(brain.grid.to_index(cloud.mesh().coordinates.dat.data_ro)).astype(int).T)
    data = {
        day: fd.Function(cloud, val=scan.array[voxels])
        for day, scan in zip(demo.DAYS, scans, strict=True)
    }
    (x, y), u, w = fd.SpatialCoordinate(domain), fd.TrialFunction(space), fd.TestFunction(space)
    old = fd.Function(space).interpolate(fd.exp(2 * (fd.cos(x / 7) + fd.cos(y / 7) - 2)))
    new, m = fd.Function(space), fd.Function(space).assign(demo.USUAL)
    step = (u - old) * w * dx + fd.exp(m) * inner(grad(u + old) / 2, grad(w)) * dx(degree=2)
    problem = fd.LinearVariationalProblem(fd.lhs(step), fd.rhs(step), new)
    solver = fd.LinearVariationalSolver(
        problem, solver_parameters={"ksp_type": "cg", "pc_type": "bjacobi", "ksp_rtol": 1e-10}
    )
    metric = (demo.GAMMA * inner(grad(u), grad(w)) + demo.DELTA * u * w) * dx

    pyadjoint.continue_annotation()
    cost = fd.assemble(
        (demo.GAMMA * inner(grad(m), grad(m)) + demo.DELTA * (m - demo.USUAL) ** 2) / 2 * dx
    )
    for day in range(1, demo.DAYS[-1] + 1):
        solver.solve()
        old.assign(new)
        if day in data:
            miss = fd.assemble(fd.interpolate(new, cloud)) - data[day]
            cost += fd.assemble(miss**2 / (2 * demo.NOISE**2) * dx)
    pyadjoint.pause_annotation()
    control = pyadjoint.Control(m, riesz_map=fd.RieszMap(metric, constant_jacobian=True))
    return pyadjoint.ReducedFunctional(cost, control, eval_cb_post=callback)


def with_pyadjoint(domain: fd.MeshGeometry, method: str, goal: float, patience: float) -> list:
    """The objective at each evaluation, until it is as low as the goal."""
    values, deadline = [], time.perf_counter() + patience
    parameters = {"tao_type": method, "tao_gatol": 0, "tao_grtol": 0, "tao_max_it": 5000}
    if method == "nls":
        parameters |= {"tao_nls_ksp_rtol": 0.1, "tao_nls_pc_type": "python"}
        parameters |= {"tao_nls_pc_python_type": "pyadjoint.optimization.tao_solver.RieszMapPC"}

    def stop_when_done(tao: object) -> None:
        if domain.comm.bcast(min(values) <= goal or time.perf_counter() > deadline):
            tao.setConvergedReason(tao.ConvergedReason.CONVERGED_USER)

    with pyadjoint.set_working_tape():
        reduced = plain_functional(domain, lambda value, _: values.append(float(value)))
        solver = pyadjoint.TAOSolver(pyadjoint.MinimizationProblem(reduced), parameters)
        solver.tao.setMonitor(stop_when_done)
        solver.solve()
    return values


for size in given.sizes or ([4, 2, 1, 0.5] if given.what == "counts" else [2]):
    domain = femopt.to_firedrake(demo.slice_mesh(size))
    record = with_femopt(domain)
    first, last = (record["history"][n]["objective"] for n in (0, -1))
    unknowns = fd.FunctionSpace(domain, "CG", 1).dim()
    demo.say(
        f"{size:g} mm, {unknowns} unknowns: {record['iterations']} Newton steps, "
        f"{record['hessian_actions']} CG iterations, objective {first:.2f} to {last:.3f}"
    )
    if given.what == "counts":
        continue
    # Every solver stops at its first step that is this near the minimum.
    goal = last + 1e-6 * (first - last)
    steps = next(n for n, row in enumerate(record["history"]) if row["objective"] <= goal)
    # The run above has compiled the kernels, and a short run does so for each peer.
    started = time.perf_counter()
    with_femopt(domain, steps)
    ours = time.perf_counter() - started
    demo.say(f"femopt: {ours:.1f} s, {steps} steps")
    for method in given.peers:
        with_pyadjoint(domain, method, np.nextafter(first - 1, 0), given.patience)
        started = time.perf_counter()
        values = with_pyadjoint(domain, method, goal, given.patience)
        seconds, reached = time.perf_counter() - started, min(values) <= goal
        demo.say(
            f"TAOSolver {method}: {seconds:.1f} s, {seconds / ours:.1f} times as long; objective "
            f"{values[0]:.2f} to {min(values):.3f}{'' if reached else ', which is not there yet'}"
        )
