import firedrake as fd
import numpy as np
import pytest
import ufl
from registration_cases import small_problem, smooth_field
from scipy import integrate
from support import assert_right_derivatives, on_ranks, rates

from femopt.core.functionals import TapedFunctional
from femopt.core.tape import record
from femopt.fem.cartesian.sobolev import Sobolev
from femopt.fem.meshes import node_points
from femopt.imaging.box import Box
from femopt.optimize.checks import DerivativeCheck, check_derivatives
from femopt.registration.model.transport import Transport

CASES = [
    {"scheme": "supg", "transport": "map"},
    {"scheme": "supg", "transport": "image"},
    {"scheme": "supg", "mass_preserving": True},
    {"scheme": "dg", "transport": "map"},
    {"scheme": "dg", "transport": "image"},
    {"scheme": "dg", "mass_preserving": True},
    {"distance": "l2", "regularization": "h1"},
    {"distance": "ncc", "regularization": "h2", "lesion": True},
    {"distance": "lcc", "regularization": "h3", "lesion": True},
    {"intervals": 2, "periodic": True},
    {"incompressible": True},
    {"distance": "mi", "lesion": True},
    {"distance": "mind", "lesion": True},
    {"distance": "mind", "transport": "image"},
    {"terms": True},
    {"distance": "lcc", "robust": True, "lesion": True},
    {"regularization": "sliding", "sliding_threshold": 0.3},
    {"dim": 3, "count": 12},
]


def checks(settings):
    problem = small_problem(**settings)
    point, direction, other = (smooth_field(problem, phase) for phase in (0.4, 1.3, 2.9))
    return [
        vars(
            check_derivatives(
                problem.objective,
                scale * point,
                direction,
                other,
                step=0.1 if "incompressible" in settings else 0.01,
            )
        )
        for scale in (0, 2)
    ]


@pytest.mark.parametrize("settings", CASES, ids=str)
def test_taylor_rates_at_rest_and_in_motion(settings):
    for check in checks(settings):
        assert_right_derivatives(DerivativeCheck(**check))


@pytest.mark.parametrize(
    "settings",
    [
        {"lesion": True, "terms": True},
        {"distance": "mi", "regularization": "sliding", "sliding_threshold": 0.3},
    ],
    ids=str,
)
def test_taylor_rates_on_two_ranks(settings):
    for check in on_ranks(2, checks, settings):
        assert_right_derivatives(DerivativeCheck(**check))


@pytest.mark.parametrize(("order", "divergence"), [(1, 0), (2, 0), (3, 0), (1, 3)])
def test_the_regularization_converges_to_its_seminorm(order, divergence):
    errors = []
    for cells in (16, 32):
        transport = Transport(Box((cells, cells), (np.pi, np.pi)), "supg", "image", 1)
        x, y = node_points(transport.nodes.space).T
        velocity = np.stack([np.sin(x) * np.sin(2 * y), 0 * x], axis=1)
        energy = np.vdot(
            velocity,
            Sobolev(transport.velocity_nodes, transport.geometry, order, divergence).apply(
                velocity
            ),
        )
        errors.append(abs(energy / ((5**order + divergence) * np.pi**2 / 4) - 1))
    assert rates(errors).min() > 1.9
    assert errors[-1] < 0.01


def test_the_sliding_energy_converges_to_its_integral():
    def density(y, x):
        shear, stretch = 2 * np.sin(x) * np.cos(2 * y), np.cos(x) * np.sin(2 * y)
        return 0.25 * (np.sqrt(1 + (shear**2 + 2 * stretch**2) / 0.25) - 1) + 1.5 * stretch**2

    exact, errors = integrate.dblquad(density, 0, np.pi, 0, np.pi)[0], []
    for cells in (16, 32):
        transport = Transport(Box((cells, cells), (np.pi, np.pi)), "supg", "image", 1)
        x, y = node_points(transport.nodes.space).T
        velocity = np.stack([np.sin(x) * np.sin(2 * y), 0 * x], axis=1)
        errors.append(
            abs(
                Sobolev(transport.nodes, transport.geometry, 1, 3).sliding(0.5).value(velocity)
                / exact
                - 1
            )
        )
    assert rates(errors).min() > 1.9
    assert errors[-1] < 0.01


def test_the_block_agrees_with_the_step_by_step_tape():
    transport = Transport(Box((5, 4), (1.0, 1.0), periodic=True), "supg", "image", steps=2)
    point, direction, start = np.random.default_rng(0).standard_normal((3, 20, 2))
    initial = fd.Function(transport.space, val=start[:, 0].copy())
    equation = transport.steps[0].equation

    def by_block(velocity):
        return record(transport.evolution, [initial, velocity], [transport.space])[0]

    def by_steps(velocity):
        old = initial
        for _ in range(2):
            new = fd.Function(transport.space)
            names = {equation.state: (new + old) / 2, equation.old: old}
            names[transport.parameters[0].function] = velocity
            fd.solve(ufl.replace(equation.form, names) == 0, new)
            old = new
        return old

    def derivatives(model):
        velocity = fd.Function(transport.velocities, val=0.2 * point)
        functional = TapedFunctional.of(
            lambda: fd.assemble(model(velocity) ** 4 * transport.nodal), [velocity]
        )
        value = functional.value([0.3 * point])
        return np.hstack(
            [
                value,
                np.ravel(functional.gradient()),
                np.ravel(functional.hessian([direction], True)),
            ]
        )

    assert derivatives(by_block) == pytest.approx(derivatives(by_steps), rel=1e-6, abs=1e-10)
