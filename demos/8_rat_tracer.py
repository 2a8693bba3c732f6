"""Which flow and which sources take a tracer in a rat's brain from one frame to the next?

This is the unbalanced optimal transport of Chen, Benveniste and Tannenbaum (urOMT), in voxels:

    minimize  ∫∫ ρ (|v|² + α r²) dx dt + β ∫ (ρ(T) - ρ₁)² dx
    with      ∂ρ/∂t + ∇·(ρ v) = σ Δρ + r ρ,   ρ(0) = ρ₀.

v and r vary in space, and linearly in time. Without a file, a drifting blob stands in for the rat.
"""

from itertools import permutations

import firedrake as fd
import numpy as np
from helpers.common import draw, parser, say
from scipy import ndimage

import femopt
from femopt import forms

T, SIGMA, ALPHA, BETA = 4.0, 0.002, 1e4, 50.0
NODAL = fd.dx(scheme="KMV", degree=1)


def voxel_mesh(change):
    """With a vertex in each voxel where 97% of the change happens. Also gives the other voxels."""
    squares = ndimage.gaussian_filter(change**2, 1.0)
    ordered = np.sort(squares, axis=None)
    large = squares > ordered[np.searchsorted(ordered.cumsum(), 0.03 * ordered.sum())]
    cubes = np.argwhere(ndimage.maximum_filter(large, 2, origin=-1)[:-1, :-1, :-1])
    paths = [np.cumsum([[0, 0, 0], *axes], axis=0) for axes in permutations(np.eye(3, dtype=int))]
    corners = (cubes[:, None, None] + paths).reshape(-1, 3)
    points, cells = np.unique(corners, axis=0, return_inverse=True)
    outside = np.ones(change.shape, bool)
    outside[tuple(points.T)] = False
    mesh = femopt.Mesh(1.0 * points, cells.reshape(-1, 4), np.ones(len(cells) // 4, int))
    return femopt.to_firedrake(mesh), outside


def evolve(first, second, steps, rounding, v0, v1, r0, r1):
    """The objective within the mesh, and the density after each step."""
    space, times = r0.function_space(), np.linspace(0, T, steps + 1)
    v, r = femopt.time_series([0, T], [v0, v1]), femopt.time_series([0, T], [r0, r1])
    w, initial = fd.TestFunction(space), femopt.to_function(first, space)

    def residual(rho, t, _):
        return (fd.dot(SIGMA * fd.grad(rho) - rho * v(t), fd.grad(w)) - r(t) * rho * w) * NODAL

    states = femopt.integrate(residual, initial, None, 1, times=times, lumped=True)
    simpson = T / steps / 3 * np.array([1, *np.tile([4, 2], steps // 2)[:-1], 1])
    # With |ρ|, rounded for the optimizer, an undershoot cannot lower the cost.
    cost = sum(
        weight * fd.sqrt(rho**2 + rounding**2) * (fd.dot(v(t), v(t)) + ALPHA * r(t) ** 2)
        for weight, t, rho in zip(simpson, times, states, strict=True)
    )
    return fd.assemble(cost * NODAL) + 2 * BETA * femopt.image_misfit(states[-1], second), states


def solve(domain, first, second, iterations):
    scalars, vectors = fd.FunctionSpace(domain, "CG", 1), fd.VectorFunctionSpace(domain, "CG", 1)
    # The first guess has no flow, and at each node the best constant rate.
    before, after = (femopt.to_function(frame, scalars).dat.data_ro for frame in (first, second))
    rates = np.linspace(-1, 1, 201)[:, None]
    grown = before * np.exp(rates * T)
    best = np.argmin(ALPHA * rates * (grown - before) + BETA * (grown - after) ** 2 + rates**2, 0)
    flows, sources = ([fd.Function(space) for _ in range(2)] for space in (vectors, scalars))
    sources[0].dat.data[:] = sources[1].dat.data[:] = rates[best, 0]

    def objective(*controls):
        value, states = evolve(first, second, 4, 5.0, *controls)
        return value + fd.assemble(sum(4 * BETA * fd.min_value(s, 0) ** 2 for s in states) * NODAL)

    # Forms that curve about as the objective does: most where there is much tracer.
    mean = (first.array + second.array) / 2
    rho = 1 + femopt.to_function(first.with_array(mean), scalars)
    top = 5 + femopt.to_function(first.with_array(ndimage.maximum_filter(mean, 3)), scalars)
    near = [
        10 * forms.l2_penalty(top * v, NODAL) + 100 * forms.l2_penalty(top * fd.grad(v), NODAL)
        for v in flows
    ]
    near += [(ALPHA * T / 3 * rho + 300 * rho**2) * r**2 * NODAL for r in sources]
    problem = femopt.InverseProblem(None, objective, None, flows + sources, preconditioner=near)
    options = femopt.SolverOptions(max_iterations=iterations, max_krylov=10)
    return problem.solve(options).controls


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("frames", nargs="?", help="a series of volumes")
    arguments.add_argument("--pair", type=int, default=0, help="the first of the two frames")
    given = arguments.parse_args()
    if given.frames:
        frames = np.moveaxis(femopt.read_image(given.frames).array, -1, 0)[given.pair :][:2]
    else:
        x = np.indices((20, 16, 16)).T - 8.0
        frames = [(300 + 30 * n) * np.exp(-((x - (n, 0, 0)) ** 2).sum(-1).T / 12) for n in (0, 1)]
    first, second = (femopt.Image.from_array(frame.astype(float)) for frame in frames)
    domain, outside = voxel_mesh(change := second.array - first.array)
    controls = solve(domain, first, second, iterations=3 if given.quick else 30)

    # Four times the steps show that the result does not rest on their error.
    value, states = evolve(first, second, 16, 0.0, *controls)
    value += BETA * np.square(change[outside]).sum()
    last = np.where(outside, first.array, femopt.to_image(states[-1], first.grid).array)
    say(f"Objective {value:.4g}; without flow or sources it is {BETA * (change**2).sum():.4g}")
    say(f"Undershoots hold {-last[last < 0].sum() / last.sum():.1%} of the tracer")
    speed = np.linalg.norm(femopt.to_image(controls[0], first.grid).array, axis=-1)
    panels = {"first frame": first, "second frame": second, "model": first.with_array(last)}
    panels["speed at the start"] = first.with_array(speed)
    draw(given.output / "rat_tracer.png", panels, "magma", alike=3)
