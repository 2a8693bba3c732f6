"""A cine series and its segmentation, cut to the heart and turned so that slices come last."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from femopt import parallel
from femopt.arrays import Array
from femopt.cardiac.options import CardiacOptions
from femopt.cardiac.ventricle import MARGIN
from femopt.errors import InputError
from femopt.imaging.box import Box
from femopt.imaging.files import ImageSource, read_image
from femopt.imaging.image import Grid, Image, bounding_box
from femopt.imaging.labels import read_labels, require_any
from femopt.imaging.resampling import resample
from femopt.imaging.splines import Spline


@dataclass(frozen=True, eq=False)
class Cine:
    """Frames (first axis), normalized, and masks, all on `grid`, whose axes are the coordinates'.

    `to_world` takes those coordinates to the world's, in which `series` is the file's content.
    """

    series: Image
    frames: Array
    muscle: Image
    cavity: Image
    to_world: Array

    @property
    def grid(self) -> Grid:
        return self.muscle.grid

    @property
    def box(self) -> Box:
        return Box(self.grid.shape, tuple(self.grid.spacing * self.grid.shape))

    @staticmethod
    def read(cine: ImageSource, segmentation: ImageSource, options: CardiacOptions) -> Cine:
        series, labels = read_image(cine), read_labels(segmentation)
        dim = series.grid.dim
        if series.array.ndim != dim + 1:
            raise InputError(
                f"{series.name}: a cine series needs its frames along the fourth axis; it "
                f"has shape {series.array.shape}"
            )
        if options.frame >= series.array.shape[-1]:
            raise InputError(
                f"--frame {options.frame} is out of range: {series.name} has frames 0 to "
                f"{series.array.shape[-1] - 1}"
            )
        own, theirs = series.grid.canonical(), labels.grid.canonical()
        if own.shape != theirs.shape or not np.allclose(own.affine, theirs.affine, atol=0.01):
            raise InputError(
                f"{labels.name}: does not fit {series.name}; their grids differ in shape "
                "or position"
            )
        for wanted in (options.myocardium, options.cavity):
            require_any(labels, wanted)
        if dim == 3:
            own = _slices_last(own, labels.with_array(np.isin(labels.array, options.cavity)))
        heart = np.isin(resample(labels, own, order=0).array, options.myocardium + options.cavity)
        window = own.window(bounding_box(heart, np.ceil((MARGIN + 6) / own.spacing).astype(int)))
        grid = Grid(window.shape, np.diag([*window.spacing, 1.0]))
        cut = resample(labels, window, order=0).array
        muscle, cavity = (
            Image(np.isin(cut, wanted), grid, labels.name)
            for wanted in (options.myocardium, options.cavity)
        )
        enclosed = np.stack(
            [ndimage.binary_fill_holes(plane) for plane in np.atleast_3d(cavity.array).T]
        ).T
        if enclosed.reshape(grid.shape)[muscle.array].mean() > 0.5:
            raise InputError(f"{labels.name}: --cavity surrounds --myocardium; are they swapped?")
        frames = np.stack(
            [
                resample(series.with_array(frame), window, order=0).array
                for frame in np.moveaxis(series.array, -1, 0)
            ]
        )
        low, high = np.percentile(frames[options.frame][muscle.array | cavity.array], [1, 99])
        if high <= low:
            raise InputError(f"{series.name}: is blank where the heart is labeled")
        normalized = np.clip((frames - low) / (high - low), -0.5, 1.5)
        return Cine(series, normalized, muscle, cavity, window.affine @ np.linalg.inv(grid.affine))

    def smoothed(self, width: float) -> Array:
        """Within the slices; across them the voxels are thick enough already."""
        sigma = width / self.grid.spacing
        return ndimage.gaussian_filter(
            self.frames, [0, *np.where(sigma > 0.5, sigma, 0)], mode="nearest"
        )


def _slices_last(grid: Grid, cavity: Image) -> Grid:
    """The axis across the slices is the thickest, or else the cavity's longest. Right-handed."""
    extents = [
        part.stop - part.start for part in bounding_box(resample(cavity, grid, order=0).array)
    ] * grid.spacing
    across = int(
        np.argmax(grid.spacing if grid.spacing.max() > 1.5 * grid.spacing.min() else extents)
    )
    order = np.roll(range(3), 2 - across).tolist()
    return Grid(tuple(grid.shape[axis] for axis in order), grid.affine[:, [*order, 3]])


class FrameMisfit:
    """`weight`/2 Σ (frame(x + u) - reference(x))² over this rank's `voxels`, of the state there."""

    def __init__(
        self, frame: Array, reference: Array, box: Box, voxels: Array, weight: float
    ) -> None:
        self.spline, self.box, self.voxels, self.weight = Spline(frame, box), box, voxels, weight
        self.reference = reference.ravel()[voxels]

    def value(self, predicted: Array) -> float:
        self.displacement = self._on_box(predicted)
        values, slopes = self.spline.evaluate(self.displacement)
        self.residual, self.slopes = (
            values.ravel()[self.voxels] - self.reference,
            self._at_voxels(slopes),
        )
        return self.weight / 2 * parallel.total(float(self.residual @ self.residual))

    def gradient(self) -> Array:
        return self.weight * self.residual[:, None] * self.slopes

    def hessian(self, direction: Array, exact: bool) -> Array:
        action = (self.slopes * direction).sum(axis=1, keepdims=True) * self.slopes
        if exact:
            action += self.residual[:, None] * self._at_voxels(
                self.spline.bend(self.displacement, self._on_box(direction))
            )
        return self.weight * action

    def _on_box(self, states: Array) -> Array:
        field = np.zeros((self.box.dim, np.prod(self.box.shape)))
        field[:, self.voxels] = states[:, :-1].T
        return field.reshape(-1, *self.box.shape)

    def _at_voxels(self, field: Array) -> Array:
        """With a zero for the state's last column, the pressure."""
        return np.pad(field.reshape(self.box.dim, -1)[:, self.voxels].T, ((0, 0), (0, 1)))
