"""Writing compressed NIfTI files from all ranks at once."""

from __future__ import annotations

import io
import struct
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import nibabel
import numpy as np
from isal import isal_zlib

from femopt.imaging.image import Image
from femopt.imaging.slabs import Slab
from femopt.io import coordinates
from femopt.io.images import as_stored, nifti
from femopt.runtime import parallel
from femopt.runtime.arrays import Array

_GZIP_HEADER = b"\x1f\x8b\x08\x00\x00\x00\x00\x00\x00\xff"
_LAST_BLOCK = b"\x03\x00"
_PLANES_AT_ONCE = 16


class _Piece(NamedTuple):
    """Deflate blocks that end on a byte, so that pieces join into one stream, as in pigz."""

    blocks: bytes
    checksum: int
    length: int


def write_values(image: Image, path: Path) -> None:
    """Write what `write_image` would. All ranks call this, each with the image or its slab."""
    slab = Slab.of(image)
    blank = np.broadcast_to(np.zeros(1, slab.array.dtype), slab.whole.shape + _components(slab))
    _write(
        slab,
        as_stored(Image(blank, slab.whole, interval=image.interval)),
        np.ones((), np.int8),
        path,
    )


def write_vectors(field: Image, path: Path) -> None:
    """Write ITK's kind of displacement field: five axes, vector intent, LPS components."""
    _write(*_as_vectors(Slab.of(field)), path)


def vector_image(field: Image) -> nibabel.Nifti1Image:
    """What `write_vectors` would write, for nibabel to save in any form."""
    whole, stored, signs = _as_vectors(Slab(field.array, field.grid, whole=field.grid))
    values = (whole.array * signs).astype(np.float32).reshape(stored.shape)
    return nibabel.Nifti1Image(values, stored.affine, stored.header)


def _as_vectors(slab: Slab) -> tuple[Slab, nibabel.Nifti1Image, Array]:
    """The values, an image with their header, and the components' signs."""
    volume = slab.whole.in_3d()
    if slab.whole.dim == 2 and not slab.whole.is_planar:
        slab = replace(slab, array=slab.array @ slab.whole.axes_in_space())
    components = (1, *_components(slab))[-2:]
    stored = nifti(
        np.broadcast_to(np.float32(0), volume.shape + components), volume.affine, slab.whole.space
    )
    stored.header.set_intent("vector")
    return slab, stored, coordinates.signs("lps", components[-1])


def _components(image: Image) -> tuple[int, ...]:
    return image.array.shape[image.grid.dim :]


def _write(slab: Slab, stored: nibabel.Nifti1Image, signs: Array, path: Path) -> None:
    """`stored` gives the header. The ranks compress their planes, and the first one writes."""
    stored.update_header()
    stored.header.set_slope_inter(1, 0)
    header = io.BytesIO()
    stored.header.write_to(header)
    # A file's axes run in reverse: components, then planes.
    reversed_axes, factors = slab.array.T, np.broadcast_to(signs, _components(slab)).T

    def planes(component: tuple[int, ...]) -> Iterator[Array]:
        values = reversed_axes[component]
        for first in range(0, len(values), _PLANES_AT_ONCE):
            part = values[first : first + _PLANES_AT_ONCE]
            yield np.multiply(part, factors[component], order="C").astype(
                stored.get_data_dtype(), copy=False
            )

    checksum = length = 0

    def append(pieces: list[_Piece]) -> None:
        nonlocal checksum, length
        with path.open("ab") as stream:
            for piece in pieces:
                stream.write(piece.blocks)
                checksum = isal_zlib.crc32_combine(checksum, piece.checksum, piece.length)
                length += piece.length

    parallel.on_root(lambda: path.write_bytes(_GZIP_HEADER))
    parallel.on_root(lambda: append([_deflated([np.frombuffer(header.getvalue(), np.uint8)])]))
    for component in np.ndindex(factors.shape):
        parallel.to_root(_deflated(planes(component)), append)
    trailer = _Piece(_LAST_BLOCK + struct.pack("<II", checksum, length % 2**32), 0, 0)
    parallel.on_root(lambda: append([trailer]))


def _deflated(arrays: Iterable[Array]) -> _Piece:
    packer, blocks, checksum, length = isal_zlib.compressobj(1, wbits=-15), [], 0, 0
    for array in arrays:
        blocks.append(packer.compress(array.data))
        checksum, length = isal_zlib.crc32(array.data, checksum), length + array.nbytes
    return _Piece(b"".join([*blocks, packer.flush(isal_zlib.Z_SYNC_FLUSH)]), checksum, length)
