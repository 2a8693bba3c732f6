"""What the public functions take: other libraries' images, and a clear word for the wrong kind."""

from __future__ import annotations

import functools
import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

from femopt.imaging.image import Grid, Image
from femopt.io.images import from_foreign, is_foreign
from femopt.runtime.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")

_OPTIONS = re.compile(r"\w+Options|Simulation|Inversion|TumorModel|Scoring|Forecasting")


def checked(function: Callable[P, T]) -> Callable[P, T]:
    """Turn images of nibabel and SimpleITK into femopt's, and check arguments by annotation."""
    signature = inspect.signature(function)
    kinds = {
        name: str(one.annotation).split(" | ")[0] for name, one in signature.parameters.items()
    }

    @functools.wraps(function)
    def wrapped(*arguments: P.args, **keywords: P.kwargs) -> T:
        given = signature.bind(*arguments, **keywords)
        for name, value in given.arguments.items():
            if value is not None:
                _require(name, kinds[name], value)
            given.arguments[name] = _converted(value)
        return function(*given.args, **given.kwargs)

    return wrapped


def _converted(value: Any) -> Any:
    if type(value) in (list, tuple):
        items = list(map(_converted, value))
        return (
            value if all(a is b for a, b in zip(items, value, strict=True)) else type(value)(items)
        )
    return from_foreign(value) if is_foreign(value) else value


def _require(name: str, kind: str, value: Any) -> None:
    found = type(value).__name__
    if _OPTIONS.fullmatch(kind) and kind not in [base.__name__ for base in type(value).__mro__]:
        hint = f", as in femopt.{kind}(**{name})" if isinstance(value, Mapping) else ""
        raise InputError(f"{name} must be {kind}{hint}, not {found}")
    if kind == "Grid" and not isinstance(value, Grid):
        hint = "its .grid" if isinstance(value, Image) else "read_image(...).grid"
        raise InputError(f"{name} must be the grid of an image, not {found}; pass {hint}")
    if kind == "Space" and not (hasattr(value, "dof_dset") and not hasattr(value, "dat")):
        mesh = "femopt.to_firedrake(mesh)" if found == "Mesh" else "mesh"
        raise InputError(
            f'{name} must be a function space, such as FunctionSpace({mesh}, "CG", 1), not {found}'
        )
    if kind == "Function" and not hasattr(value, "dat"):
        raise InputError(f"{name} must be a Firedrake function, not {found}")
