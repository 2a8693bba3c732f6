"""Equations in physical time: uneven outputs, changing data, jumps, and checkpoints."""

import tracemalloc

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx
from support import assert_right_derivatives, on_ranks, picture, rates
from taping import checked, derivatives, field, number, reduced

from femopt import InputError, check_derivatives, forms, integrate, time_series
from femopt.core.equations import linear_steps
from femopt.optimize.checks import DerivativeCheck

CELLS = dx(degree=2)


def square(cells=4):
    domain = fd.UnitSquareMesh(cells, cells)
    space = fd.FunctionSpace(domain, "CG", 1)
    return domain, space, fd.TestFunction(space), *fd.SpatialCoordinate(domain)


@pytest.mark.parametrize(("scheme", "order"), [("midpoint", 2), ("euler", 1)])
def test_a_source_and_boundary_data_that_change_converge_at_uneven_times(scheme, order):
    """The solution sin(3t) (1 + x) is linear in space, so only the steps have an error."""
    _, space, w, x, _ = square()
    times = [0.5, 0.7, 1.6]

    def residual(u, t, _):
        return forms.diffusion(u, w, 0.1) - 3 * fd.cos(3 * t) * (1 + x) * w * CELLS

    def error(steps):
        states = integrate(
            residual,
            field(space, np.sin(0.6) * (1 + x)),
            None,
            steps,
            times=times,
            start=0.2,
            scheme=scheme,
            bcs=lambda t: fd.DirichletBC(space, fd.sin(3 * t) * (1 + x), (1, 2)),
        )
        exact = (field(space, np.sin(3 * t) * (1 + x)) for t in times)
        return max(
            abs(a.dat.data_ro - b.dat.data_ro).max() for a, b in zip(states, exact, strict=True)
        )

    errors = [error(steps) for steps in (8, 16, 32)]
    assert rates(errors) == pytest.approx([order] * 2, abs=0.12)
    assert errors[-1] < (1e-3 if order == 2 else 0.1)


def test_a_lumped_mass_converges_at_second_order_in_space():
    def error(cells):
        _, space, w, x, _ = square(cells)
        start = field(space, fd.cos(np.pi * x))
        end = integrate(
            lambda u, *_: forms.diffusion(u, w, 1), start, None, 40, times=0.1, lumped=True
        )
        return fd.errornorm(np.exp(-0.1 * np.pi**2) * fd.cos(np.pi * x), end)

    assert rates([error(cells) for cells in (4, 8, 16)]).min() > 1.85


def test_doses_come_at_their_times_and_an_output_follows_its_dose():
    _, space, w, *_ = square(2)
    jumps = [
        (0.0, lambda u, dose: u + dose),
        (0.3, lambda u, _: u / 2),
        (1.0, lambda u, dose: u + dose),
    ]
    states = integrate(
        lambda u, *_: u * w * dx,
        fd.Function(space),
        4.0,
        times=[0, 0.1 * 3, 1],
        time_step=0.01,
        jumps=jumps,
    )
    exact = [4, 2 * np.exp(-0.3), 2 * np.exp(-1) + 4]
    assert [state.dat.data_ro[0] for state in states] == pytest.approx(exact, rel=1e-4)


def test_a_series_of_images_drives_the_boundary_and_skips_missing_voxels():
    _, space, w, *_ = square(2)
    frames = picture(
        lambda x, y: np.stack([0 * x, 2 + 0 * x, np.where(x > 0, np.nan, 6)], -1), (8, 8)
    )
    series = time_series([0, 1, 3], frames, space)
    states = integrate(
        lambda u, *_: forms.diffusion(u, w, 1),
        *(fd.Function(space), None, 2),
        times=[0.5, 2, 5],
        bcs=lambda t: fd.DirichletBC(space, series(t), 1),
    )
    assert [fd.assemble(state * fd.ds(1)) for state in states] == pytest.approx([1, 4, 6])


def test_concentrations_stay_nonnegative_and_keep_their_integral():
    domain, space, w, x, y = square(8)
    spot = field(space, fd.conditional(abs(x - 0.5) + abs(y - 0.5) < 0.01, 1, 0))

    def after(**options):
        spread = lambda u, *_: forms.diffusion(u, w, 1)  # noqa: E731
        return integrate(spread, spot, None, 3, times=1e-3, scheme="euler", **options)

    assert after().dat.data_ro.min() < -1e-3 < 0 <= after(lumped=True).dat.data_ro.min()
    # Obtuse angles undo that.
    domain.coordinates.dat.data[:, 0] += 2 * domain.coordinates.dat.data_ro[:, 1]
    assert after(lumped=True).dat.data_ro.min() < -1e-3
    limited = after(nonnegative=True)
    assert limited.dat.data_ro.min() == 0
    assert fd.assemble(limited * dx) == pytest.approx(fd.assemble(spot * dx), rel=1e-12)


def everything(scheme="midpoint", nonlinear=False, fast=False, **options):
    """With controls in the matrix, the mass, the source, the boundary data and a jump."""
    domain, space, w, x, y = square()
    linear_steps.FEWEST_UNKNOWNS, usual = 0 if fast else 10**9, linear_steps.FEWEST_UNKNOWNS

    def model(initial, k, inflow, dose):
        def residual(u, t, c):
            reaction = (u**2 if nonlinear else u) * c["dose"] ** 2 - c["k"] * fd.sin(t) * c["dose"]
            return forms.diffusion(u, w, fd.exp(c["k"]) / 20, CELLS) + reaction * w * CELLS

        at_wall = time_series([0, 1], [inflow, initial])
        states = integrate(
            residual,
            *(initial, {"k": k, "dose": dose}, 2),
            times=[0.2, 0.7],
            scheme=scheme,
            jumps={0.4: lambda u, c: u * fd.exp(-c["dose"] * c["k"] * u)},
            bcs=lambda t: [
                fd.DirichletBC(space, at_wall(t) * dose, 1),
                fd.DirichletBC(space, inflow, 2),
            ],
            **options,
        )
        return sum(fd.assemble(state**3 * CELLS) for state in states)

    try:
        fields = (field(space, f) for f in (0.3 + x * y, 0.5 + x / 5, 1 + y / 4))
        return reduced(model, *fields, number(domain, 0.7))
    finally:
        linear_steps.FEWEST_UNKNOWNS = usual


@pytest.mark.parametrize(("scheme", "nonlinear"), [("midpoint", False), ("euler", True)])
def test_all_derivatives_are_right_also_from_checkpoints(scheme, nonlinear):
    kept = everything(scheme, nonlinear)
    assert_right_derivatives(check_derivatives(kept))
    recomputed = everything(scheme, nonlinear, checkpoints=2)
    assert derivatives(recomputed) == pytest.approx(derivatives(kept), rel=1e-7, abs=1e-10)


@pytest.mark.parametrize("checkpoints", [None, 2])
def test_summed_outer_products_give_the_same_derivatives(checkpoints, monkeypatch):
    calls = []
    usual = linear_steps._CellBasis.load
    monkeypatch.setattr(linear_steps._CellBasis, "load", lambda *a: calls.append(usual(*a)))
    fast = derivatives(everything(fast=True, checkpoints=checkpoints))
    assert calls
    assert fast == pytest.approx(derivatives(everything()), rel=1e-8, abs=1e-11)


def checked_fast():
    return checked(everything(fast=True, checkpoints=3))


def test_two_ranks_agree():
    value, figures = on_ranks(2, checked_fast)
    assert value == pytest.approx(float(everything().functional), rel=1e-9)
    assert_right_derivatives(DerivativeCheck(**figures))


def test_the_limiter_and_a_porosity_have_right_derivatives():
    _, space, w, x, y = square()

    def model(initial, porosity):
        end = integrate(
            lambda u, *_: forms.diffusion(u, w, 0.001),
            initial,
            None,
            1,
            times=1,
            mass=porosity,
            nonnegative=True,
        )
        assert end.dat.data_ro.min() == 0
        return fd.assemble(end**3 * CELLS)

    start = field(space, fd.conditional(x > 0.6, -1, 2 + y))
    assert_right_derivatives(
        check_derivatives(reduced(model, start, field(space, 1 + x)), step=1e-3)
    )


def test_checkpoints_bound_the_memory():
    domain, space, w, x, _ = square(40)

    def peak(steps, **options):
        def model(k):
            spread = lambda u, t, k: forms.diffusion(u, w, k)  # noqa: E731
            return fd.assemble(
                integrate(spread, field(space, x), k, steps, times=1, **options) ** 2 * dx
            )

        tracemalloc.start()
        reduced(model, number(domain, 0.1)).derivative()
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(2, checkpoints=1)
    assert peak(200, checkpoints=20) < peak(200) / 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [2, 1], "steps": 1}, "must increase"),
        ({"times": 1}, "either time_step"),
        ({"times": [1, 2], "time_step": [1, 1, 1]}, "one for each"),
        ({"steps": 2, "lumped": True}, "lumped needs times"),
        ({"times": 1, "steps": 1, "scheme": "rk4"}, "scheme must be"),
        ({"times": 1, "steps": 1, "jumps": {0.5: 2}}, "a function of the state"),
        ({"times": 1, "steps": 1, "jumps": {-1: lambda u, _: u}}, "before the start"),
        ({"times": 1, "steps": 1, "checkpoints": 0}, "checkpoints must be"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    _, space, w, *_ = square(2)
    with pytest.raises(InputError, match=message):
        integrate(lambda u, *_: u * w * dx, fd.Function(space), None, **arguments)
