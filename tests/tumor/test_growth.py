"""The forward model against exact solutions."""

import firedrake as fd
import numpy as np
import pytest
from support import on_ranks, picture, rates

from femopt import MeshOptions, Simulation, TumorModel, make_mesh, simulate_tumor, to_firedrake
from femopt.tumor.model.growth import Growth


def uniform(domain, time_step, degree=1):
    return Growth(domain, [fd.as_ufl(1.0)], time_step, degree, tolerance=1e-13)


def front(x, day):
    """Ablowitz and Zeppetella's traveling wave for k = ρ = 1."""
    return (1 + np.exp((x - 40) / np.sqrt(6) - 5 * day / 6)) ** -2


def error(growth, density, exact):
    return fd.norm(fd.Function(growth.space, val=density - exact))


@pytest.mark.parametrize(
    ("dim", "degree", "coarsest"), [(2, 1, 8), (2, 2, 4), (3, 1, 8), (3, 2, 3)]
)
def test_diffusion_converges_in_space(dim, degree, coarsest):
    errors = []
    for n in (coarsest, 2 * coarsest, 4 * coarsest):
        growth = uniform(
            fd.UnitSquareMesh(n, n) if dim == 2 else fd.UnitCubeMesh(n, n, n), 4e-4, degree
        )
        (density,) = growth.simulate(
            0.5 + 0.4 * np.cos(np.pi * growth.points).prod(axis=1), [1, 0], [0.02]
        )
        mode = np.prod([fd.cos(np.pi * x) for x in fd.SpatialCoordinate(growth.space.mesh())])
        exact = 0.5 + 0.4 * np.exp(-dim * np.pi**2 * 0.02) * mode
        errors.append(fd.errornorm(exact, fd.Function(growth.space, val=density)))
    assert rates(errors)[-1] > degree + 0.85
    assert errors[-1] < 1e-3


@pytest.mark.parametrize("degree", [1, 2])
def test_a_front_converges_in_space(degree):
    errors = []
    for n in (50, 100, 200):
        growth = uniform(fd.RectangleMesh(n, 2, 100, 200 / n), 0.005, degree)
        x = growth.points[:, 0]
        (density,) = growth.simulate(front(x, 0), [1, 1], [1.0])
        errors.append(error(growth, density, front(x, 1)) * np.sqrt(n / 200))
    assert rates(errors).min() > degree + 0.8
    assert errors[-1] < 3e-3


def test_a_front_converges_at_second_order_in_time():
    errors = []
    for step in (1, 0.5, 0.25):
        growth = uniform(fd.RectangleMesh(800, 1, 100, 1), step, degree=2)
        x = growth.points[:, 0]
        errors.append(error(growth, growth.simulate(front(x, 0), [1, 1], [4.0])[0], front(x, 4)))
    assert rates(errors).min() > 1.9
    assert errors[-1] < 2e-3


def test_the_logistic_step_is_exact():
    growth = uniform(fd.UnitSquareMesh(3, 3), time_step=50)
    start = growth.points[:, 0]
    gain = np.exp(0.05 * 100)
    assert growth.simulate(start, [0, 0.05], [100])[0] == pytest.approx(
        gain * start / (1 + (gain - 1) * start)
    )


def split_ball(dim, tilt, offset):
    """A ball cut in two by a gap of about one voxel, meshed with cells three times as wide."""

    def inside(x, y, z=0):
        return (x**2 + y**2 + z**2 < 18**2) & (np.abs(x + tilt * y - offset) > 0.5 + tilt / 2)

    return to_firedrake(make_mesh(mask=picture(inside, (41,) * dim), options=MeshOptions(size=3)))


@pytest.mark.parametrize("degree", [1, 2])
def test_mass_is_conserved_without_growth(degree):
    domain = split_ball(3, 0.3, 1)
    growth = Growth(domain, [1 + fd.SpatialCoordinate(domain)[1] ** 2 / 100], 5, degree)
    start = np.exp(-((growth.points - (-6, 0, 3)) ** 2).sum(axis=1) / 30)
    (end,) = growth.simulate(start, [0.3, 0], [100])
    masses = [
        fd.assemble(fd.Function(growth.space, val=density) * fd.dx) for density in (start, end)
    ]
    assert end.max() < start.max() / 3
    assert masses[1] == pytest.approx(masses[0], rel=1e-7)
    assert growth.mass(end) == pytest.approx(masses[1])


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("tilt", "offset"), [(0, 0), (0, 1), (0, 2), (0.4, 0.7), (1, 0)])
def test_nothing_crosses_a_thin_gap(dim, tilt, offset):
    growth = Growth(split_ball(dim, tilt, offset), [fd.as_ufl(1.0)], 2)
    side = growth.points[:, 0] + tilt * growth.points[:, 1] - offset
    (density,) = growth.simulate(0.5 * (side < -4), [1, 0.1], [200])
    assert density[side < -1].min() > 0.99
    assert not density[side > 1].any()


def test_finer_cells_keep_the_time_step_and_a_density_that_is_not_negative(slice_maps):
    def summary(size, step=None):
        model = TumorModel(size=size, time_step=step, diffusion=1.0)
        return simulate_tumor(Simulation((-28, -14), days=60), model, **slice_maps).summary

    coarse, fine, careful = summary(2), summary(0.5), summary(0.5, 0.125)
    assert fine["resolution"]["time_step"] == coarse["resolution"]["time_step"]
    assert fine["quality"]["lowest_density"] > -1e-9
    assert fine["quality"]["total"] == pytest.approx(careful["quality"]["total"], rel=1e-3)


def predicted_steps():
    """The largest error, the change of the total, and the lowest density."""
    domain = split_ball(3, 0.3, 1)
    exact = uniform(domain, 2)
    quick = Growth(domain, [fd.as_ufl(1.0)], 2, tolerance=1e-7, forward_only=True)
    start = np.exp(-((exact.points - (-6, 0, 3)) ** 2).sum(axis=1) / 30)
    (wanted,), (found,) = (model.simulate(start, [0.3, 0], [60]) for model in (exact, quick))
    (empty,) = quick.simulate(0 * start, [0.3, 0], [60])
    assert not empty.any()
    return [np.abs(found - wanted).max(), quick.mass(found) / quick.mass(start) - 1, found.min()]


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_solver_that_predicts_each_step_gives_the_same_density_and_keeps_its_total(ranks):
    miss, gain, lowest = predicted_steps() if ranks == 1 else on_ranks(ranks, predicted_steps)
    # Each of 30 steps may add twice the tolerance.
    assert miss < 6e-6 and abs(gain) < 1e-12 and lowest > -1e-9
