"""A mesh has the volume of its mask, and no point lies in two cells."""

import numpy as np
import pytest
from support import picture

from femopt import Mesh, MeshOptions, make_mesh
from femopt.meshing.facets import Adjacency
from femopt.meshing.overlaps import overlapping


def horn(x, y, z):
    """Curved, and tapering from a radius of 4 mm to under 1, as a lateral ventricle does."""
    angle = np.arctan2(y, x)
    radius = 0.8 + 3.2 * (angle / np.pi) ** 2
    return (angle > 0) & (np.hypot(np.hypot(x, y) - 18, 0.7 * z - 0.1 * x) < radius)


def folds(x, y, z=0.0):
    """A ball with winding gaps of about one voxel."""
    gaps = np.abs(np.sin((x + 0.4 * y + 3 * np.sin(y / 4) + 2 * np.sin(z / 3)) / 3)) < 0.17
    return (np.hypot(np.hypot(x, y), z) < 18) & ~(gaps & (y > -8))


def times_covered(mesh, points):
    corners = mesh.points[mesh.cells]
    inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    counts = []
    for point in points:
        near = np.abs(corners[:, 0] - point).max(axis=1) < 6
        weights = np.einsum("ci,cij->cj", point - corners[near, 0], inverses[near])
        counts.append(((weights > 1e-9).all(axis=1) & (weights.sum(axis=1) < 1 - 1e-9)).sum())
    return np.array(counts)


@pytest.mark.parametrize("spacing", [1.0, (0.8, 0.8, 1.6)])
@pytest.mark.parametrize("size", [3, 1.5])
def test_a_thin_shape_keeps_its_volume(size, spacing, caplog):
    mask = picture(horn, (60, 60, 20), spacing)
    mesh = make_mesh(mask=mask, options=MeshOptions(size=size))
    assert mesh.volumes().sum() == pytest.approx(
        mask.array.sum() * np.prod(mask.grid.spacing), 0.02
    )
    assert mesh.statistics()["smallest_angle"] >= 10
    assert not caplog.text


def test_a_thin_label_beside_a_large_one_keeps_its_volume():
    labels = picture(lambda x, y, z: np.where(horn(x, y, z), 4, 2 * (y < 3)), (50, 50, 20))
    mesh = make_mesh(labels=labels, options=MeshOptions(keep=(2, 4)))
    for label in (2, 4):
        volume = mesh.volumes()[mesh.tags == label].sum()
        assert volume == pytest.approx((labels.array == label).sum(), rel=0.02)
    assert np.median(mesh.volumes()[mesh.centroids()[:, 1] < -15]) == pytest.approx(27 / 12)


def test_a_plate_that_falls_through_the_lattice_gets_smaller_cells():
    mask = picture(lambda x, y, z: (abs(x) < 15) & (abs(y) < 15) & (abs(z - 1) < 1), (36, 36, 12))
    volume = make_mesh(mask=mask, options=MeshOptions(size=6)).volumes().sum()
    assert volume == pytest.approx(mask.array.sum(), rel=0.02)


def test_every_label_of_a_map_keeps_its_volume():
    def tube_in_a_ball(x, y, z):
        return (x**2 + y**2 + z**2 < 18**2) * (1 + (np.hypot(x - 1, y - 2) < 2.2))

    labels = picture(tube_in_a_ball, (40, 40, 40))
    mesh = make_mesh(labels=labels, options=MeshOptions(size=6))
    assert mesh.volumes()[mesh.tags == 2].sum() == pytest.approx((labels.array == 2).sum(), 0.05)


def test_both_halves_of_a_small_kept_label_stay():
    def pair_beside_a_disk(x, y):
        return (np.hypot(x, y) < 50) + 2 * (np.hypot(abs(x) - 60, y) < 3)

    mesh = make_mesh(
        labels=picture(pair_beside_a_disk, (140, 110)), options=MeshOptions(keep=(1, 2))
    )
    assert set(np.sign(mesh.centroids()[mesh.tags == 2, 0])) == {-1, 1}


def test_a_round_shape_needs_no_smaller_cells():
    mask = picture(lambda x, y, z: x**2 + y**2 + z**2 < 81, (24, 24, 24))
    volumes = make_mesh(mask=mask, options=MeshOptions(size=4)).volumes()
    assert volumes.sum() == pytest.approx(mask.array.sum(), rel=0.01)
    assert np.median(volumes) > 0.7 * 4**3 / 12


@pytest.mark.parametrize("dim", [2, 3])
def test_overlap_is_told_from_touch(dim):
    corners = np.vstack([np.zeros(dim), np.eye(dim)])

    def pairs(other):
        cells = np.arange(2 * dim + 2).reshape(2, -1)
        return overlapping(Mesh(np.vstack([corners, other]), cells, np.ones(2)), np.arange(2))

    mirrored = corners * (-1, 1, 1)[:dim]
    assert len(pairs(mirrored)) == len(pairs(corners + 0.6)) == 0
    assert pairs(mirrored + 0.01 * np.eye(dim)[0]).tolist() == [[0, 1]]
    assert pairs(0.1 * corners + 0.1).tolist() == [[0, 1]]


@pytest.mark.parametrize("tilt", [0.1, 0.25, 0.4, 0.55, 0.7, 0.85])
def test_no_vertex_is_left_on_the_far_side_of_a_gap(tilt):
    def side(x, y):
        return x + tilt * y - 0.7

    mask = picture(
        lambda x, y: (np.hypot(x, y) < 18) & (abs(side(x, y)) > 0.5 + tilt / 2), (41, 41)
    )
    mesh = make_mesh(mask=mask)
    sides = side(*mesh.points.T)[mesh.cells]
    assert np.minimum(sides.max(axis=1), -sides.min(axis=1)).max() < 0.5


@pytest.mark.parametrize("dim", [2, 3])
def test_the_sides_of_a_thin_gap_do_not_cross(dim):
    mesh = make_mesh(mask=picture(folds, (40,) * dim))
    assert len(overlapping(mesh, np.arange(len(mesh.cells)))) == 0
    facets, owners = Adjacency(mesh.cells).boundary()
    just_inside = 0.98 * mesh.points[facets].mean(axis=1) + 0.02 * mesh.centroids()[owners]
    assert set(times_covered(mesh, just_inside[::3])) == {1}
