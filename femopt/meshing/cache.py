"""A per-user cache of meshes, keyed by the images, the options and the mesher's own source."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from femopt.imaging.image import Image
from femopt.meshing.mesh import Mesh
from femopt.runtime.cache import cache_folder
from femopt.runtime.digests import digest
from femopt.runtime.progress import begin, log

_MESHES_KEPT = 32


def cached(build: Callable[[], Mesh], images: Sequence[Image | None], settings: object) -> Mesh:
    """The stored mesh, or a new one. A damaged or unwritable cache only costs time."""
    path = cache_folder("meshes") / f"{_key(images, settings)}.npz"
    with suppress(OSError, ValueError, KeyError, EOFError, BadZipFile), np.load(path) as stored:
        mesh = Mesh(
            stored["points"], stored["cells"], stored["tags"], tuple(stored["dropped"].tolist())
        )
        path.touch()
        log.info("Mesh taken from the cache")
        return mesh
    begin("Meshing")
    mesh = build()
    with suppress(OSError):
        _store(mesh, path)
    return mesh


def _key(images: Sequence[Image | None], settings: object) -> str:
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    layouts = [image and (image.array.shape, image.array.dtype) for image in images]
    facts = settings, layouts, digest([*sources, *images])
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:32]


def _store(mesh: Mesh, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{os.getpid()}.npz")
    np.savez(partial, points=mesh.points, cells=mesh.cells, tags=mesh.tags, dropped=mesh.dropped)
    partial.replace(path)
    for old in sorted(path.parent.glob("*.npz"), key=os.path.getmtime)[:-_MESHES_KEPT]:
        old.unlink()
