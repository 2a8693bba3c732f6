"""The force-driven model at finite strain, on a ventricle with one passive segment."""

from dataclasses import replace

import numpy as np
import pytest
from beating import STACK, Heart, scan, short_axis
from registration_cases import speckle
from support import assert_right_derivatives, on_ranks, picture, rates

from femopt import CardiacOptions, InputError, SolverOptions, checkpointing, track_heart
from femopt.cardiac.model import wall as wall_module
from femopt.cardiac.model.tension import FiberTension, TensionProblem
from femopt.cardiac.model.wall import Wall, pressure_forces
from femopt.cardiac.postprocessing.motion import DIRECTIONS, Motion
from femopt.cardiac.postprocessing.segments import segment_numbers, septum
from femopt.cardiac.preprocessing.cine import Cine
from femopt.cardiac.preprocessing.ventricle import Ventricle
from femopt.cardiac.preprocessing.views import View
from femopt.imaging.image import transform
from femopt.meshing.domains.levelset import LevelSet
from femopt.meshing.layers import CAVITY, MUSCLE, layered_mesh
from femopt.meshing.locating import locate_points
from femopt.optimize.checks import DerivativeCheck, check_derivatives
from femopt.results.checkpoint import active_journal

OPTIONS = CardiacOptions(0, myocardium=1, cavity=2, right_ventricle=3, law="neo-hookean")
PASSIVE, LEVEL = 11, 1.31
INNER, OUTER = 20.0, 30.0


class Infarcted:
    """On a finer mesh than the inversion's, with other fibers and a tension that ends sharply."""

    phase = 1

    def __init__(self):
        rest, self.labels = short_axis([Heart(0)] * 2)
        cine = Cine.read(rest, self.labels, OPTIONS)
        ventricle = Ventricle.from_masks(cine.muscle, cine.cavity, 5, cine.right, 10)
        self.mesh, mesh = ventricle.mesh, ventricle.mesh
        wall = Wall(mesh, ventricle.sheets(ventricle.fibers(50)), 0.48)
        is_active = segment_numbers(cine, mesh.points, septum(cine)[0]) != PASSIVE
        load = (LEVEL * is_active[:, None] * [1, 0])[wall.vertices]
        self.points = transform(cine.to_world, mesh.points)
        self.moves, guess = Heart(0.85).forward(self.points) - self.points, None
        # The surrounding comes to rest in the wall's own shape.
        for _ in range(3):
            wall.pose(self.moves, 0.0)
            self.moves[wall.vertices] = guess = wall.settled(load, guess).state
        self.motion = Motion(ventricle, np.stack([0 * self.moves, self.moves]))

    def backward(self, points):
        flat, cells = points.reshape(-1, 3), self.mesh.cells
        found, weights, _ = locate_points(self.points + self.moves, cells, flat)
        return (flat - np.einsum("nc,ncd->nd", weights, self.moves[cells[found]])).reshape(
            points.shape
        )


@pytest.mark.slow
def test_a_passive_segment_is_told_from_those_that_drag_it():
    heart = Infarcted()
    full, empty = (row["cavity"] for row in heart.motion.volumes())
    assert 1 - empty / full == pytest.approx(0.55, abs=0.01)
    cine = scan([Heart(0), heart], heart.labels.grid.shape, STACK, thickness=3)
    result = track_heart(cine, heart.labels, OPTIONS)
    tensions = {row["segment"]: row["tension"] for row in result.tables["contractility"]}
    assert tensions.pop(PASSIVE) < np.mean([*tensions.values()]) / 3
    volumes = heart.mesh.volumes()[heart.mesh.tags == MUSCLE]
    truth = np.average(heart.motion.stretches[1], 0, volumes) - 1
    found = [result.summary["quality"][f"global_{name}_strain"] for name in DIRECTIONS]
    assert found == pytest.approx(truth, abs=0.03)
    assert result.summary["verdict"] == "good"


def ring(size):
    layers = [
        LevelSet(picture(lambda x, y, r=r: r - np.hypot(x, y), (700, 700), 0.1), 0)
        for r in (OUTER, INNER)
    ]
    mesh = layered_mesh(layers, picture(np.add, (62, 62)).grid.points().reshape(-1, 2), size, 3)
    centers = mesh.centroids()
    return mesh, centers[:, ::-1] * (-1, 1) / np.linalg.norm(centers, axis=1, keepdims=True)


def test_a_ring_that_contracts_against_a_pressure_converges(monkeypatch):
    """Without change of volume, r² = R² - c and p = ∫ ((1 + T) λ² - λ⁻²) dr / r, with λ = r / R."""
    monkeypatch.setattr(wall_module, "_SOFTNESS", 1e-4)
    tension, lost, errors = 3.0, 120.0, []
    r = np.linspace(*np.sqrt([INNER**2 - lost, OUTER**2 - lost]), 2000)
    squared = r**2 / (r**2 + lost)
    pressure = np.trapezoid(((1 + tension) * squared - 1 / squared) / r, r)
    for size in (4, 2, 1):
        mesh, fibers = ring(size)
        radii = np.linalg.norm(mesh.points, axis=1, keepdims=True)
        exact = mesh.points * (np.sqrt(1 - lost / np.maximum(radii, INNER) ** 2) - 1)
        wall = Wall(mesh, fibers[:, None], 0.4999)
        wall.pose(exact, pressure)
        found = wall.settled(np.tile([np.log1p(tension), 0], (len(exact), 1)), None).state
        miss = (found - exact[wall.vertices])[
            np.isin(wall.vertices, mesh.cells[mesh.tags == MUSCLE])
        ]
        errors.append(np.sqrt(np.square(miss - miss.mean(axis=0)).sum(axis=1).mean()))
    assert rates(errors).mean() > 1.5 and errors[-1] < 0.03


def test_a_pressure_in_an_open_ventricle_has_no_net_force():
    cine = Cine.read(*short_axis([Heart(0)] * 2), OPTIONS)
    mesh = Ventricle.from_masks(cine.muscle, cine.cavity, 9).mesh
    forces = pressure_forces(mesh, 0 * mesh.points)
    assert forces.sum(axis=0) == pytest.approx(0, abs=1e-8)
    # The work of a uniform expansion is three times the volume.
    work = np.vdot(forces, mesh.points)
    assert work == pytest.approx(3 * mesh.volumes()[mesh.tags == CAVITY].sum(), rel=0.02)


def slices(phases):
    """A ring whose cavity loses so many times 150π mm²."""

    def frame(lost):
        def shade(x, y):
            radius = np.sqrt(x**2 + y**2 + lost)
            texture = 0.2 * speckle(0)(*np.array([x, y]) * radius / (np.hypot(x, y) + 1e-9))
            return 0.5 + 0.4 * np.tanh(INNER - radius) + 0.15 * np.tanh(radius - OUTER) + texture

        return picture(shade, (60, 60), 1.5)

    labels = picture(
        lambda x, y: 1 * (np.hypot(x, y) < OUTER) + (np.hypot(x, y) < INNER), (60, 60), 1.5
    )
    return labels.with_array(np.stack([frame(150 * p).array for p in phases], -1)), labels


IN_A_SLICE = replace(OPTIONS, right_ventricle=(), size=4)


def derivative_check():
    tight = wall_module._SOLVER | {"snes_rtol": 1e-12, "snes_atol": 1e-11, "ksp_rtol": 1e-12}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(wall_module, "_SOLVER", tight)
        cine = Cine.read(*slices([0, 1]), IN_A_SLICE)
        ventricle = Ventricle.from_masks(cine.muscle, cine.cavity, 6)
        wall = Wall(ventricle.mesh, ventricle.sheets(ventricle.fibers(60)), 0.48)
    wall.pose(-0.1 * (ventricle.mesh.points - ventricle.mesh.points.mean(axis=0)), 0.1)
    model = FiberTension(wall, 20, 1e-3)
    point, direction, other = 0.1 * np.random.default_rng(0).standard_normal((3, len(model.modes)))
    equilibrium = model.settled(point + 1, None)
    problem = TensionProblem(model, equilibrium, [View.of_stack(cine)], 1, 0 * point)
    return vars(check_derivatives(problem.objective, point + 1, direction, other, step=0.1))


def test_taylor_rates():
    assert_right_derivatives(DerivativeCheck(**derivative_check()))
    assert_right_derivatives(DerivativeCheck(**on_ranks(2, derivative_check)))


def forces(*pressure):
    tight = SolverOptions(tolerance=1e-3, stall=1e-5, max_krylov=10)
    result = track_heart(*slices([0, 0.5, 1, 0.5]), replace(IN_A_SLICE, pressure=pressure), tight)
    return result.tables["forces"][2]


def test_a_pressure_gives_the_tension_that_bears_it_in_kilopascals_on_any_ranks():
    r = np.linspace(*np.sqrt([INNER**2 - 150, OUTER**2 - 150]), 2000)
    squared = r**2 / (r**2 + 150)
    exact = (1.2 + np.trapezoid((1 / squared - squared) / r, r)) / np.trapezoid(squared / r, r)
    found = forces(12.0)
    assert found["mean_tension_kpa"] == pytest.approx(10 * exact, rel=0.1)
    assert found["cavity_pressure_kpa"] == pytest.approx(12)
    assert on_ranks(2, forces, 12.0) == pytest.approx(found, rel=1e-3)
    with pytest.raises(InputError, match="one for each of the 4 frames"):
        forces(1.0, 12.0)


def test_a_run_that_an_earlier_release_began_keeps_its_model(tmp_path):
    with checkpointing(tmp_path):
        active_journal().state["solves"]["1/1/1"] = {"files": []}
        result = track_heart(*slices([0, 0.3]), IN_A_SLICE)
    # That model has no search, and estimates a pressure of its own.
    assert "search" not in result.summary["seconds"]
    assert result.tables["forces"][1]["cavity_pressure"] != 0
