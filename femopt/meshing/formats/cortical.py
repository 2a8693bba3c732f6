"""FreeSurfer's and GIFTI's surfaces, through nibabel, in the scanner's RAS."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from femopt.imaging.image import transform
from femopt.meshing.formats.stored import Stored
from femopt.runtime.arrays import Array

_TRIANGLE_MAGIC = b"\xff\xff\xfe"
# The voxels' directions, as columns, in FreeSurfer's own coordinates of any volume.
_SURFACE_AXES = np.array([[-1.0, 0, 0], [0, 0, 1], [0, -1, 0]])
_SCANNER = 1


def is_freesurfer(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(3) == _TRIANGLE_MAGIC


def read_freesurfer(path: Path) -> Stored:
    # A surface that is in the scanner's coordinates already has a footer that nibabel skips.
    with warnings.catch_warnings(action="ignore"):
        points, triangles, volume = nibabel.freesurfer.read_geometry(path, read_metadata=True)
    to_scanner = np.eye(4)
    if volume.get("valid", "").startswith("1"):
        to_scanner = _to_scanner([volume[f"{axis}ras"] for axis in "xyzc"])
    stored = path.read_bytes()
    start = stored.index(points.astype(">f4").tobytes())

    def rewrite(moved: Array, target: Path) -> None:
        own = transform(np.linalg.inv(to_scanner), moved).astype(">f4").tobytes()
        target.write_bytes(stored[:start] + own + stored[start + len(own) :])

    return Stored(_surface(transform(to_scanner, points), triangles), "ras", rewrite)


def read_gifti(path: Path) -> Stored:
    image = nibabel.load(path)
    found = [image.get_arrays_from_intent(intent) for intent in ("pointset", "triangle")]
    if not all(found):
        raise ValueError("it holds values but no surface")
    vertices, to_scanner = found[0][0], np.eye(4)
    system = vertices.coordsys
    names = [[f"VolGeom{axis}_{letter}" for letter in "RAS"] for axis in "XYZC"]
    if system is not None and system.dataspace != _SCANNER and system.xformspace == _SCANNER:
        to_scanner = np.array(system.xform)
    # A surface that names its space, as those of the HCP do, has been placed already.
    elif (system is None or not system.dataspace) and names[3][0] in vertices.meta:
        usual = [*_SURFACE_AXES.T, np.zeros(3)]
        rows = (zip(*pair, strict=True) for pair in zip(names, usual, strict=True))
        to_scanner = _to_scanner([[float(vertices.meta.get(*x)) for x in row] for row in rows])
    mesh = _surface(transform(to_scanner, vertices.data), found[1][0].data)

    def rewrite(moved: Array, target: Path) -> None:
        vertices.data = transform(np.linalg.inv(to_scanner), moved).astype(np.float32)
        nibabel.save(image, target)

    return Stored(mesh, "ras", rewrite)


def write_gifti(points: Array, triangles: Array, path: Path) -> None:
    parts = (points.astype(np.float32), "pointset"), (triangles.astype(np.int32), "triangle")
    arrays = [nibabel.gifti.GiftiDataArray(*part) for part in parts]
    nibabel.save(nibabel.GiftiImage(darrays=arrays), path)


def _to_scanner(geometry: list[Any]) -> Array:
    """From the directions of a volume's three axes, and its center."""
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = np.transpose(geometry[:3]) @ _SURFACE_AXES.T, geometry[3]
    return affine


def _surface(points: Array, triangles: Array) -> Any:
    import meshio

    return meshio.Mesh(points, [("triangle", triangles.astype(np.int32))])
