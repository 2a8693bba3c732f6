"""Fields from images to meshes and back, on any number of ranks."""

from __future__ import annotations

import math
from dataclasses import replace

import firedrake as fd
import numpy as np
import pyadjoint
from firedrake.petsc import PETSc
from scipy import ndimage, sparse

from femopt.fem.algebra import assemble_matrix, from_local_rows, multiply
from femopt.fem.meshes import node_points, own_cells
from femopt.fem.values import Domain, Function, Space, degree_of, filled, is_nodal, scalars_of
from femopt.imaging.image import Grid, Image, gathered
from femopt.imaging.interpolation.multilinear import weight_matrix
from femopt.imaging.interpolation.resampling import sample
from femopt.io.arguments import checked
from femopt.io.coordinates import signs
from femopt.io.images import ImageSource, read_image
from femopt.meshing.locating import locate
from femopt.optimize.operators import LinearOperator
from femopt.runtime import parallel
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.progress import note, warn

_MOSTLY = 0.25


@checked
@parallel.on_own_comm
def to_function(image: ImageSource, space: Space, *, average: bool = False) -> Function:
    """Interpolate an image at the nodes of a function space. The tape does not record this.

    Parameters
    ----------
    image : Image or path
        It has as many components as the space; a complex one has its real and imaginary parts in
        the space's first axis. ITK's vectors are turned from LPS to RAS. A voxel that holds NaN
        takes the nearest measured value.
    space : firedrake.FunctionSpace
        Of Lagrange elements, continuous or not.
    average : bool
        For piecewise constants on simplices, take each cell's mean in place of its center's value.

    Returns
    -------
    firedrake.Function
        A new function.

    Examples
    --------
    >>> white = femopt.to_function("wm.nii.gz", space)
    """
    image = _without_gaps(as_field(read_image(image)))
    if not is_nodal(space):
        raise InputError("an image can only be interpolated to Lagrange elements")
    if (image.grid.dim, image.array.shape[image.grid.dim :]) != (
        space.mesh().geometric_dimension,
        space.shape,
    ):
        raise InputError(
            f"{image.name}: shape {image.array.shape} does not fit a function with values of shape "
            f"{space.shape} on a {space.mesh().geometric_dimension}D mesh"
        )
    _require_overlap(image, space.mesh())
    if not average:
        return filled(fd.Function(space), sample(image, node_points(space), outside="nearest"))
    if degree_of(space) or not space.mesh().is_piecewise_linear_simplex_domain():
        raise InputError("average needs piecewise constants on triangles or tetrahedra")
    return fd.Function(space, val=cell_function(space.mesh(), cell_means(image, space.mesh())).dat)


@checked
@parallel.on_own_comm
def to_image(function: Function, grid: Grid) -> Image:
    """Evaluate a function at the voxels' centers. The tape does not record this.

    Parameters
    ----------
    function : firedrake.Function
        Of Lagrange elements, continuous or not.
    grid : object
        The `grid` of an image.

    Returns
    -------
    Image
        The same on every rank of the mesh, with 0 outside the mesh.

    Examples
    --------
    >>> image = femopt.to_image(density, scan.grid)
    """
    with pyadjoint.stop_annotating():
        sampler = VoxelSampler(function.function_space(), grid, np.ones(grid.shape, bool))
    return sampler.image(function.dat.data_ro)


def overview(function: Function) -> Image | None:
    """A picture of a function on a grid around its mesh, if it is of a kind that has one."""
    space = function.function_space()
    if not is_nodal(space) or space.mesh().geometric_dimension < 2:
        return None
    with parallel.using(space.comm):
        lower, upper = np.array([*map(parallel.extremes, space.mesh().coordinates.dat.data_ro.T)]).T
    step = (upper - lower).max() / (96 if len(lower) == 3 else 300)
    affine = np.diag([*[step] * len(lower), 1.0])
    affine[:-1, -1] = lower + step / 2
    return to_image(function, Grid(tuple(max(round(n), 2) for n in (upper - lower) / step), affine))


def as_field(image: Image) -> Image:
    """With the components that a function has: real ones, along RAS."""
    dim, array, missing = image.grid.dim, image.array, image.missing
    if image.intent == "vector" and array.shape[dim:] == (dim,):
        note(f"{image.name}: its vectors are turned from LPS to RAS")
        array = array * signs("lps", dim)
    if array.dtype.kind == "c":
        array = np.stack([array.real, array.imag], axis=dim)
        missing = None if missing is None else np.stack([missing] * 2, axis=dim)
    return replace(image, array=array, missing=missing, intent=None)


def _without_gaps(image: Image) -> Image:
    if image.missing is None:
        return image
    gaps = image.missing.reshape(*image.grid.shape, -1).any(axis=-1)
    if gaps.all():
        raise InputError(f"{image.name}: no voxel has a finite value")
    nearest = ndimage.distance_transform_edt(
        gaps, image.grid.spacing, return_distances=False, return_indices=True
    )
    return image.with_array(np.where(image.missing, image.array[tuple(nearest)], image.array))


def _require_overlap(image: Image, domain: Domain) -> None:
    """Beyond the image a function takes the nearest voxel's value, which hides a wrong space."""
    indices = image.grid.to_index(domain.coordinates.dat.data_ro)
    shape = np.array(image.grid.shape)
    ranges = np.array([parallel.extremes(axis) for axis in indices.T])
    if (ranges[:, 0] > shape).any() or (ranges[:, 1] < -1).any():
        raise InputError(f"{image.name}: lies outside the mesh; are both in world mm?")
    beyond = ((indices < -1.5) | (indices > shape + 0.5)).any(axis=1)
    if (fraction := parallel.total(int(beyond.sum())) / parallel.total(len(beyond))) > _MOSTLY:
        warn(
            f"{image.name}: {fraction:.0%} of the mesh lies beyond it and takes its edge's values; "
            "are both in world mm?"
        )


def cell_means(image: Image, domain: Domain) -> Array:
    """An image averaged over each own cell, in the order of `own_cells`."""
    points, cells = own_cells(domain)
    corners = [points[corner] for corner in cells.T]
    total = sum(corners)
    # One point toward each corner: the quadrature rule of degree 2.
    fraction = 1 / np.sqrt(len(corners) + 1)
    nodes = (fraction * corner + (1 - fraction) / len(corners) * total for corner in corners)
    return np.mean([sample(image, node, outside="nearest") for node in nodes], axis=0)


def cell_function(domain: Domain, values: Array) -> Function:
    """The piecewise constant function with these values on the own cells."""
    space = (fd.FunctionSpace, fd.VectorFunctionSpace, fd.TensorFunctionSpace)[values.ndim - 1](
        domain, "DG", 0
    )
    function = fd.Function(space)
    function.dat.data[space.cell_node_map().values[:, 0]] = values
    return function


class VoxelSampler(LinearOperator):
    """The matrix from a Lagrange space's nodes to the wanted voxels, each on its cell's rank.

    Voxels up to `reach` mm outside a mesh of simplices take the value at the nearest point on it.
    """

    def __init__(self, space: Space, grid: Grid, wanted: Array, reach: float = 0.0) -> None:
        self.grid, domain = grid, space.mesh()
        if domain.geometric_dimension != grid.dim:
            raise InputError(f"the mesh is {domain.geometric_dimension}D but the image {grid.dim}D")
        if not is_nodal(space):
            raise InputError("only a function of Lagrange elements can be compared with an image")
        scalars = scalars_of(space)
        if domain.is_piecewise_linear_simplex_domain():
            self.voxels, self.matrix = _in_simplices(scalars, grid, wanted, reach)
        else:
            self.voxels, self.matrix = _in_any_cells(scalars, grid, wanted)

    def evaluate(self, nodal: Array) -> Array:
        return multiply(self.matrix, nodal)

    def adjoint(self, values: Array) -> Array:
        return multiply(self.matrix, values, transpose=True)

    def image(self, nodal: Array) -> Image:
        return gathered(self.grid, self.voxels, self.evaluate(nodal))


def _in_simplices(space: Space, grid: Grid, wanted: Array, reach: float) -> tuple[Array, PETSc.Mat]:
    """Rasterizing the cells is many times faster than searching for each voxel."""
    location = locate(*own_cells(space.mesh()), grid, wanted, reach)
    element = space.finat_element.fiat_equivalent
    weights = location.barycentric
    if element.degree() != 1 or space.finat_element.is_dg():
        weights = np.zeros((0, element.space_dimension()))
        if len(location.cells):
            (table,) = element.tabulate(0, location.barycentric[:, 1:]).values()
            weights = table.T
    nodes = space.dof_dset.lgmap.indices[space.cell_node_map().values][location.cells]
    rows = weight_matrix(weights, nodes, space.dim())
    return location.voxels, from_local_rows(rows, space.dof_dset.size, space.comm)


def _in_any_cells(space: Space, grid: Grid, wanted: Array) -> tuple[Array, PETSc.Mat]:
    domain, centers = space.mesh(), grid.to_world(np.argwhere(wanted))
    # By default Firedrake also takes points half a cell outside.
    tolerance = domain.tolerance
    cloud = fd.VertexOnlyMesh(domain, centers, missing_points_behaviour="ignore", tolerance=1e-7)
    at_points = fd.interpolate(fd.TrialFunction(space), fd.FunctionSpace(cloud, "DG", 0))
    matrix = assemble_matrix(at_points)
    domain.tolerance = tolerance
    indices = np.rint(grid.to_index(cloud.coordinates.dat.data_ro)).astype(int)
    return np.ravel_multi_index(tuple(indices.T), grid.shape), matrix


class PlaneSampler(LinearOperator):
    """A function's components at each rank's planes of a grid, and 0 outside the mesh."""

    def __init__(self, sampler: VoxelSampler, voxels: Array) -> None:
        """`voxels` holds flat indices into the sampler's grid, in the shape of the planes."""
        self.sampler, self.shape = sampler, voxels.shape
        sampled = parallel.joined(sampler.voxels)
        numbers = np.full(math.prod(sampler.grid.shape), -1)
        numbers[sampled] = np.arange(len(sampled))
        columns = numbers[voxels.ravel()]
        rows = np.flatnonzero(columns >= 0)
        entries = np.ones(len(rows)), (rows, columns[rows])
        picking = sparse.csr_array(entries, (len(columns), len(sampled)))
        self.picking = from_local_rows(picking, len(sampler.voxels), sampler.matrix.comm)

    def evaluate(self, nodal: Array) -> Array:
        self.components = nodal.shape[1:]
        columns = nodal.reshape(len(nodal), math.prod(self.components))
        values = multiply(self.picking, self.sampler.evaluate(columns))
        return np.ascontiguousarray(values.T).reshape(columns.shape[1], *self.shape)

    def adjoint(self, values: Array) -> Array:
        columns = values.reshape(len(values), math.prod(self.shape)).T
        nodal = self.sampler.adjoint(multiply(self.picking, columns, transpose=True))
        return nodal.reshape(len(nodal), *self.components)
