"""A mesh with gray and white matter needs no tissue maps."""

from dataclasses import replace

import numpy as np
import pytest
from support import ROOT, picture

import femopt
from femopt.tumor.preprocessing.regions import tissue_of


def test_the_regions_of_a_mesh_give_the_tissue():
    labels = picture(lambda x, y: (np.hypot(x, y) < 30) * np.where(x < 0, 3, 2), (64, 64))
    regions = {"gray": [3], "white": [2]}
    mesh = femopt.make_mesh(labels=labels, regions=regions, options=femopt.MeshOptions(size=1))
    maps = {
        name: labels.with_array(1.0 * (labels.array == n)) for name, n in (("wm", 2), ("gm", 3))
    }
    simulation = femopt.Simulation(seed=(0, 0), days=100)
    own, given = (femopt.simulate_tumor(simulation, mesh=mesh, **more) for more in ({}, maps))
    burdens = [[*result.tables["course"][-1].values()][1] for result in (own, given)]
    assert burdens[0] == pytest.approx(burdens[1], rel=0.02)
    density = own.images["density"]
    x = density.grid.points()[..., 0]
    assert density.array[x > 0].sum() > 1.3 * density.array[x < 0].sum()


def test_a_mesh_of_the_atlas_keeps_the_atlas(atlas):
    mesh = femopt.read_mesh(ROOT / "meshes" / "icbm152_8mm.vtu")
    assert mesh.regions == {"gray": 1, "white": 2}
    assert tissue_of(mesh, atlas) is atlas
    assert tissue_of(replace(mesh, points=mesh.points + 8), atlas) is not atlas


def test_a_flat_mesh_takes_no_seed_in_space():
    mesh = femopt.make_mesh(labels=picture(lambda x, y: 1 + 0 * x, (20, 20)), regions={"white": 1})
    with pytest.raises(femopt.InputError, match="its two axes"):
        femopt.simulate_tumor(femopt.Simulation(seed=(1, -4, 2)), mesh=mesh)
