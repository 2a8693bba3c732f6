"""Values of an image at other places."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from femopt.imaging.image import Grid, Image
from femopt.runtime.arrays import Array


def sample(image: Image, points: Array, order: int = 1, outside: str = "grid-constant") -> Array:
    """An image at world points. `outside` is a SciPy mode; by default it fades to zero."""
    indices = np.ascontiguousarray(np.moveaxis(image.grid.to_index(points), -1, 0))
    components = image.array.shape[image.grid.dim :]
    values = np.empty(components + points.shape[:-1], image.array.dtype if order == 0 else float)
    for c in np.ndindex(components):
        ndimage.map_coordinates(image.array[(..., *c)], indices, values[(*c, ...)], order, outside)
    return np.ascontiguousarray(
        np.moveaxis(values, range(len(components)), range(-len(components), 0))
    )


def resample(image: Image, grid: Grid, order: int = 1, outside: str = "grid-constant") -> Image:
    """A scalar image on another grid. Order 0 takes the nearest voxel, as labels need."""
    if image.grid.matches(grid):
        return Image(image.array, grid, image.name)
    array = ndimage.affine_transform(
        image.array,
        np.linalg.inv(image.affine) @ grid.affine,
        output_shape=grid.shape,
        output=image.array.dtype if order == 0 else np.float32,
        order=order,
        mode=outside,
    )
    return Image(array, grid, image.name)


def smooth(image: Image, width: float | Array) -> Image:
    """Gaussian smoothing with a standard deviation in millimeters."""
    sigma = width / image.grid.spacing
    return image.with_array(
        ndimage.gaussian_filter(image.array, sigma, output=np.float32, mode="nearest")
    )
