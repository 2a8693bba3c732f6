"""The main kernels' least memory traffic over their time, against a plain copy, on one core."""

import timeit
from collections.abc import Callable

import numpy as np
from measuring import show

from femopt.fem.algebra import multiply
from femopt.fem.transport import Transport
from femopt.imaging.box import Box
from femopt.imaging.separable import Separable, window_weights
from femopt.imaging.splines import Spline
from femopt.spectral.interpolation import Interpolator


def report(name: str, traffic: float, kernel: Callable[[], object]) -> None:
    seconds = min(timeit.repeat(kernel, number=1, repeat=4))
    show(name, {"ms": 1e3 * seconds, "GB/s": traffic / seconds / 1e9})


source, target = np.ones((2, 50_000_000), np.float32)
report("copy", 2 * source.nbytes, lambda: np.copyto(target, source))

box = Box((128, 150, 128), (128.0, 150.0, 128.0), periodic=True)
image = np.random.default_rng(0).random(box.shape, np.float32)
shift = (3 * np.sin(box.points()[::-1] / 20)).astype(np.float32)
interpolator, spline = Interpolator(box, shift), Spline(image, box)
window = Separable([window_weights(n, np.full(7, 1 / 7)) for n in box.shape])
report("semi-Lagrangian interpolation", 8 * image.nbytes, lambda: interpolator(image))
report("spline with gradient", 8 * image.nbytes, lambda: spline.evaluate(shift))
report("window mean", 6 * image.nbytes, lambda: window(image))

transport = Transport(
    Box((56, 75, 58), (56.0, 75.0, 58.0)), "supg", "map", 2, tolerances=(1e-2, 1e-2)
)
field = 0.3 * np.random.default_rng(0).standard_normal((len(transport.nodes.natural), 3))
transport.run(0 * field, [field])
step, column = transport.steps[0], field[:, 0].copy()
report(
    "sparse product",
    12 * step.solver.matrix.getInfo()["nz_used"],
    lambda: multiply(step.solver.matrix, column),
)
report("assembly of a tangent form", 7 * field.nbytes, step.pushed)
