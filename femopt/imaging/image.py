"""Grids and the images on them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from femopt.runtime import parallel
from femopt.runtime.arrays import Array
from femopt.runtime.display import Displayed
from femopt.runtime.errors import InputError


def transform(affine: Array, points: Array) -> Array:
    """Apply a homogeneous matrix to points whose last axis holds the coordinates."""
    return points @ affine[:-1, :-1].T + affine[:-1, -1]


@dataclass(frozen=True, eq=False)
class Grid:
    """Voxel centers in 2D or 3D: `affine` takes an index to millimeters.

    A 2D grid that came from a slice in space remembers that slice's shape and 4x4 affine in
    `stored`, so that results are written where the input was. `space` is NIfTI's code for what the
    world is, such as 4 for MNI's.
    """

    shape: tuple[int, ...]
    affine: Array
    stored: tuple[tuple[int, ...], Array] | None = None
    space: int = field(default=1, kw_only=True)

    @staticmethod
    def in_space(shape: Sequence[int], affine: Array) -> Grid:
        """The grid of a volume, or the 2D grid of a single slice, given a 4x4 affine."""
        full = (*shape, 1)[:3]
        if min(full) > 1:
            return Grid(full, affine)
        across = 2 - int(np.argmin(full[::-1]))
        along = [axis for axis in range(3) if axis != across]
        flat = np.eye(3)
        flat[:2] = _plane_axes(affine[:3, along]) @ affine[:3, [*along, 3]]
        return Grid(tuple(full[axis] for axis in along), flat, (tuple(shape), affine))

    @property
    def dim(self) -> int:
        return len(self.shape)

    @property
    def spacing(self) -> Array:
        return np.linalg.norm(self.affine[:-1, :-1], axis=0)

    @property
    def voxel_volume(self) -> float:
        return abs(float(np.linalg.det(self.affine)))

    def to_world(self, indices: Array) -> Array:
        return transform(self.affine, indices)

    def to_index(self, points: Array) -> Array:
        return transform(np.linalg.inv(self.affine), points)

    def points(self) -> Array:
        """All voxel centers, of shape (*shape, dim)."""
        return self.to_world(np.moveaxis(np.indices(self.shape, dtype=float), 0, -1))

    def centers(self, voxels: Array) -> Array:
        """The centers of the voxels with these flat indices."""
        return self.to_world(np.stack(np.unravel_index(voxels, self.shape), axis=-1))

    def corners(self) -> Array:
        """The outer corners of the corner voxels."""
        return self.to_world(
            np.array(list(itertools.product(*((-0.5, n - 0.5) for n in self.shape))))
        )

    def position(self, coordinates: Sequence[float], name: str) -> Array:
        """A user's point in this grid's coordinates. A slice also takes a point in space."""
        point = np.asarray(coordinates, dtype=float)
        if len(point) == self.dim:
            return point
        if len(point) != 3:
            raise InputError(f"{name} needs {self.dim} coordinates, not {len(point)}")
        return self.axes_in_space() @ point

    def in_3d(self) -> Grid:
        """A slice as a volume with one layer, where it lies in space."""
        if self.dim == 3:
            return self
        if self.stored:
            return Grid((*self.stored[0], 1)[:3], self.stored[1])
        affine = np.eye(4)
        affine[np.ix_([0, 1, 3], [0, 1, 3])] = self.affine
        return Grid((*self.shape, 1), affine)

    def axes_in_space(self) -> Array:
        """The directions of this grid's coordinates in 3D, one a row."""
        if self.stored is None:
            return np.eye(3)[: self.dim]
        shape, affine = self.stored
        return _plane_axes(affine[:3, [axis for axis, n in enumerate(shape) if n > 1]])

    @property
    def is_planar(self) -> bool:
        """Whether this is an axial slice stored as one, which alone is 2D for ITK."""
        upright = self.dim == 2 and np.allclose(self.axes_in_space(), np.eye(2, 3), atol=1e-6)
        return upright and self.in_3d().shape[2] == 1

    @property
    def plane(self) -> str:
        """What a slice is nearest to."""
        normal = np.cross(*self.axes_in_space())
        return ("sagittal", "coronal", "axial")[np.abs(normal).argmax()]

    def planes(self, planes: range) -> Grid:
        """The window of some planes along the first axis."""
        return self.window([slice(planes.start, planes.stop), *[slice(None)] * (self.dim - 1)])

    def window(self, box: Sequence[slice]) -> Grid:
        """The grid of `array[box]`."""
        ranges = [range(n)[part] for n, part in zip(self.shape, box, strict=True)]
        step = np.diag([*(r.step for r in ranges), 1]).astype(float)
        step[:-1, -1] = [r.start for r in ranges]
        return Grid(tuple(len(r) for r in ranges), self.affine @ step, space=self.space)

    def divided(self, shape: Array) -> Grid:
        """The same box, cut into another number of voxels."""
        ratios = self.shape / shape
        scaling = np.diag([*ratios, 1.0])
        scaling[:-1, -1] = (ratios - 1) / 2
        return Grid(tuple(shape.tolist()), self.affine @ scaling, space=self.space)

    def shifted(self, steps: Array) -> Grid:
        """Moved by so many voxels along each axis."""
        affine = self.affine.copy()
        affine[:-1, -1] = self.to_world(steps)
        if self.stored is None:
            return Grid(self.shape, affine)
        in_space = self.stored[1].copy()
        in_space[:3, 3] += (affine - self.affine)[:-1, -1] @ self.axes_in_space()
        return Grid(self.shape, affine, (self.stored[0], in_space))

    def seen_from(self, frame: Array) -> Grid:
        """The grid in the coordinates that the affine `frame` takes to its own."""
        return Grid(self.shape, np.linalg.inv(frame) @ self.affine)

    def canonical(self) -> Grid:
        """The same voxels, with axes in the order and direction nearest to the world's."""
        edges = self.affine[:-1, :-1] / self.spacing
        order = max(
            itertools.permutations(range(self.dim)),
            key=lambda o: np.abs(edges[range(self.dim), o]).sum(),
        )
        permuted = Grid(
            tuple(self.shape[axis] for axis in order), self.affine[:, [*order, self.dim]]
        )
        return permuted.window(
            [slice(None, None, 1 if x > 0 else -1) for x in np.diag(permuted.affine)[:-1]]
        )

    def matches(self, other: Grid) -> bool:
        return self.shape == other.shape and np.allclose(self.affine, other.affine, atol=1e-5)


def _plane_axes(edges: Array) -> Array:
    """Orthonormal axes of a slice: the two world axes nearest to it, whatever its storage order."""
    normal = np.cross(*edges.T)
    normal /= np.linalg.norm(normal)
    kept = np.delete(np.eye(3), np.argmax(np.abs(normal)), axis=0)
    return nearest_orthonormal(kept - np.outer(kept @ normal, normal))


def nearest_orthonormal(matrix: Array) -> Array:
    """The orthonormal factor of the polar decomposition."""
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right


@dataclass(frozen=True, eq=False, repr=False)
class Image(Displayed):
    """Values on a grid, in 2D or 3D.

    Attributes
    ----------
    array : numpy.ndarray
        The grid's axes come first, and then any components or frames.
    affine : numpy.ndarray
        The matrix from an index to world (RAS) millimeters.
    name : str
        How messages refer to the image.
    grid : object
        With `dim`, `shape`, `spacing` and `points()`, which gives the voxels' centers.

    Examples
    --------
    >>> image = femopt.Image.from_array(numpy.zeros((64, 64)))
    >>> brighter = image.with_array(image.array + 1)
    """

    array: Array
    grid: Grid
    name: str = "image"
    # The seconds between frames, which a file that is written from the image states again.
    interval: float | None = field(default=None, kw_only=True)
    # Which values were NaN or infinite where the image was read, and are 0 now.
    missing: Array | None = field(default=None, kw_only=True)
    # What its header said that the values are, in NIfTI's words.
    intent: str | None = field(default=None, kw_only=True)

    def __repr__(self) -> str:
        spacing = " x ".join(f"{step:.3g}" for step in self.grid.spacing)
        return f"<Image {self.name}: {self.array.shape} of {self.array.dtype}, {spacing} mm>"

    @staticmethod
    def from_array(array: Array, affine: Array | None = None, name: str = "image") -> Image:
        """A 2D or 3D scalar image. Without an affine, voxels are 1 mm wide."""
        array = np.asarray(array)
        affine = np.eye(array.ndim + 1) if affine is None else np.asarray(affine, dtype=float)
        if array.ndim not in (2, 3) or affine.shape not in ((4, 4), (array.ndim + 1,) * 2):
            raise InputError(f"{name}: shape {array.shape} and affine {affine.shape} do not fit")
        grid = Grid.in_space(array.shape, affine) if len(affine) == 4 else Grid(array.shape, affine)
        return Image(array.reshape(grid.shape), grid, name)

    @property
    def affine(self) -> Array:
        return self.grid.affine

    def with_array(self, array: Array) -> Image:
        """Other values at the same place. Only this keeps where a slice lies in space."""
        missing = self.missing
        # Values that were only scaled are still not measured where they were not.
        if missing is not None:
            is_alike = array.shape == missing.shape and array.dtype.kind in "fc"
            missing = missing if is_alike and not array[missing].any() else None
        return Image(array, self.grid, self.name, interval=self.interval, missing=missing)

    def frame(self, number: int) -> Image:
        """One frame of a series."""
        array, missing = (
            None if values is None else np.take(values, number, self.grid.dim)
            for values in (self.array, self.missing)
        )
        return Image(np.asarray(array), self.grid, self.name, missing=missing)

    def crop(self, box: Sequence[slice]) -> Image:
        return Image(
            self.array[tuple(box)], self.grid.window(box), self.name, interval=self.interval
        )

    def canonical(self) -> Image:
        """A view of a scalar image on its grid's `canonical` one."""
        grid = self.grid.canonical()
        permutation = np.rint(np.linalg.solve(self.affine, grid.affine)[:-1, :-1])
        array = self.array.transpose(np.abs(permutation).argmax(axis=0))
        return Image(
            np.flip(array, tuple(np.flatnonzero(permutation.sum(axis=0) < 0).tolist())),
            grid,
            self.name,
        )


def first_frame(image: Image) -> Array:
    """The values of its first frame or component, or of a scalar image all."""
    return image.array.reshape(*image.grid.shape, -1)[..., 0]


def require_one_space(first: Image, *others: Image) -> None:
    """Refuse a slice with a volume, and slices whose coordinates run along different world axes."""
    for other in others:
        if other.grid.dim != first.grid.dim:
            raise InputError(
                f"{first.name} is {first.grid.dim}D but {other.name} is {other.grid.dim}D"
            )
        planes = [image.grid.plane for image in (first, other) if image.grid.stored]
        if len(set(planes)) > 1:
            raise InputError(f"{first.name} is {planes[0]} but {other.name} is {planes[1]}")


def bounding_box(mask: Array, margin: int | Array = 0) -> tuple[slice, ...]:
    """The slices around a mask's true voxels, widened by `margin` voxels where there is room."""
    box = []
    for axis, extra in enumerate(np.broadcast_to(margin, mask.ndim)):
        used = np.flatnonzero(mask.any(axis=tuple(a for a in range(mask.ndim) if a != axis)))
        box.append(slice(max(used[0] - extra, 0), min(used[-1] + 1 + extra, mask.shape[axis])))
    return tuple(box)


def gathered(grid: Grid, voxels: Array, values: Array) -> Image:
    """The image, on every rank, of which each rank has some voxels (flat indices).

    The rest is 0.
    """
    array = np.zeros((np.prod(grid.shape), *values.shape[1:]), np.float32)
    array[parallel.joined(voxels)] = parallel.joined(values.astype(np.float32))
    return Image(array.reshape(grid.shape + values.shape[1:]), grid)
