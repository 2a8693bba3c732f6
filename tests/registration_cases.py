"""Small registration problems with known answers."""

import numpy as np
from support import picture

from femopt import RegistrationOptions
from femopt.registration.pair import Pair
from femopt.registration.stages import build, plan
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


def warp_error(result):
    """The mean error of the displacement inside the blob, in mm."""
    warp = result.images["warp"]
    points = warp.grid.points()
    inside = np.linalg.norm(points, axis=-1) < 20
    return np.linalg.norm(warp.array - displacement(points), axis=-1)[inside].mean()


def small_objective(dim=2, count=20, lesion=False, **settings):
    options = RegistrationOptions(
        affine=False, levels=1, precision="double", **{"time_steps": 2} | settings
    )
    fixed, moving = images(dim, count)
    excluded = (
        fixed.with_array(np.linalg.norm(fixed.grid.points() - 8, axis=-1) < 6) if lesion else None
    )
    pair = Pair.prepare(fixed, moving, excluded, options)
    return build(pair, plan(pair, options)[-1], options)


def smooth_field(objective, phase):
    """A velocity that does not depend on how ranks share the grid."""

    class Analytic:
        def sample(self, _, axes):
            angles = np.meshgrid(
                *(
                    2 * np.pi * x / length
                    for x, length in zip(axes, objective.flow.box.lengths, strict=True)
                ),
                indexing="ij",
            )
            field = [
                np.sin(a + phase) * np.cos(sum(angles) - a + n * phase)
                for n, a in enumerate(angles)
            ]
            return np.stack(
                [(1 + interval) * np.array(field) for interval in range(objective.shape[0])]
            )

    return objective.flow.adopt(Analytic(), None).ravel()
