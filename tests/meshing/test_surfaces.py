"""Meshes of nested closed surfaces."""

import meshio
import nibabel
import numpy as np
import pytest
from scipy.spatial import ConvexHull
from support import femopt

from femopt import InputError, MeshOptions, make_mesh

CENTER = np.array([20.0, -31.0, 7.0])


def sphere(radius, count=2000):
    """With its triangles facing either way."""
    heights, turns = np.linspace(-1, 1, count), np.arange(count) * np.pi * (3 - 5**0.5)
    rings = np.sqrt(1 - heights**2)
    points = np.column_stack([rings * np.cos(turns), rings * np.sin(turns), heights])
    return radius * points, ConvexHull(points).simplices.astype(np.int32)


def write_stl(path, points, triangles):
    meshio.write_points_cells(path, points, {"triangle": triangles})
    return path


@pytest.fixture
def three_formats(tmp_path):
    """FreeSurfer's and GIFTI's surfaces are stored around the center of their volume."""
    axes = {"xras": [-1, 0, 0], "yras": [0, 0, -1], "zras": [0, 1, 0], "cras": CENTER}
    volume = {"head": [2, 0, 20], "valid": "1", "filename": "a.mgz", "volume": [256] * 3}
    volume |= {"voxelsize": [1, 1, 1], **axes}
    nibabel.freesurfer.write_geometry(tmp_path / "lh.pial", *sphere(15), volume_info=volume)
    points, triangles = sphere(10)
    meta = {f"VolGeomC_{letter}": str(x) for letter, x in zip("RAS", CENTER, strict=True)}
    arrays = [
        nibabel.gifti.GiftiDataArray(points.astype(np.float32), "pointset", meta=meta),
        nibabel.gifti.GiftiDataArray(triangles, "triangle"),
    ]
    nibabel.save(nibabel.GiftiImage(darrays=arrays), tmp_path / "white.gii")
    points, triangles = sphere(5)
    cavity = write_stl(tmp_path / "ventricle.stl", points + CENTER, triangles)
    return [tmp_path / "white.gii", tmp_path / "lh.pial", cavity]


def test_three_formats_in_any_order_make_one_mesh_in_the_scanner(three_formats):
    mesh = make_mesh(
        surfaces=three_formats,
        regions={"gray": [2], "white": [1]},
        boundaries={"pial": [0], "ventricles": [3]},
        options=MeshOptions(size=2),
    )
    assert mesh.interfaces == {"gray-white": 3}
    for tag, radius in ((1, 15), (2, 5), (3, 10)):
        radii = np.linalg.norm(mesh.points[mesh.facets[mesh.facet_tags == tag]] - CENTER, axis=2)
        assert np.abs(radii - radius).max() < 0.25
        assert mesh.areas()[mesh.facet_tags == tag].sum() == pytest.approx(
            4 * np.pi * radius**2, rel=0.02
        )
    exact = 4 / 3 * np.pi * np.array([15**3 - 10**3, 10**3 - 5**3])
    assert np.bincount(mesh.tags, mesh.volumes())[1:] == pytest.approx(exact, rel=0.01)


def test_by_default_the_files_name_the_regions(three_formats):
    mesh = make_mesh(surfaces=three_formats)
    assert mesh.regions == {"white": 1, "lh.pial": 2, "ventricle": 3}
    assert mesh.boundaries == {"outer": 1}


def test_a_box_of_twelve_triangles_keeps_its_volume(tmp_path):
    corners = np.array(np.meshgrid([0, 20.0], [0, 12], [0, 6])).reshape(3, -1).T
    path = write_stl(tmp_path / "box.stl", corners, ConvexHull(corners).simplices)
    assert make_mesh(surfaces=[path]).volumes().sum() == pytest.approx(20 * 12 * 6, rel=0.01)


def test_an_open_surface_gets_one_line(tmp_path):
    points, triangles = sphere(10, 200)
    path = write_stl(tmp_path / "open.stl", points, triangles[1:])
    run = femopt("mesh", "--surfaces", path, "-o", tmp_path / "a.vtu")
    assert run.returncode == 2
    assert run.stderr == f"femopt: {path}: the surface is not closed: 3 edges border a hole\n"


def test_a_surface_given_twice_and_a_number_without_one_are_refused(three_formats):
    with pytest.raises(InputError, match="encloses nothing"):
        make_mesh(surfaces=three_formats[:1] * 2)
    with pytest.raises(InputError, match="numbered from 1 to 3"):
        make_mesh(surfaces=three_formats, regions={"a": [4]})


def test_the_default_boundary_is_all_of_it(three_formats):
    mesh = make_mesh(surfaces=iter(three_formats), regions={"white": [1]})
    assert mesh.areas().sum() == pytest.approx(4 * np.pi * (10**2 + 5**2), rel=0.03)
    with pytest.raises(InputError, match="empty"):
        make_mesh(surfaces=[])
