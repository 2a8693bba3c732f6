"""How stiff is a lump that a shear wave passes through?

MR elastography shakes a tissue at a frequency ω, and images the complex amplitude u of its motion:

    -∇·(2 G ε(u)) + ∇p - ϱ ω² u = 0,   ∇·u + p/λ = 0,   G = μ (1 + iη).

The tissue is nearly incompressible. We estimate log μ at every node of a block, from one image.
"""

import firedrake as fd
import numpy as np
from helpers.common import draw, parser, say

import femopt
from femopt import forms

WIDTH, RADIUS = 40.0, 10.0  # mm
SOFT, STIFF, LAME, DAMPING = 2.5, 5.0, 2e6, 0.2  # kPa, but for the last
INERTIA = 1e-6 * (2 * np.pi * 50) ** 2  # ϱω² at 50 Hz, in kPa/mm²
NOISE = 0.01  # of the shaker's amplitude
DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


def wave(modulus, domain):
    """The real and the imaginary part, one above the other. The block's faces are shaken."""
    moves, pressures = fd.VectorFunctionSpace(domain, "CG", 2), fd.FunctionSpace(domain, "CG", 1)
    space = moves * moves * pressures * pressures
    tests, (x, y, z) = fd.TestFunctions(space), fd.SpatialCoordinate(domain)
    dx = fd.dx(degree=4)

    def part(sign, u, p, elastic, w, q):
        stress = 2 * fd.inner(modulus * fd.sym(fd.grad(elastic)), fd.grad(w)) - p * fd.div(w)
        return sign * (stress - INERTIA * fd.dot(u, w) - (fd.div(u) + p / LAME) * q) * dx

    def residual(state, _):
        re, im, p_re, p_im = fd.split(state)
        # With this sign of the imaginary part, the matrix is symmetric.
        real = part(1, re, p_re, re - DAMPING * im, *tests[::2])
        return real + part(-1, im, p_im, im + DAMPING * re, *tests[1::2])

    bcs = [
        fd.DirichletBC(space.sub(n), fd.as_vector([f(y / 6), f(z / 6), f(x / 6)]), "on_boundary")
        for n, f in enumerate((fd.cos, fd.sin))
    ]
    state = femopt.equilibrium(
        residual, fd.Function(space), None, bcs=bcs, solver_parameters=DIRECT
    )
    both = fd.TensorFunctionSpace(domain, "CG", 2, shape=(2, 3))
    return fd.Function(both).interpolate(fd.as_tensor(fd.split(state)[:2]))


def make_image(cells):
    """From a finer mesh, in which the lump has a sharp edge."""
    domain = fd.BoxMesh(*[cells] * 3, *[WIDTH] * 3)
    offset = fd.SpatialCoordinate(domain) - fd.as_vector([WIDTH / 2] * 3)
    modulus = fd.conditional(fd.dot(offset, offset) < RADIUS**2, STIFF, SOFT)
    affine = np.diag([2.0, 2, 2, 1])
    affine[:3, 3] = 1
    blank = femopt.Image.from_array(np.zeros((20, 20, 20)), affine)
    parts = femopt.to_image(wave(modulus, domain), blank.grid).array
    parts = parts + np.random.default_rng(0).normal(0, NOISE, parts.shape)
    return blank.with_array(parts[..., 0, :] + 1j * parts[..., 1, :])


if __name__ == "__main__":
    given = parser(__doc__).parse_args()
    image = make_image(5 if given.quick else 12)
    domain = fd.BoxMesh(*[4 if given.quick else 9] * 3, *[WIDTH] * 3)
    log_modulus = fd.Function(fd.FunctionSpace(domain, "CG", 1)).assign(np.log(3.0))
    problem = femopt.InverseProblem(
        forward=lambda m: wave(fd.exp(m), domain),
        misfit=lambda u: femopt.image_misfit(u, image, noise=NOISE),
        regularization=lambda m: 20 * forms.total_variation(m, 0.01),
        controls=log_modulus,
        preconditioner=300 * forms.h1_penalty(log_modulus) + 30 * forms.l2_penalty(log_modulus),
    )
    result = problem.solve(femopt.SolverOptions(max_krylov=20, stall=2e-3))

    found = np.exp(femopt.to_image(result.controls[0], image.grid).array)
    radii = np.linalg.norm(image.grid.points() - WIDTH / 2, axis=-1)
    # The mesh blurs the lump's edge over about one cell, which neither mean includes.
    lump, around = found[radii < RADIUS - 3].mean(), found[radii > RADIUS + 3].mean()
    say(f"Lump {lump:.3g} kPa (truly {STIFF:g}), background {around:.3g} kPa (truly {SOFT:g})")
    panels = {"true μ, kPa": np.where(radii < RADIUS, STIFF, SOFT), "estimate": found}
    panels["wave, real part of x"] = image.array[..., 0].real
    panels = {name: image.with_array(array) for name, array in panels.items()}
    draw(given.output / "elastography.png", panels, "viridis", alike=2)
