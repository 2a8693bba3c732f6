"""Fields from images to meshes and back, on any number of ranks."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
from scipy import sparse

from femopt.runtime.arrays import Array
from femopt.fem.algebra import filled, from_local_rows, multiply
from femopt.fem.meshes import node_points, own_cells
from femopt.imaging.files import ImageSource, read_image
from femopt.imaging.image import Grid, Image, gathered
from femopt.imaging.resampling import sample
from femopt.meshing.locating import locate


def to_function(image: ImageSource, space: Any) -> Any:
    """A scalar image interpolated at the nodes of a Lagrange space."""
    values = sample(read_image(image), node_points(space), outside="nearest")
    return filled(fd.Function(space), values)


def to_image(function: Any, grid: Grid) -> Image:
    """A scalar Lagrange function at the voxel centers, and 0 outside the mesh, on every rank."""
    sampler = VoxelSampler(function.function_space(), grid, np.ones(grid.shape, bool))
    return sampler.image(function.dat.data_ro)


def cell_means(image: Image, domain: Any) -> Array:
    """An image averaged over each own cell, in the order of `own_cells`."""
    points, cells = own_cells(domain)
    corners = [points[corner] for corner in cells.T]
    total = sum(corners)
    # One point toward each corner: the quadrature rule of degree 2.
    share = 1 / np.sqrt(len(corners) + 1)
    nodes = (share * corner + (1 - share) / len(corners) * total for corner in corners)
    return np.mean([sample(image, node, outside="nearest") for node in nodes], axis=0)


def cell_function(domain: Any, values: Array) -> Any:
    """The piecewise constant function with these values on the own cells."""
    space = (fd.FunctionSpace, fd.VectorFunctionSpace, fd.TensorFunctionSpace)[values.ndim - 1](
        domain, "DG", 0
    )
    function = fd.Function(space)
    function.dat.data[space.cell_node_map().values[:, 0]] = values
    return function


class VoxelSampler:
    """The matrix from a Lagrange space's nodes to the wanted voxels, each on its cell's rank.

    Voxels up to `reach` mm outside the mesh take the value at the nearest point on it.
    """

    def __init__(self, space: Any, grid: Grid, wanted: Array, reach: float = 0.0) -> None:
        location = locate(*own_cells(space.mesh()), grid, wanted, reach)
        self.grid, self.voxels = grid, location.voxels
        element = space.finat_element.fiat_equivalent
        weights = location.barycentric
        if element.degree() > 1 and len(weights):
            (table,) = element.tabulate(0, weights[:, 1:]).values()
            weights = table.T
        nodes = space.dof_dset.lgmap.indices[space.cell_node_map().values][location.cells]
        starts = np.arange(len(nodes) + 1) * nodes.shape[1]
        rows = sparse.csr_array((weights.ravel(), nodes.ravel(), starts), (len(nodes), space.dim()))
        rows.sort_indices()
        self.matrix = from_local_rows(rows, space.dof_dset.size, space.comm)

    def apply(self, nodal: Array) -> Array:
        return multiply(self.matrix, nodal)

    def transpose(self, values: Array) -> Array:
        return multiply(self.matrix, values, transpose=True)

    def image(self, nodal: Array) -> Image:
        return gathered(self.grid, self.voxels, self.apply(nodal))
