import itertools
import logging

import meshio
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import KDTree
from support import ROOT, picture, rates, restored, succeed

from femopt import InputError, MeshOptions, make_mesh, read_mesh, write_mesh
from femopt.imaging.tissue import Tissue
from femopt.meshing.facets import Adjacency
from femopt.meshing.locating import locate
from femopt.meshing.mesh import Mesh, describe
from femopt.meshing.mesher import mesh_tissue
from femopt.meshing.overlaps import overlapping
from femopt.meshing.stuffing.lattice import graded_lattice


def ball(dim, radius=15.0, spacing=1.0):
    def probability(*x):
        return np.clip(0.5 + (radius - np.linalg.norm(x, axis=0)) / 4, 0, 1)

    return picture(probability, (round(40 / spacing),) * dim, spacing)


def mesh_of(white, **options):
    return make_mesh(wm=white, gm=white.with_array(0 * white.array), options=MeshOptions(**options))


def facet_counts(mesh):
    corners = itertools.combinations(range(mesh.dim + 1), mesh.dim)
    facets = np.sort(np.concatenate([mesh.cells[:, list(c)] for c in corners]), axis=1)
    return np.unique(facets, axis=0, return_counts=True)


def covered(mesh, grid, wanted):
    return len(locate(mesh.points, mesh.cells, grid, wanted, 0).voxels) / wanted.sum()


@pytest.mark.parametrize("dim", [2, 3])
def test_the_graded_lattice_is_conforming(dim):
    region = np.random.default_rng(1).uniform(-8, 8, (5, dim))
    points, cells = graded_lattice(np.full(dim, -16.0), np.full(dim, 16.0), 8, 3, region)
    facets, counts = facet_counts(Mesh(points, cells, cells[:, 0]))
    assert counts.max() == 2
    assert np.abs(points[facets[counts == 1]]).max(axis=2).min() > 20


@pytest.mark.parametrize(("dim", "exact"), [(2, np.pi * 15**2), (3, 4 / 3 * np.pi * 15**3)])
def test_the_volume_of_a_ball_converges_at_second_order(dim, exact):
    white = ball(dim, spacing=0.25)
    tissue = Tissue(white, white.with_array(0 * white.array))
    meshes = [mesh_tissue(tissue, MeshOptions(size=size)) for size in (6, 3, 1.5)]
    errors = [abs(mesh.volumes().sum() / exact - 1) for mesh in meshes]
    assert rates(errors).mean() > 1.8
    assert errors[-1] < 5e-3
    # The fitted mesh has the volume at any size.
    assert mesh_of(white, size=6).volumes().sum() == pytest.approx(exact, rel=5e-3)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_mask_gets_a_smooth_wall(dim):
    mesh = make_mesh(mask=ball(dim).with_array(ball(dim).array >= 0.5), options=MeshOptions(size=2))
    facets, counts = facet_counts(mesh)
    radii = np.linalg.norm(mesh.points[facets[counts == 1]], axis=2)
    assert counts.max() == 2
    assert radii.std() < 0.15
    assert radii.mean() == pytest.approx(15, abs=0.2)


def test_cells_are_finer_in_the_refined_ball():
    mesh = mesh_of(ball(3), size=4, fine_size=1, refine_at=(10, 0, 0), refine_radius=4)
    distance = np.linalg.norm(mesh.centroids() - (10, 0, 0), axis=1)
    assert np.median(mesh.volumes()[distance < 4]) == pytest.approx(1 / 12)
    assert np.median(mesh.volumes()[distance > 18]) > 3
    assert mesh.statistics()["smallest_angle"] >= 10


def test_labels_become_tags_and_specks_are_reported():
    def labels(x, y, z):
        body = (np.abs(x) < 12) & (np.abs(y) < 8) & (np.abs(z) < 8)
        return np.where(body, np.where(x < 0, 7, 41), 0) + 7 * (
            np.hypot(np.hypot(x - 17, y), z) < 3
        )

    mesh = make_mesh(
        labels=picture(labels, (44, 24, 24)), options=MeshOptions(size=1.5, smallest_part=0.05)
    )
    x = mesh.centroids()[:, 0]
    assert set(mesh.tags[x < -1]) == {7}
    assert set(mesh.tags[x > 1]) == {41}
    assert len(mesh.dropped) == 1
    assert mesh.dropped[0] == pytest.approx(4 / 3 * np.pi * 3**3, rel=0.3)


def test_storage_order_does_not_change_the_mesh():
    white = picture(
        lambda x, y, z: 1 / (1 + np.exp(np.hypot(np.hypot(x - 1, 1.3 * y), z + x / 3) - 9.1)),
        (30, 28, 26),
    )
    first, second = mesh_of(white), mesh_of(restored(white, (2, 0, 1), (1, 1, 0)))
    assert len(first.cells) == len(second.cells)
    assert KDTree(first.points).query(second.points)[0].max() < 1e-4


@pytest.mark.slow
def test_the_atlas_at_3_mm(atlas):
    mesh = make_mesh()
    figures = mesh.statistics()
    assert figures["volume"] == pytest.approx(1730, rel=0.02)
    assert figures["smallest_angle"] >= 10
    assert len(np.unique(mesh.cells)) == len(mesh.points)
    assert set(mesh.tags) == {1, 2}
    assert len(overlapping(mesh, np.unique(Adjacency(mesh.cells).boundary()[1]))) == 0
    x, y, z = np.moveaxis(atlas.grid.points(), -1, 0)
    empty = atlas.probability.array < 0.3
    ventricles = (
        ndimage.binary_erosion(empty)
        & (np.abs(x) < 25)
        & (np.abs(y + 10) < 30)
        & (np.abs(z - 18) < 10)
    )
    fissure = empty & (x == 0) & (z > 35) & ndimage.binary_closing(atlas.brain, iterations=3)
    assert covered(mesh, atlas.grid, ventricles) < 0.01
    assert covered(mesh, atlas.grid, fissure) < 0.02


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("suffix", [".xdmf", ".vtu", ".msh"])
def test_mesh_files_round_trip(tmp_path, dim, suffix):
    mesh = make_mesh(labels=picture(lambda x, *rest: 1 + (x > 0), (12,) * dim))
    write_mesh(mesh, tmp_path / f"mesh{suffix}")
    again = read_mesh(tmp_path / f"mesh{suffix}")
    assert again.points == pytest.approx(mesh.points)
    assert np.array_equal(again.cells, mesh.cells)
    assert np.array_equal(again.tags, mesh.tags)


def test_a_foreign_mesh_is_tidied(tmp_path):
    points = [[9, 9, 9], [0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1.0]]
    cells = [("triangle", [[1, 2, 3]]), ("tetra", [[2, 1, 3, 4]])]
    meshio.write_points_cells(
        tmp_path / "a.vtu", points, cells, cell_data={"medit:ref": [[1], [5]]}
    )
    mesh = read_mesh(tmp_path / "a.vtu")
    assert (len(mesh.points), mesh.tags.tolist()) == (4, [5])
    assert mesh.volumes() == pytest.approx([1 / 6])


def test_a_second_request_comes_from_the_cache(caplog):
    caplog.set_level(logging.INFO, "femopt")
    first = mesh_of(ball(2, radius=11.0))
    assert "from the cache" not in caplog.text
    assert np.array_equal(mesh_of(ball(2, radius=11.0)).points, first.points)
    assert "from the cache" in caplog.text
    assert mesh_of(ball(2, radius=12.0)).volumes().sum() > 1.1 * first.volumes().sum()


def test_an_empty_mask_and_an_absurd_size_are_refused():
    with pytest.raises(InputError, match="empty"):
        make_mesh(mask=picture(lambda x, y: 0 * x, (8, 8)))
    with pytest.raises(InputError, match="memory"):
        mesh_of(ball(3), size=0.01)


def test_the_command_reports_what_it_made(tmp_path, slice_maps):
    output = succeed(
        "mesh", "--wm", slice_maps["wm"], "--gm", slice_maps["gm"], "-o", tmp_path / "a.xdmf"
    )
    assert (
        describe(read_mesh(tmp_path / "a.xdmf").statistics()).split(" degrees")[0] in output.stdout
    )


def test_the_shipped_meshes_are_small_and_sound():
    assert sum(file.stat().st_size for file in (ROOT / "meshes").iterdir()) < 5e6
    meshes = [read_mesh(path) for path in (ROOT / "meshes").glob("*.vtu")]
    assert {mesh.dim for mesh in meshes} == {2, 3}
    assert min(mesh.statistics()["smallest_angle"] for mesh in meshes) >= 10


@pytest.mark.parametrize("count", [2, 5])
def test_parts_have_about_equally_many_vertices(count):
    ball = picture(lambda x, y: x**2 + y**2 < 900, (70, 70))
    options = MeshOptions(size=4, fine_size=1, refine_at=(15, 0), refine_radius=8)
    mesh = make_mesh(mask=ball, options=options)
    owners = mesh.divided(count)
    sizes = [len(np.unique(mesh.cells[owners == part])) for part in range(count)]
    assert max(sizes) < 1.3 * len(mesh.points) / count
