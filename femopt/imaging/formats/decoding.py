"""Decoding image files into an array and a 4x4 affine to RAS millimeters."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from femopt.imaging.formats.dicom import read_cines
from femopt.imaging.formats.itk import ITK_SUFFIXES, contained, decode_dicom, decode_itk
from femopt.imaging.formats.neuroimaging import decode_nibabel
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError


def decode(path: Path) -> tuple[Any, Array]:
    """Space is on the array's first axes, at most three; components or frames follow.

    It may be a stand-in, which reads only the part that is indexed.
    """
    if not path.is_dir() and path.suffix.lower() not in ITK_SUFFIXES:
        return decode_nibabel(path)
    with contained():
        if not path.is_dir():
            return decode_itk(path)
        try:
            return decode_dicom(path)
        except InputError as error:
            refusal = error
    if (cines := read_cines(path)) and cines[0].times is not None:
        return cines[0].array, cines[0].affine
    raise refusal
