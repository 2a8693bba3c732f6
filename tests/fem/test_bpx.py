"""The additive multilevel preconditioner keeps CG's iterations few on any mesh."""

import numpy as np
import pytest
from support import on_ranks

from femopt.fem.cartesian.sobolev import Sobolev
from femopt.fem.meshes import node_points
from femopt.imaging.box import Box
from femopt.optimize.krylov import conjugate_gradients
from femopt.optimize.operators import dot
from femopt.registration.model.transport import Transport


def iterations(dim, cells):
    """For a Laplacian, plus a term of rank one in a part of the box."""
    transport = Transport(Box((cells,) * dim, (30.0, 20.0, 25.0)[:dim]), "supg", "map", 1)
    sobolev = Sobolev(transport.nodes, transport.geometry, 1, 0.0)
    points = node_points(transport.nodes.space)
    slopes = np.sin(points / 4) * (points[:, :1] < 15)
    blocks = sobolev.mass[:, :, None] * slopes[:, :, None] * slopes[:, None]
    sobolev.prepare_inverse(2.0, blocks, additive=True)
    first, second = (sobolev.free * np.cos(n * points[:, ::-1] ** 2) for n in (1, 2))
    assert dot(first, sobolev.inverse(second)) == pytest.approx(dot(second, sobolev.inverse(first)))
    calls = []

    def apply(x):
        calls.append(1)
        return 2 * sobolev.apply(x) + sobolev.free * np.einsum("nij,nj->ni", blocks, x)

    assert conjugate_gradients(apply, sobolev.inverse, first, 1e-4, 200)[1]
    return len(calls)


def test_iterations_hardly_grow_with_the_mesh():
    coarse, fine = iterations(2, 16), iterations(2, 128)
    assert fine < min(2 * coarse, 30)


def test_two_ranks_need_the_same_iterations():
    assert on_ranks(2, iterations, 3, 20) == iterations(3, 20) < 30
