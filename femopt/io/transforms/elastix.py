"""elastix's files of transform parameters, as SimpleITK's transforms."""

from __future__ import annotations

import re
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from femopt.runtime.errors import InputError

_ENTRY = re.compile(r"^\s*\((\w+)\s+(.*)\)", re.MULTILINE)
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_LONGEST_CHAIN = 20


def read_elastix(path: Path, later: int = 0) -> list[Any]:
    """With the initial transforms that it names, in the order in which points pass them."""
    import SimpleITK as itk

    text = path.read_text(encoding="utf-8", errors="replace")
    entries = {name: [*map("".join, _WORD.findall(rest))] for name, rest in _ENTRY.findall(text)}

    def numbers(name: str) -> list[float]:
        return [*map(float, entries[name])]

    def word(name: str, default: str = "") -> str:
        return entries.get(name, [default])[0]

    kind = word("Transform").removesuffix("Transform").removeprefix("Recursive")
    parameters = numbers("TransformParameters")
    dim = int(word("FixedImageDimension", str(len(parameters))))
    if kind == "Translation":
        found = itk.TranslationTransform(dim)
    elif kind in ("Euler", "Similarity", "Affine"):
        found = (
            itk.AffineTransform(dim)
            if kind == "Affine"
            else getattr(itk, f"{kind}{dim}DTransform")()
        )
        found.SetCenter(numbers("CenterOfRotationPoint"))
        if word("ComputeZYX") == "true":
            found.SetComputeZYX(True)
    elif kind == "BSpline" and word("BSplineTransformSplineOrder", "3") == "3":
        found = itk.BSplineTransform(dim)
        axes = np.reshape(numbers("GridDirection"), (dim, dim)).T.ravel().tolist()
        lattice = [*numbers("GridSize"), *numbers("GridOrigin"), *numbers("GridSpacing"), *axes]
        found.SetFixedParameters(lattice)
    else:
        raise _refusal(path, f"{kind} transform")
    found.SetParameters(parameters)

    initial = word("InitialTransformParameterFileName") or word(
        "InitialTransformParametersFileName"
    )
    if initial in ("", "NoInitialTransform"):
        return [found]
    if word("HowToCombineTransforms", "Compose") != "Compose" or later > _LONGEST_CHAIN:
        raise _refusal(path, "way of combining transforms")
    # The folder may have moved since elastix wrote it.
    places = path.parent / initial, Path(initial), path.with_name(PureWindowsPath(initial).name)
    for place in (place for place in places if place.is_file() and not place.samefile(path)):
        return [*read_elastix(place, later + 1), found]
    raise InputError(f"{path}: elastix's initial transform {initial} is missing")


def _refusal(path: Path, what: str) -> InputError:
    return InputError(
        f"{path}: elastix's {what} is not read; write a field with transformix -def all"
    )
