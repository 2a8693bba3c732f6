from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from support import on_ranks, picture, rates, restored

from femopt import MeshOptions, make_mesh, to_firedrake, to_function, to_image, write_mesh
from femopt.fem.meshes import gather


def round_trip_error(dim, degree, size):
    def wave(x, y, z=0):
        return np.sin(x / 5) * np.cos(y / 6) + z / 10

    mask = picture(lambda *x: np.linalg.norm(x, axis=0) < 10, (24,) * dim)
    space = fd.FunctionSpace(
        to_firedrake(make_mesh(mask=mask, options=MeshOptions(size=size))), "CG", degree
    )
    function = to_function(
        picture(wave, (2400 if dim == 2 else 120,) * dim, 0.01 if dim == 2 else 0.2), space
    )
    target = restored(picture(wave, (41,) * dim, 0.63), range(dim)[::-1], [1] + [0] * (dim - 1))
    image = to_image(function, target.grid)
    radius = np.linalg.norm(target.grid.points(), axis=-1)
    assert not image.array[radius > 11].any()
    return float(np.sqrt(np.mean((image.array - target.array)[radius < 8] ** 2)))


@pytest.mark.parametrize("degree", [1, 2])
def test_image_to_mesh_and_back_converges(degree):
    assert (
        rates([round_trip_error(2, degree, size) for size in (3, 1.5, 0.75)]).min() > degree + 0.8
    )


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.slow
def test_three_ranks_move_fields_like_one(degree):
    error = round_trip_error(3, degree, 3)
    assert error < (0.02, 0.001)[degree - 1]
    assert on_ranks(3, round_trip_error, 3, degree, 3) == pytest.approx(error, rel=1e-4)


def tagged_areas(path):
    domain = to_firedrake(path)
    whole, _ = gather(domain, np.array([-1, 0, 7]), [domain.coordinates.dat.data_ro[:, 0]])
    return [
        [fd.assemble(1 * fd.dx(tag, domain=domain)) for tag in (0, 7)],
        [whole.volumes()[whole.tags == tag].sum() for tag in (-1, 0, 7)],
    ]


@pytest.mark.parametrize("ranks", [1, 2])
def test_tags_and_orientation_survive_the_distribution(tmp_path, ranks):
    mesh = make_mesh(mask=picture(lambda x, y: np.hypot(x, y) < 10, (24, 24)))
    tags = np.array([-1, 0, 7])[np.digitize(mesh.centroids()[:, 0], [-5, 1])]
    write_mesh(replace(mesh, tags=tags), tmp_path / "mesh.vtu")
    areas = [mesh.volumes()[tags == tag].sum() for tag in (-1, 0, 7)]
    integrated, gathered = on_ranks(ranks, tagged_areas, str(tmp_path / "mesh.vtu"))
    assert integrated == pytest.approx(areas[1:])
    assert gathered == pytest.approx(areas)
