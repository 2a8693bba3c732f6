"""Named parameters, noise, priors, intervals, and the choice of a weight."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx
from support import assert_right_derivatives, on_ranks, picture

import femopt
from femopt import InputError, InverseProblem, MaternPrior, ScalarParameter, image_misfit

NOISE = 0.05


def square(cells=8):
    domain = fd.RectangleMesh(cells, cells, 20, 20, -20, -20)
    return fd.FunctionSpace(domain, "CG", 1), *fd.SpatialCoordinate(domain)


def noisy(function, seed=0, noise=NOISE):
    image = picture(function, (40, 40))
    return image.with_array(image.array + noise * np.random.default_rng(seed).normal(size=(40, 40)))


def line(image, noise=NOISE, **controls):
    """offset + slope (x/20 + 1), through an equation."""
    space, x, _ = square()
    w = fd.TestFunction(space)

    def residual(u, c):
        return (u - c["offset"] - c["slope"] * (x / 20 + 1)) * w * dx

    return InverseProblem(
        lambda **c: femopt.equilibrium(residual, fd.Function(space), c),
        lambda u: image_misfit(u, image, noise=noise),
        controls={"offset": 0.0, "slope": 1.0} | controls,
    )


def regression(image, weights):
    design = np.column_stack([np.ones(1600), image.grid.points()[..., 0].ravel() / 20 + 1])
    covariance = np.linalg.inv(design.T * weights.ravel() @ design)
    return covariance @ design.T @ (weights * np.nan_to_num(image.array)).ravel(), covariance


SLOPING = noisy(lambda x, y: 1 + 2 * (x / 20 + 1))


def fitted_line(positive):
    problem = line(SLOPING, slope=ScalarParameter(1.0, positive=positive))
    result, posterior = problem.solve(), problem.posterior()
    total = posterior.of(lambda offset, slope: offset + 3 * slope)
    correlations = posterior.correlations().tolist()
    return result.summary["verdict"], result.tables["estimates"], correlations, total.deviation


@pytest.mark.parametrize(("positive", "ranks"), [(False, 1), (True, 2)])
def test_intervals_and_correlations_are_those_of_linear_regression(positive, ranks):
    verdict, rows, correlations, deviation = on_ranks(ranks, fitted_line, positive)
    best, covariance = regression(SLOPING, np.full((40, 40), NOISE**-2))
    deviations = np.sqrt(covariance.diagonal())
    assert (verdict, [row["parameter"] for row in rows]) == ("good", ["offset", "slope"])
    assert [row["value"] for row in rows] == pytest.approx(best, rel=1e-5)
    assert [row["upper_90"] - row["value"] for row in rows] == pytest.approx(
        1.645 * deviations, 2e-3
    )
    assert np.array(correlations) == pytest.approx(
        covariance / np.outer(deviations, deviations), abs=1e-4
    )
    assert deviation == pytest.approx(np.sqrt([1, 3] @ covariance @ [1, 3]), rel=1e-3)


def test_a_positive_parameter_has_right_derivatives_and_its_name_is_saved(tmp_path):
    problem = line(noisy(lambda x, y: 3 + x / 10), slope=ScalarParameter(0.5, positive=True))
    assert_right_derivatives(problem.check_derivatives())
    femopt.save(result := problem.solve(), tmp_path)
    assert femopt.load(tmp_path).estimates == pytest.approx(result.estimates)
    assert "upper 90" in (tmp_path / "report.html").read_text()


def test_a_map_of_noise_weighs_the_voxels_and_missing_ones_do_not_count():
    deviations = picture(lambda x, y: np.where(y > 0, 0.5, 0.01), (40, 40))
    image = noisy(lambda x, y: np.where(x > 12, np.nan, 3 + x / 10), noise=deviations.array)
    best, covariance = regression(image, np.isfinite(image.array) / deviations.array**2)
    read = femopt.read_image(image)
    result = line(read.with_array(1.0 * read.array), deviations).solve()
    assert [*result.estimates.values()] == pytest.approx(best, rel=1e-5)
    assert result.tables["estimates"][0]["deviation"] == pytest.approx(
        covariance[0, 0] ** 0.5, 1e-3
    )
    assert result.summary["quality"]["residual_over_noise"] == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(
    ("truth", "controls", "doubt"),
    [
        (lambda x, y: 3 + (x / 10) ** 2, {}, "times the noise"),
        (lambda x, y: 3 + 0.025 * np.sin(y / 6), {}, "correlated in space"),
        (
            lambda x, y: 3 + x / 10,
            {"slope": ScalarParameter(1, bounds=(0, 1.999 / 1.01))},
            "slope sits on a bound",
        ),
    ],
)
def test_the_verdict_tests_the_residuals_and_the_bounds(truth, controls, doubt):
    summary = line(noisy(truth), **controls).solve().summary
    assert summary["verdict"] == "doubtful"
    assert any(doubt in one for one in summary["doubts"])


def test_numbers_that_the_data_cannot_tell_apart_are_named():
    space, *_ = square()
    problem = InverseProblem(
        lambda a, b: fd.Function(space).assign(a + b),
        lambda u: image_misfit(u, noisy(lambda x, y: 3 + 0 * x), noise=NOISE),
        controls={"a": 1.0, "b": 1.0},
    )
    assert "the data do not determine a" in problem.solve().summary["doubts"]


def smoothing(regularization, cells=20, noise=NOISE):
    space, *_ = square(cells)
    image = noisy(lambda x, y: np.where(x < 0, np.sin(x / 5) * np.cos(y / 7), np.nan), noise=noise)
    misfit = lambda m: image_misfit(m, image, noise=noise)  # noqa: E731
    return InverseProblem(None, misfit, regularization(space), fd.Function(space))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_prior_has_its_variance_and_its_correlation_length(dim):
    domain = fd.SquareMesh(60, 60, 40) if dim == 2 else fd.CubeMesh(20, 20, 20, 30)
    space, middle = fd.FunctionSpace(domain, "CG", 1), np.full(dim, 20.0 if dim == 2 else 15)
    length, points = 12.0 if dim == 3 else 8.0, domain.coordinates.dat.data_ro
    metric = MaternPrior(space, variance=4, correlation_length=length)._metric
    here, there, edge = (
        np.linalg.norm(points - middle - step * np.eye(dim)[0], axis=1).argmin()
        for step in (0, length, middle[0])
    )
    column = metric.solve(1.0 * (np.arange(len(points)) == here))
    assert column[here] == pytest.approx(4, rel=0.08)
    assert column[there] / column[here] == pytest.approx(0.14, abs=0.02)
    assert metric.solve(1.0 * (np.arange(len(points)) == edge))[edge] == pytest.approx(4, rel=0.25)


def matern(space):
    prior = MaternPrior(space, variance=0.25, correlation_length=20)
    return lambda m: 2 * prior(m)


def penalties(_):
    return lambda m: 10 * femopt.forms.h1_penalty(m) + 0.3 * femopt.forms.l2_penalty(m)


def variances(regularization):
    problem = smoothing(regularization, noise=0.5)
    assert problem.check_derivatives().passed
    assert problem.solve().summary["verdict"] == "good"
    posterior = problem.posterior()
    (exact,), (estimated,) = posterior.variance(), posterior.variance(probes=200)
    integral = posterior.of(lambda m: m * dx)
    sampled = posterior.of(lambda m: m, samples=200).deviation
    errors = (
        fd.assemble(abs(other / exact - 1) * dx(degree=2)) / 1600
        for other in (estimated, sampled**2)
    )
    return fd.assemble(exact * dx), integral.deviation, *errors, problem


def figures(regularization):
    return variances(globals()[regularization])[:-1]


@pytest.mark.parametrize("regularization", [matern, penalties])
def test_variances_are_those_of_the_dense_hessian(regularization):
    total, deviation, probed, sampled, problem = variances(regularization)
    size = len(problem.objective.point)
    covariance = np.linalg.inv([problem.objective.hessian(unit, False) for unit in np.eye(size)])
    masses = fd.assemble(fd.TestFunction(square(20)[0]) * dx).dat.data_ro
    assert total == pytest.approx(masses @ covariance.diagonal(), rel=5e-3)
    assert deviation == pytest.approx(np.sqrt(masses @ covariance @ masses), rel=5e-3)
    assert probed < 0.1 and sampled < 0.15
    shared = on_ranks(2, figures, regularization.__name__)
    assert shared[:2] == pytest.approx((total, deviation), rel=5e-3)
    assert max(shared[2:]) < 0.15


@pytest.mark.parametrize("rule", ["discrepancy", "l-curve"])
def test_a_chosen_weight_beats_a_far_smaller_and_a_far_larger_one(rule):
    def error(weight):
        problem = smoothing(lambda _: lambda m: 1e-3 * femopt.forms.h1_penalty(m), 40, noise=0.3)
        result = problem.solve(weight=weight)
        x, y = fd.SpatialCoordinate(result.controls[0].function_space().mesh())
        miss = result.controls[0] - fd.sin(x / 5) * fd.cos(y / 7)
        return fd.assemble(fd.conditional(x < 0, miss**2, 0) * dx(degree=2)), result

    chosen, result = error(rule)
    weight = result.summary["parameters"]["weight"]
    assert weight in [pytest.approx(row["weight"]) for row in result.tables["weights"]]
    assert chosen < min(error(weight / 100)[0], error(weight * 100)[0]) / 2
    if rule == "discrepancy":
        assert result.summary["quality"]["residual_over_noise"] == pytest.approx(1, abs=0.03)


def test_bad_statistics_are_named():
    space, *_ = square()
    for call, message in (
        (lambda: ScalarParameter(-1, positive=True), "cannot start at -1"),
        (lambda: MaternPrior(space, 0, 1), "variance must be"),
        (lambda: image_misfit(fd.Function(space), noisy(np.add), noise=0), "noise must be"),
        (lambda: line(noisy(np.add)).solve(weight="l-curve"), "needs a regularization"),
        (lambda: smoothing(matern).solve(weight="gcv"), "weight must be"),
    ):
        with pytest.raises(InputError, match=message):
            call()
