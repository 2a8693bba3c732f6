"""Data at a few times, as a function of time for use in forms."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
import ufl

from femopt.fem.transfer import to_function
from femopt.fem.values import Space
from femopt.forms.symbols import Field, Value
from femopt.io.arguments import checked
from femopt.io.images import read_image
from femopt.runtime.errors import InputError


@checked
def time_series(
    times: Sequence[float], values: Any, space: Space | None = None
) -> Callable[[Value], Field]:
    """Interpolate linearly in time. Before the first time and after the last, the data are held.

    Parameters
    ----------
    times : list of float
        Increasing times.
    values : list, Image or path
        For each time an image, a Firedrake function or a number; or one image with a frame for
        each. Functions may be controls.
    space : firedrake.FunctionSpace, optional
        To which images are interpolated.

    Returns
    -------
    callable
        From a time, such as the `t` of `integrate`, to a UFL expression.

    Examples
    --------
    >>> at_surface = femopt.time_series([0, 0.25, 1], ["0h.nii", "6h.nii", "24h.nii"], space)
    >>> bcs = lambda t: firedrake.DirichletBC(space, at_surface(t), "on_boundary")
    """
    if not isinstance(values, list | tuple | np.ndarray):
        image = read_image(values)
        if image.array.ndim == image.grid.dim:
            raise InputError(
                f"{image.name}: has one frame; give a list with an image for each time"
            )
        values = [image.frame(n) for n in range(image.array.shape[image.grid.dim])]
    knots = np.array(times, float).ravel().tolist()
    if len(knots) != len(values) or not knots or not (np.diff(knots) > 0).all():
        raise InputError(f"times must increase, and be one for each of the {len(values)} values")
    fields = [_as_field(value, space) for value in values]

    def at(time: Value) -> Field:
        total = fields[0]
        for (first, last), (before, after) in zip(pairwise(knots), pairwise(fields), strict=True):
            fraction = ufl.min_value(ufl.max_value((time - first) / (last - first), 0.0), 1.0)
            total = total + fraction * (after - before)
        return total

    return at


def _as_field(value: Any, space: Space | None) -> Field:
    if isinstance(value, pyadjoint.AdjFloat) and space is not None:
        return fd.Function(fd.FunctionSpace(space.mesh(), "R", 0)).assign(value)
    if isinstance(value, ufl.core.expr.Expr | Real):
        return ufl.as_ufl(value)
    if space is None:
        raise InputError("a series of images needs the space to interpolate them to")
    return to_function(value, space)
