"""The vectorized kernels against plain ways to the same values."""

import itertools

import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.integrate import solve_ivp
from skimage.graph import MCP_Geometric

from femopt.imaging.box import Box
from femopt.imaging.geodesics import shortest_ways
from femopt.imaging.interpolation.separable import Separable
from femopt.imaging.transforms.trajectories import Velocity
from femopt.misfits.channels import Channels
from femopt.misfits.distances import Region, SquaredDistance
from femopt.registration.initialization.blocks import BLOCK, Gains

RANDOM = np.random.default_rng(0)


def test_separable_with_rows_of_any_length():
    array = RANDOM.random((2, 9, 13, 11))
    dense = [RANDOM.random((m, n)) * np.tri(m, n, -1) for m, n in ((8, 9), (17, 13), (12, 11))]
    found = Separable([*map(sparse.csr_array, dense)])(array)
    assert found == pytest.approx(np.einsum("ai,bj,ck,nijk->nabc", *dense, array, optimize=True))


@pytest.mark.parametrize("shape", [(6, 7), (5, 6, 7)])
def test_blocks_are_the_products_of_the_image_slopes(shape):
    box = Box(shape, (9.0, 4.0, 12.0)[: len(shape)])
    region, image = Region.of(box, np.float64), RANDOM.random(shape)
    channels = Channels([SquaredDistance(image, region.weights)], region)
    channels.value(image[None])
    slopes = np.reshape(np.gradient(image, *box.spacing), (len(shape), -1))
    found = channels.blocks(lambda entries: entries.reshape(len(entries), -1).T)
    assert found == pytest.approx(box.cell_volume * np.einsum("in,jn->nij", slopes, slopes))


@pytest.mark.parametrize("blocks", [(4, 3), (3, 2, 4)])
def test_gains_are_blended_mean_products(blocks):
    dim, reach = len(blocks), 2
    own, other = RANDOM.random((2, *(BLOCK * n for n in blocks), 3), np.float32)
    upper = np.full((*blocks, dim), reach)
    found = Gains(own, other, -upper, upper, 0.5).values.reshape(*blocks, -1)
    for number, shift in enumerate(itertools.product(range(-reach, reach + 1), repeat=dim)):
        products = (own * ndimage.shift(other, [*-np.array(shift), 0], order=0)).sum(axis=-1)
        means = products.reshape([n for count in blocks for n in (count, BLOCK)])
        means = means.mean(axis=tuple(range(1, 2 * dim, 2)))
        for axis in range(dim):
            means = ndimage.convolve1d(means, [0.25, 0.5, 0.25], axis, mode="constant")
        assert found[..., number] == pytest.approx(means, abs=1e-5)


@pytest.mark.parametrize("shape", [(40, 31), (12, 9, 14)])
def test_shortest_ways_are_those_of_dijkstra(shape):
    slowness = np.where(RANDOM.random(shape) < 0.45, np.inf, 1 + 3 * RANDOM.random(shape))
    starts, spacing = (RANDOM.random(shape) < 0.01) & (slowness < 9), (1.0, 2.0, 0.7)[: len(shape)]
    wanted = MCP_Geometric(slowness, sampling=spacing).find_costs(np.argwhere(starts))[0]
    assert shortest_ways(starts, slowness, np.array(spacing)) == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize("shape", [(9, 8), (9, 8, 11)])
def test_trajectories_through_a_velocity_that_is_zero_in_places(shape):
    box = Box(shape, tuple(2.0 * n for n in shape))
    field = RANDOM.uniform(-0.4, 0.4, (len(shape), *np.add(shape, 1)))
    field[..., :3] = field[..., -2] = field[:, 4] = 0
    grid = Box(tuple(2 * n for n in shape), box.lengths).grid(range(2 * shape[0]))
    points = np.moveaxis(grid.points(), -1, 0)

    def velocity(_, x):
        x = x.reshape(points.shape) / 2
        return np.ravel([ndimage.map_coordinates(v, x, order=1, mode="nearest") for v in field])

    landed = solve_ivp(velocity, (0, 1), points.ravel(), rtol=1e-7).y[:, -1].reshape(points.shape)
    found = Velocity(field[None], box).displacement(grid, np.eye(len(shape)), forward=True)
    assert np.moveaxis(found, -1, 0) == pytest.approx(landed - points, abs=1e-3)
