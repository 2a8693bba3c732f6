"""Each fast kernel against the general code that could replace it, on one rank."""

import timeit
from collections.abc import Callable
from unittest import mock

import firedrake as fd
import numpy as np
from helpers.measuring import show
from scipy import ndimage

import femopt
from femopt import forms
from femopt.core.functionals import TapedFunctional
from femopt.core.replay.integrals import IntegralBlock
from femopt.core.stepping.nodal import NodalStep
from femopt.fem.algebra import MatrixForm
from femopt.fem.cartesian.sobolev import Sobolev
from femopt.fem.values import values_of
from femopt.forms.growth import logistic_step
from femopt.imaging.box import Box
from femopt.imaging.interpolation.resampling import sample
from femopt.imaging.interpolation.splines import Spline
from femopt.imaging.transforms.trajectories import Velocity
from femopt.imaging.transforms.warps import pull_back
from femopt.registration.model.transport import Transport

Pair = tuple[Callable[[], object], Callable[[], object]]
RANDOM = np.random.default_rng(0)
VOXELS = (96, 96, 96)


def tetrahedra(cells: int = 24) -> fd.Function:
    space = fd.FunctionSpace(fd.CubeMesh(cells, cells, cells, 3.0 * cells), "CG", 1)
    return fd.Function(space, val=RANDOM.random(space.dim()))


def smooth_field(*components: int) -> femopt.Image:
    noise = RANDOM.standard_normal((*VOXELS, *components))
    array = 20 * ndimage.gaussian_filter(noise, 3, axes=(0, 1, 2)).astype(np.float32)
    return femopt.Image(array, femopt.Image.from_array(np.zeros(VOXELS), np.eye(4)).grid)


def value_and_gradient(misfit: Callable[[fd.Function], float], control: fd.Function) -> Callable:
    functional = TapedFunctional.of(lambda: misfit(control), [control])
    return lambda: (functional.value([RANDOM.random(1)]), functional.gradient())


def affine_equation() -> Pair:
    """Objective and gradient of 20 steps of diffusion."""
    initial = tetrahedra()
    space = initial.function_space()
    test, rate = fd.TestFunction(space), fd.Function(fd.FunctionSpace(space.mesh(), "R", 0), val=1)

    def residual(middle: fd.Function, old: fd.Function, k: fd.Function) -> object:
        return forms.time_derivative(middle, old, test, 1.0) + forms.diffusion(middle, test, k)

    def fast(k: fd.Function) -> float:
        return fd.assemble(femopt.grow(initial, [1.0], [k, 0.0], [20], 1.0)[0] ** 2 * fd.dx)

    def general(k: fd.Function) -> float:
        solver = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12}
        final = femopt.integrate(residual, initial, k, 20, solver_parameters=solver)
        return fd.assemble(final**2 * fd.dx)

    return value_and_gradient(fast, rate), value_and_gradient(general, rate)


def nodal_step() -> Pair:
    """One step of logistic growth."""
    density = tetrahedra()
    step, values = NodalStep(lambda m: [logistic_step(m, 0.03, 5.0)], 1, []), values_of(density)
    expression = fd.interpolate(logistic_step(density, 0.03, 5.0), density.function_space())
    return lambda: step.forward(values), lambda: fd.assemble(expression)


def cartesian_assembly() -> Pair:
    """The matrix of a transport step."""
    transport = Transport(Box((32, 32, 32), (64.0, 64.0, 64.0)), "supg", "image", 1)
    middle, old = fd.Function(transport.space), fd.Function(transport.space)
    velocity = transport.parameters[0].function
    form = fd.derivative(transport.scheme.residual(middle, old, velocity, "image"), middle)
    return transport.stencil.assembler(transport.geometry(form)), MatrixForm(form)


def additive_preconditioner() -> Pair:
    """The set-up and three uses, as in one Newton step."""
    transport = Transport(Box((48, 48, 48), (96.0, 96.0, 96.0)), "supg", "map", 1)
    sobolev = Sobolev(transport.velocity_nodes, transport.geometry, 1, 2.0)
    dual = RANDOM.standard_normal((len(sobolev.free), 3))
    blocks = dual[:, None] * dual[:, :, None]

    def step(additive: bool) -> object:
        sobolev.prepare_inverse(0.05, blocks, additive=additive)
        return [sobolev.inverse(dual) for _ in range(3)]

    return lambda: step(True), lambda: step(False)


def integral_block() -> Pair:
    """A Hessian action of an assembled misfit."""
    state = tetrahedra(8)

    def action(replaced: bool) -> Callable[[], object]:
        functional = TapedFunctional.of(lambda: fd.assemble(state**4 * fd.dx), [state])
        functional.gradient()
        with mock.patch.object(IntegralBlock, "can_replace", lambda block: replaced):
            functional.hessian([values_of(state)], True)
        return lambda: functional.hessian([values_of(state)], True)

    return action(True), action(False)


def linear_warp() -> Pair:
    """A displacement field, pulled back by another."""
    image, warp = smooth_field(3), smooth_field(3)
    return lambda: pull_back(image, warp), lambda: sample(image, warp.grid.points() + warp.array)


def trajectories() -> Pair:
    """The eight samples of a velocity that two Runge-Kutta steps take."""
    field = smooth_field(3)
    field = field.with_array(field.array / np.abs(field.array).max())
    box = Box(tuple(n - 1 for n in VOXELS), tuple(n - 1.0 for n in VOXELS))
    velocity = Velocity(np.moveaxis(field.array, -1, 0)[None], box)
    return (
        lambda: velocity.displacement(field.grid, np.eye(3), True),
        lambda: [pull_back(field, field) for _ in range(8)],
    )


def cubic_spline() -> Pair:
    """An image at displaced voxels."""
    image, shifts = smooth_field().array, np.moveaxis(smooth_field(3).array, -1, 0).copy()
    spline, coefficients = Spline(image, Box(VOXELS, VOXELS)), ndimage.spline_filter(image)
    return (
        lambda: spline.evaluate(shifts),
        lambda: ndimage.map_coordinates(coefficients, np.indices(VOXELS) + shifts, prefilter=False),
    )


def seconds(call: Callable[[], object]) -> float:
    call()
    return float(np.median(timeit.repeat(call, number=1, repeat=5)))


def main() -> None:
    for kernel in (
        affine_equation,
        nodal_step,
        cartesian_assembly,
        additive_preconditioner,
        integral_block,
        linear_warp,
        trajectories,
        cubic_spline,
    ):
        fast, general = map(seconds, kernel())
        figures = {"fast_ms": 1e3 * fast, "general_ms": 1e3 * general, "gain": general / fast}
        show(kernel.__name__, figures)


if __name__ == "__main__":
    main()
