"""Small registration problems with known answers."""

from dataclasses import replace

import numpy as np
from support import picture

from femopt import RegistrationOptions
from femopt.registration.model.problem import build
from femopt.registration.model.stages import plan
from femopt.registration.preprocessing.pair import prepared
from femopt.studies.demo_register import known_displacement


def texture(x, y, z=0):
    """A textured blob that fades out 30 mm from the origin."""
    fade = np.exp(-(((x**2 + (1.1 * y) ** 2 + (1.2 * z) ** 2) / 26**2) ** 3))
    return fade * (
        2 + np.sin(x / 3 + np.sin(z / 4)) * np.cos(y / 3.5) + 0.5 * np.sin((x + y + 2 * z) / 5)
    )


def displacement(points):
    return known_displacement(points, amplitude=2.0, wavelength=70.0)


def deformed(*x):
    points = np.stack(x, axis=-1)
    return texture(*np.moveaxis(points + displacement(points), -1, 0))


def images(dim, count):
    return [picture(function, (count,) * dim, 80 / count) for function in (deformed, texture)]


def speckle(seed, width=2.0):
    """A function of the plane with detail that does not repeat, from about 0 to 1."""
    random = np.random.default_rng(seed)
    waves, phases = random.standard_normal((2, 80)) / width / 1.4, 7 * random.random(80)
    return lambda x, y: 0.5 + np.sin(np.stack([x, y], -1) @ waves + phases).sum(axis=-1) / 40


def organ(x, y):
    """A speckled disk of radius 50 mm, on nothing."""
    return (0.2 + speckle(0)(x, y)) * np.clip((50 - np.hypot(x, 1.1 * y)) / 2, 0, 1)


def known_pair(truth, function=organ, count=96, extent=144):
    """A fixed and a moving image for which `truth` is the right map of points."""

    def fixed(*x):
        return function(*np.moveaxis(truth(np.stack(x, axis=-1)), -1, 0))

    return [picture(f, (count, count), extent / count) for f in (fixed, function)]


def map_error(result, truth, inside=lambda points: np.linalg.norm(points, axis=-1) < 38):
    warp = result.images["warp"]
    points = warp.grid.points()
    return np.linalg.norm(points + warp.array - truth(points), axis=-1)[inside(points)].mean()


def turned_and_bent(points):
    c, s = np.cos(0.15), np.sin(0.15)
    return (points + 2 * np.sin(points[..., ::-1] / 15)) @ [[c, s], [-s, c]] + (4, -3)


def warp_error(result):
    """The mean error of the displacement inside the blob, in mm."""
    warp = result.images["warp"]
    points = warp.grid.points()
    inside = np.linalg.norm(points, axis=-1) < 20
    return np.linalg.norm(warp.array - displacement(points), axis=-1)[inside].mean()


def small_problem(dim=2, count=20, lesion=False, terms=False, robust=False, **settings):
    """With `terms`, it also has a second channel, label maps and landmarks."""
    options = RegistrationOptions(
        affine=False, levels=1, precision="double", **{"time_steps": 2} | settings
    )
    fixed, moving = images(dim, count)
    further = {}
    if lesion:
        distances = (np.linalg.norm(fixed.grid.points() - at, axis=-1) for at in (8, -8))
        further["exclude"] = fixed.with_array(next(distances) < 6)
        further["moving_mask"] = fixed.with_array(next(distances) > 6)
    if terms:
        points = np.array([[3.3, -8.1, 2], [-11.0, 4.7, -5]])[:, :dim]
        further["landmarks"] = points, points + displacement(points)
        further["channels"] = [[i.with_array(np.sin(i.array)) for i in (fixed, moving)]]
        further["labels"] = [i.with_array(np.digitize(i.array, [1, 2])) for i in (fixed, moving)]
    pair = prepared(fixed, moving, options, **further)
    return build(pair, replace(plan(pair, options)[-1], robust=robust), options)


def smooth_field(problem, phase):
    """A velocity that does not depend on how ranks share the grid."""

    class Analytic:
        def sample(self, _, axes):
            angles = np.meshgrid(
                *(
                    2 * np.pi * x / length
                    for x, length in zip(axes, problem.flow.box.lengths, strict=True)
                ),
                indexing="ij",
            )
            field = [
                np.sin(a + phase) * np.cos(sum(angles) - a + n * phase)
                for n, a in enumerate(angles)
            ]
            return np.stack(
                [(1 + interval) * np.array(field) for interval in range(problem.flow.shape[0])]
            )

    return problem.flow.adopt(Analytic(), None).ravel()
