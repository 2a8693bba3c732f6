"""The treated model: its exact limits, its order, its derivatives, and its table."""

import math

import numpy as np
import pytest
from support import assert_right_derivatives, femopt, on_ranks, picture, rates

from femopt import (
    InputError,
    MeshOptions,
    Simulation,
    TumorModel,
    make_mesh,
    simulate_tumor,
    write_image,
)
from femopt.imaging.tissue import Tissue
from femopt.optimize.checks import check_derivatives
from femopt.optimize.operators import Composed
from femopt.tumor.initialization.surrogate import Surrogate
from femopt.tumor.model.fields import FieldPrior
from femopt.tumor.model.fronts import Fronts
from femopt.tumor.model.growth import BrainGrowth
from femopt.tumor.model.problem import TumorProblem
from femopt.tumor.model.starts import ScanStart, SmoothStart
from femopt.tumor.model.unknowns import RateUnknowns
from femopt.tumor.preprocessing.observation import DensityScan, ScanMisfit
from femopt.tumor.treatment.growth import TreatedGrowth
from femopt.tumor.treatment.table import read_treatment

SHAPE = 41, 41
DISK = picture(lambda x, y: 1.0 * (np.hypot(x, y) < 19), SHAPE)
X, Y = np.moveaxis(DISK.grid.points(), -1, 0)
FURTHER = {"capacity": 0.8, "radiosensitivity": 0.04, "drug_sensitivity": 0.02}
DOSES = [
    {"day": 0, "kind": "radiation", "dose": 2},
    {"day": 2.5, "kind": "radiation", "dose": 3, "map": DISK.with_array(0.6 + X / 50)},
    {"day": 3, "kind": "drug", "dose": 10},
    {"day": 7, "kind": "resection", "dose": 0.3},
]


def simulated(doses, days=20, **model):
    simulation = Simulation(seed=(0, 0), days=days, frames=1)
    return simulate_tumor(simulation, TumorModel(size=1.5, **model), wm=DISK, treatment=doses)


def survival(doses, **model):
    first, last = simulated(doses, growth=0, **model).tables["course"]
    return last["total"] / first["total"]


@pytest.mark.parametrize("fractions", [1, 7])
def test_n_fractions_leave_the_linear_quadratic_survival(fractions):
    doses = [{"day": 1.3 * n, "kind": "radiation", "dose": 2.5} for n in range(fractions)]
    exact = math.exp(-fractions * (0.05 * 2.5 + 0.05 / 3 * 2.5**2))
    assert survival(doses, radiosensitivity=0.05, alpha_beta=3) == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize("decay", [0.1, 9.24])
def test_a_drug_kills_by_the_integral_of_its_concentration(decay):
    doses = [{"day": day, "kind": "drug", "dose": 5} for day in (0, 4.4)]
    exposure = sum(5 * -math.expm1(-decay * (20 - dose["day"])) / decay for dose in doses)
    found = survival(doses, drug_sensitivity=0.02, drug_decay=decay)
    assert found == pytest.approx(math.exp(-0.02 * exposure), rel=1e-7)


@pytest.mark.parametrize("prescribed", [1, 2, 100])
def test_a_map_scales_the_dose_where_it_lies_whatever_its_unit(prescribed):
    half = DISK.with_array(prescribed * np.where(X < 0, 1, 0.5))
    doses = [{"day": 1, "kind": "radiation", "dose": 2, "map": half}]
    before, after = (simulated(d, diffusion=0, growth=0).images["density"] for d in (None, doses))
    for x, dose in ((15, 2), (25, 1)):
        exact = math.exp(-0.03 * dose * (1 + dose / 10))
        assert after.array[x, 20] / before.array[x, 20] == pytest.approx(exact, rel=1e-5)


def test_a_cavity_stays_empty_while_the_rest_grows_to_the_capacity():
    doses = [{"day": 5, "kind": "resection", "map": DISK.with_array(1 * (X > 2))}]
    density = simulated(doses, days=80, growth=0.3, capacity=0.6).images["density"].array
    assert not density[X > 2].any()
    assert density[(X < -1) & (np.hypot(X, Y) < 10)] == pytest.approx(0.6, abs=2e-3)


def model_on(size, step, doses=DOSES, varied=()):
    white = DISK.with_array(0.5 + X / 50)
    mesh = make_mesh(mask=DISK, options=MeshOptions(size=size))
    growth = BrainGrowth(mesh, [white, white.with_array(1 - white.array)], step, 1, 2, 1e-14)
    return TreatedGrowth(
        growth, TumorModel(drug_decay=0.5), [*FURTHER], read_treatment(doses), varied
    )


def test_the_error_in_time_is_of_second_order_through_doses():
    def grown(step):
        model = model_on(2, step)
        start = np.exp(-np.square(model.points).sum(axis=1) / 30)
        return model.simulate(start, [0.5, 0.1, 0.3, *FURTHER.values()], [12])[0]

    exact = grown(1 / 64)
    errors = [np.abs(grown(step) - exact).max() for step in (0.5, 0.25, 0.125)]
    assert errors[-1] < 2e-4
    assert rates(errors) == pytest.approx(2, abs=0.15)


def test_the_error_in_space_is_of_second_order_with_a_varying_diffusion():
    import firedrake as fd

    from femopt.core.equations.affine import FieldEquation
    from femopt.core.equations.parameters import Coefficient
    from femopt.core.stepping.midpoint import MidpointStep
    from femopt.tumor.model.growth import Growth

    def error(cells):
        # With k = (1 + x)², the modes are waves in s = log(1 + x) that decay at ω² + 1/4.
        growth = Growth(fd.UnitSquareMesh(cells, cells), [fd.Constant(1.0)], 1, tolerance=1e-13)
        x, k = growth.points[:, 0], Coefficient(growth.space)
        k.assign((1 + x) ** 2)
        step = MidpointStep(FieldEquation(growth.operators.with_parameters([k]), 0.0004, 0.0))
        s, omega = np.log1p(x), math.pi / math.log(2)
        state = start = np.exp(-s / 2) * (np.cos(omega * s) + np.sin(omega * s) / (2 * omega))
        for _ in range(25):
            state = step.forward(state)
        return math.sqrt(
            growth.volumes @ (state - math.exp(-0.01 * (omega**2 + 0.25)) * start) ** 2
        )

    errors = [error(cells) for cells in (8, 16, 32)]
    assert errors[-1] < 5e-3
    assert min(rates(errors)) > 1.75


def taylor_checks(is_smooth, varied):
    """Of a series with a restart, through a cavity and each kind of dose."""
    kind = SmoothStart if is_smooth else ScanStart
    cavity = {"day": 8, "kind": "resection", "map": DISK.with_array(1 * (X > 9))}
    model = model_on(3, 2, [*DOSES, cavity], varied).but(restarts=[5.0])
    unknown = RateUnknowns.of(("diffusion", "growth", *FURTHER), np.array([0.5, 0.1, 0.1]), FURTHER)
    tissue, brain = Tissue(DISK, DISK.with_array(0 * X)), DISK.array > 0
    scans = [
        DensityScan(DISK.with_array(0.7 * np.exp(-(X**2 + Y**2) / r)), 0.1, 0.05)
        for r in (30, 50, 90)
    ]
    first, second = (
        kind(Fronts.of(scan, brain, tissue, unknown.named(unknown.guess), 0.5), 2.0)
        for scan in scans[:2]
    )
    start = kind(first.fronts, 2.0, {5.0: second})
    sampler = model.sampler(DISK.with_array(brain))
    observed = [Composed(ScanMisfit(scan, sampler.voxels, 0.01), sampler) for scan in scans[1:]]
    parts = (
        model.forward([5, 12]),
        observed,
        model.points,
        Surrogate([], np.ones(2), start, unknown),
        1e-4,
    )
    problem = (
        FieldPrior(model.space, varied, 0.1, 15).problem(*parts) if varied else TumorProblem(*parts)
    )

    count, (x, y) = start.size + len(unknown.names), model.points.T
    point, other = (problem.embedded(f(np.arange(count)) / 5) for f in (np.sin, np.cos))
    directions = [*map(problem.embedded, np.eye(count))]
    if varied:
        directions = [
            problem.layout.join(np.zeros(count), unit * np.cos(x / 6))
            for unit in np.eye(2)[..., None]
        ]
        directions.append(sum(directions) + other)
        point, other = (
            v + problem.layout.join(np.zeros(count), np.sin(y / 9) / 3) for v in (point, other)
        )
    for direction in directions:
        check = check_derivatives(problem.objective, point, direction, other, step=0.02)
        assert_right_derivatives(check)
    problem.objective.value(point)
    slope = problem.objective.dot(problem.objective.gradient(), other)
    return [problem.objective.value(point), slope]


@pytest.mark.parametrize(
    ("smooth", "varied"), [(False, ()), (True, ()), (False, ("growth", "diffusion"))]
)
def test_taylor_rates_through_doses_and_in_the_fields_on_one_and_two_ranks(smooth, varied):
    one, two = taylor_checks(smooth, varied), on_ranks(2, taylor_checks, smooth, varied)
    assert two == pytest.approx(one, rel=1e-8)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("day,kind,dose\n3,drug,75\n1,radiation,1.8\n", "utf-8"),
        ("Plan, März\n\nDay;Kind;Dose;Map\n1;Radiation;1,8;\n;;;\n3;DRUG;75;\n", "cp1252"),
        ("KIND\tDOSE (cGy)\tDAY\tNote\r\nradiation\t180\t1\tfirst\r\ndrug\t75\t3\t\r\n", "utf-16"),
        ("# a plan\nday  kind       dose\n1    radiation  1.8\n3    drug       75\n", "utf-8-sig"),
        (
            "| day | kind | dose |\n|---|---|---|\n| 1 | radiation | 1.8 Gy |\n|3|drug|75 mg|",
            "ascii",
        ),
        ("sep=;\nday;kind;dose\n1;radiation;1.8\n3;drug;75\nTotal;;76.8\n", "utf-8"),
    ],
)
def test_a_table_is_read_as_people_save_it(tmp_path, text, encoding):
    (tmp_path / "plan.csv").write_bytes(text.encode(encoding))
    doses = [dose[:3] for dose in read_treatment(tmp_path / "plan.csv").doses]
    assert doses == [(1, "radiation", pytest.approx(1.8)), (3, "drug", 75)]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("-1,radiation,2,", "day -1 is before the seed"),
        ("1,radiation,-2,", "must not be negative"),
        ("#N/A,radiation,2,", "the day must be a number"),
        ("1,prayer,2,", "not 'prayer'"),
        ("1,radiation,2,far.nii", "misses the brain"),
        ("1,radiation,2,absent.nii", "absent.nii"),
        ("1,drug,2,", "--drug-sensitivity"),
        ("1,resection,,", "needs a map of its cavity"),
    ],
)
def test_a_wrong_dose_gets_one_line_that_names_its_row(tmp_path, row, cause):
    write_image(DISK, tmp_path / "brain.nii")
    write_image(DISK.with_array(1.0 * (np.hypot(X, Y) > 25)), tmp_path / "far.nii")
    (tmp_path / "plan.csv").write_text(f"day,kind,dose,map\n{row}\n")
    words = "--wm", "brain.nii", "--seed", 0, 0, "--treatment", "plan.csv", "-o", "out", "--quiet"
    process = femopt("tumor", "simulate", *words, cwd=tmp_path)
    (line,) = process.stderr.splitlines()
    assert process.returncode == 2
    assert "plan.csv, line 2" in line
    assert cause in line


@pytest.mark.parametrize(
    "model", [{"backend": "spectral"}, {"model": "necrosis"}, {"mass_effect": 1}]
)
def test_a_model_without_treatment_refuses_one(model):
    with pytest.raises(InputError, match="treatment"):
        simulated(DOSES[:1], **model)
