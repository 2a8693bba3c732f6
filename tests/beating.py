"""A ventricle whose motion is known in closed form, imaged by tracing each voxel back.

It is half an ellipsoid with its apex at z = 0, its base toward +z and its septum toward -x, so its
anterior wall faces -y. No mesh or solver makes it.
"""

import numpy as np

from femopt import Image

LENGTH, INNER, WALL = 80.0, 25.0, 9.0
SHORTENING, TWIST = 0.15, np.radians(10)
EJECTED_AREA = 1 - 0.35 / (1 - SHORTENING)


def squared_radii(z):
    """Of the cavity and of the outer wall, at rest."""
    drop = np.maximum(LENGTH - z, 0)
    inner = INNER**2 * np.maximum(1 - (drop / (LENGTH - WALL)) ** 2, 0)
    return inner, (INNER + WALL) ** 2 * np.maximum(1 - (drop / LENGTH) ** 2, 0)


class Heart:
    """At `phase` 1 it has ejected 65%, less what a weak region around `weak` (radians) keeps."""

    def __init__(self, phase, weak=None):
        self.phase, self.weak, self.length = phase, weak, 1 - SHORTENING * phase

    def _area(self, angle, z):
        spared = 0
        if self.weak is not None:
            spared = 0.8 * np.exp(5 * (np.cos(angle - self.weak) - 1) - ((z - 45) / 16) ** 2)
        return 1 - EJECTED_AREA * self.phase * (1 - spared)

    def _turn(self, z):
        # Counterclockwise as seen from the apex is clockwise about +z.
        return -TWIST * self.phase * (0.6 - np.clip(z, 0, LENGTH) / LENGTH)

    def forward(self, points):
        x, y, z = np.moveaxis(points, -1, 0)
        squared, angle = x**2 + y**2, np.arctan2(y, x)
        blood = np.minimum(squared, squared_radii(z)[0])
        radius = np.sqrt(self._area(angle, z) * blood + (squared - blood) / self.length)
        angle = angle + self._turn(z)
        return np.stack([radius * np.cos(angle), radius * np.sin(angle), self.length * z], -1)

    def backward(self, points):
        x, y, z = np.moveaxis(points, -1, 0)
        z = z / self.length
        squared, angle = x**2 + y**2, np.arctan2(y, x) - self._turn(z)
        area = self._area(angle, z)
        blood = np.minimum(squared / area, squared_radii(z)[0])
        radius = np.sqrt(blood + np.maximum(squared - area * blood, 0) * self.length)
        return np.stack([radius * np.cos(angle), radius * np.sin(angle), z], -1)

    def strains(self):
        """The muscle's mean engineering strains, across, around and along the wall."""
        points = np.random.default_rng(0).uniform((-35, -35, 0), (35, 35, LENGTH), (200_000, 3))
        points = points[classes(points) == 1]
        x, y, z = points.T
        radial = np.stack([x, y, (z - LENGTH) * ((INNER + WALL / 2) / (LENGTH - WALL / 2)) ** 2], 1)
        around = np.cross((0, 0, 1), radial)
        strains = []
        for direction in (radial, around, np.cross(radial, around)):
            step = 1e-3 * direction / np.linalg.norm(direction, axis=1, keepdims=True)
            moved = self.forward(points + step) - self.forward(points - step)
            strains.append(np.linalg.norm(moved, axis=1).mean() / 2e-3 - 1)
        return strains


def classes(points):
    """1 muscle, 2 cavity, 3 right ventricle, at rest."""
    x, y, z = np.moveaxis(points, -1, 0)
    inner, outer = squared_radii(z)
    right = ((x + 25) ** 2 + y**2 < 1.1 * outer) & (z > 24)
    return (z < LENGTH) * np.select([x**2 + y**2 < inner, x**2 + y**2 < outer, right], [2, 1, 3])


def shade(points):
    x, y, z = np.moveaxis(points, -1, 0)
    tissue = np.array([0.5, 0.2, 0.95, 0.9])[classes(points)]
    atrium = (z >= LENGTH) & (np.hypot(x, y) < INNER + 6)
    return np.where(atrium, 0.9, tissue) + 0.08 * np.sin(x / 2.3 + z / 19) * np.sin(y / 2.1)


def scan(hearts, shape, affine, thickness=5):
    """Each slice is the mean of several planes, with noise and a gain that drifts."""
    grid, random = Image.from_array(np.zeros(shape), affine).grid, np.random.default_rng(0)
    points = grid.in_3d().points()
    offsets = np.outer((np.arange(thickness) + 0.5) / thickness - 0.5, affine[:3, 2])
    frames = [
        np.mean([shade(heart.backward(points + offset)) for offset in offsets], axis=0)
        * (1 + 0.15 * heart.phase)
        + 0.02 * random.standard_normal(shape)
        for heart in hearts
    ]
    return Image(np.stack(frames, axis=-1).reshape(*grid.shape, -1), grid, "synthetic cine")


STACK = np.array([[1.5, 0, 0, -75], [0, 1.5, 0, -54], [0, 0, 8, -4], [0, 0, 0, 1]])
LONG_AXIS = np.array([[1.5, 0, 0, -75], [0, 0, -6, 0], [0, 1.5, 0, -20], [0, 0, 0, 1]])


def short_axis(hearts):
    """The cine in 8 mm slices, and its labels at rest."""
    cine = scan(hearts, (88, 73, 13), STACK)
    return cine, cine.with_array(classes(cine.grid.points()))


def long_axis(hearts):
    return scan(hearts, (88, 84, 1), LONG_AXIS)
