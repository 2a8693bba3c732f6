"""A tape that does not replay what was recorded gives the right estimate, or says so."""

import firedrake as fd
import pytest
from firedrake import dx
from support import assert_right_derivatives
from taping import field, number, reduced

from femopt import InputError, InverseProblem, check_derivatives, forms, integrate, minimize

DOMAIN = fd.UnitSquareMesh(4, 4)
SPACE = fd.FunctionSpace(DOMAIN, "CG", 1)
W, (X, Y) = fd.TestFunction(SPACE), fd.SpatialCoordinate(DOMAIN)


def heated(k, steps_first=True):
    """The boundary's data follow a Constant, and also depend on the control."""
    time, wall, state = fd.Constant(1.0 - steps_first), fd.Function(SPACE), fd.Function(SPACE)
    for _ in range(3):
        if steps_first:
            time.assign(float(time) + 1)
        wall.interpolate(time * Y * (1 + k))
        bcs = fd.DirichletBC(SPACE, wall, 1)
        state = integrate(lambda u, t, k: forms.diffusion(u, W, k), state, k, 1, times=1, bcs=bcs)
        if not steps_first:
            time.assign(float(time) + 1)
    return state


def misfit(state):
    return (state - DATA) ** 2 * dx


DATA = heated(number(DOMAIN, 0.2))


@pytest.mark.parametrize("steps_first", [True, False])
def test_a_constant_that_changes_replays_rightly(steps_first):
    problem = InverseProblem(lambda k: heated(k, steps_first), misfit, None, number(DOMAIN, 0.15))
    assert problem.check_derivatives().passed
    result = problem.solve()
    assert (float(result.controls[0]), result.summary["verdict"]) == (pytest.approx(0.2), "good")


def test_on_a_tape_of_ones_own_it_is_right_or_refused():
    def cost(steps_first):
        return reduced(lambda k: fd.assemble(misfit(heated(k, steps_first))), number(DOMAIN, 0.15))

    assert float(minimize(cost(True)).controls[0]) == pytest.approx(0.2)
    wrong = cost(False)
    for call in (check_derivatives, minimize):
        with pytest.raises(InputError, match="does not replay"):
            call(wrong)


def test_values_that_are_set_behind_the_tape_are_refused():
    def forward(k):
        data, total = fd.Function(SPACE), 0.0
        for value in (1, 2):
            data.dat.data[:] = value
            total += fd.assemble((k - data) ** 2 * dx)
        return total

    with pytest.raises(InputError, match="does not replay"):
        InverseProblem(None, forward, None, number(DOMAIN, 0.0))


def test_a_control_that_is_read_as_a_plain_number_fails_the_fresh_run():
    def objective(k):
        return (k * float(k) - 4) ** 2 * dx(DOMAIN)

    problem = InverseProblem(None, objective, None, number(DOMAIN, 1.0))
    check = problem.check_derivatives()
    assert check.gradient_rate > 1.9 and not check.passed
    assert "a new run of the model" in problem.solve().summary["doubts"][0]


def test_a_model_that_changes_its_own_input_is_not_held_against_the_tape(caplog):
    state = field(SPACE, 1.0)
    problem = InverseProblem(
        lambda k: state.assign(state + k), lambda u: (u - 3) ** 2 * dx, None, field(SPACE, 1.0)
    )
    assert problem.solve().summary["verdict"] == "good"
    assert "another result each time" in caplog.text


def test_a_number_that_never_reaches_the_tape_is_named():
    problem = InverseProblem(
        None,
        lambda a, b: (a - 2) ** 2 + fd.assemble((X - float(b)) ** 2 * dx),
        None,
        {"a": 1.0, "b": 1.0},
    )
    assert "b never reached the tape" in problem.solve().summary["doubts"][0]


def test_doses_written_with_interpolate_have_a_hessian():
    def model(state, sensitivity, spread):
        for _ in range(2):
            dosed = fd.Function(SPACE).interpolate(state * fd.exp(-sensitivity * spread * state))
            state = integrate(lambda u, *_: forms.diffusion(u, W, 0.1), dosed, None, 1, times=1)
        return fd.assemble(state**2 * dx)

    cost = reduced(model, field(SPACE, 1 + X), number(DOMAIN, 0.3), field(SPACE, 1 + Y))
    assert_right_derivatives(check_derivatives(cost))


def test_a_new_start_and_a_new_weight_are_not_refused():
    weight = fd.Constant(1.0)

    def cost():
        return reduced(
            lambda k: fd.assemble(((k - 2) ** 2 + weight * k**2) * dx), field(SPACE, 3.0)
        )

    moved, reweighted = cost(), cost()
    moved.controls[0].update(field(SPACE, 5.0))
    assert minimize(moved).summary["verdict"] == "good"
    weight.assign(3.0)
    result = minimize(reweighted)
    assert result.controls[0].dat.data_ro == pytest.approx(0.5)
    assert "on purpose" in result.summary["doubts"][0]
