"""A moved mesh keeps its topology, and has no inverted or flat cell."""

import logging

import numpy as np
import pytest
from support import picture, succeed

import femopt
from femopt.io.nifti import write_vectors
from femopt.meshing.morphing import _Energy, morphed
from femopt.meshing.quality import angle_range


def shell(dim):
    def labels(*x):
        radius = np.linalg.norm(x, axis=0)
        return (radius < 18) * (1 + (radius < 11))

    names = {"regions": {"a": 1, "b": 2}, "boundaries": {"outer": 0}}
    return femopt.make_mesh(labels=picture(labels, (40,) * dim), **names)


def swirl(dim):
    """The warp that turns a small ball by more than its cells can follow."""

    def shift(*x):
        turned = (x[0] + 1j * x[1]) * (np.exp(4j * np.exp(-np.sum(np.square(x), 0) / 30)) - 1)
        return np.stack([turned.real, turned.imag, 0 * x[0]][:dim], axis=-1)

    return picture(shift, (44,) * dim)


@pytest.mark.parametrize("dim", [2, 3])
def test_cells_that_a_swirl_inverts_are_repaired(dim, caplog):
    caplog.set_level(logging.INFO, "femopt")
    mesh, warp = shell(dim), swirl(dim)
    plain = femopt.warp_mesh(warp, mesh, inverse=True, repair=False)
    assert np.array_equal(plain.points, femopt.warp_points(warp, mesh.points, inverse=True))
    assert plain.volumes().min() < 0
    assert "they were not repaired" in caplog.text

    moved = femopt.warp_mesh(warp, mesh, inverse=True)
    assert moved.volumes().min() > 0
    assert moved.statistics()["smallest_angle"] > 6
    assert f"angles of {moved.statistics()['smallest_angle']:.1f} to" in caplog.text
    for name in ("cells", "tags", "facets", "facet_tags"):
        assert np.array_equal(getattr(moved, name), getattr(mesh, name))
    far = np.linalg.norm(mesh.points, axis=1) > 14
    assert np.array_equal(moved.points[far], plain.points[far])


def test_the_command_repairs_and_reports(tmp_path):
    mesh, warp = shell(2), swirl(2)
    femopt.write_mesh(mesh, tmp_path / "a.msh")
    write_vectors(warp, tmp_path / "warp.nii.gz")
    words = "apply", tmp_path / "warp.nii.gz", tmp_path / "a.msh", "--inverse", "-o"
    assert "0 inverted cells" in succeed(*words, tmp_path / "b.xdmf").stderr
    moved = femopt.read_mesh(tmp_path / "b.xdmf")
    assert np.array_equal(moved.cells, mesh.cells)
    assert (moved.interfaces, len(moved.facets)) == ({"a-b": 2}, len(mesh.facets))
    assert moved.statistics()["smallest_angle"] > 6
    assert "not repaired" in succeed(*words, tmp_path / "c.vtu", "--no-repair").stderr


def test_poor_cells_that_the_map_does_not_spoil_and_mirrored_ones_stay():
    mesh = shell(3)
    flat = femopt.Mesh(mesh.points * (1, 1, 0.02), mesh.cells, mesh.tags)
    assert angle_range(flat.points, flat.cells)[0] < 1
    for points in (flat.points + 3, flat.points * (-1, 1, 1)):
        assert np.array_equal(morphed(flat, points), points)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_gradient_of_the_repair_passes_a_taylor_test(dim):
    mesh, random = shell(dim), np.random.default_rng(0)
    points, free = mesh.points + random.normal(0, 0.7, mesh.points.shape), np.arange(50)
    energy = _Energy.of(points, mesh.points, points, mesh.cells, free, 0.1)
    start, direction = 0.1 * random.normal(size=(2, 50 * dim))
    value, gradient = energy(start)
    errors = [
        abs(energy(start + step * direction)[0] - value - step * gradient @ direction)
        for step in (2e-3, 1e-3)
    ]
    assert np.log2(errors[0] / errors[1]) > 1.9
