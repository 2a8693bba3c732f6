"""Affines in text files, each as the matrix from fixed to moving RAS millimeters."""

from __future__ import annotations

import re
from functools import reduce
from pathlib import Path

import numpy as np

from femopt.io.transforms.fsl import Ends, from_fsl
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.progress import warn

_VOXELS, _WORLD = 0, 1


def read_xfm(path: Path, text: str) -> Array:
    """MINC's and FreeSurfer's, whose parts lead from moving to fixed points in their order."""
    matrices = []
    for part in re.sub(r"%.*", "", text).split("Transform_Type")[1:]:
        if not (found := re.search(r"Linear_Transform\s*=([^;]*)", part)):
            raise InputError(
                f"{path}: is a nonlinear MINC transform; convert it with itk_convert_xfm"
            )
        matrix = np.vstack([_numbers(found[1]).reshape(3, 4), (0, 0, 0, 1)])
        is_inverted = re.search(r"Invert_Flag\s*=\s*True", part)
        matrices.append(matrix if is_inverted else np.linalg.inv(matrix))
    return reduce(np.matmul, matrices)


def read_lta(path: Path, text: str) -> Array:
    """FreeSurfer's, which leads from the moving image, its source, to the fixed one."""
    text = re.sub(r"#.*", "", text)
    (kind,), (count,) = (_field(text, name) for name in ("type", "nxforms"))
    if kind not in (_VOXELS, _WORLD) or count != 1:
        raise InputError(f"{path}: convert this kind of FreeSurfer's LTA with lta_convert")
    body = re.split(r"^\s*1\s+4\s+4\s*$", text, maxsplit=1, flags=re.MULTILINE)[1]
    matrix = np.array(body.split()[:16], float).reshape(4, 4)
    if kind == _VOXELS:
        source, target = map(_volume, re.split(r"(?:src|dst) volume info", body)[1:])
        matrix = target @ matrix @ np.linalg.inv(source)
    return np.linalg.inv(matrix)


def read_bare(path: Path, text: str, ends: Ends) -> Array:
    """Four rows say nothing of their meaning, but each tool spaces its numbers in its own way."""
    matrix = _numbers(text).reshape(4, 4)
    rows = text.strip("\r\n").splitlines()
    is_flirt = all(re.fullmatch(r"(\S+  ){4}", row) for row in rows)
    is_greedy = all(re.fullmatch(r"(\S+ ){4}", row) for row in rows)
    if is_flirt or (path.suffix.lower() == ".mat" and not is_greedy):
        fixed, moving = (from_fsl(grid, path) for grid in ends)
        if not is_flirt:
            warn(f"{path}: is taken for FSL's; name a matrix of RAS millimeters .txt", once=True)
        return moving @ np.linalg.inv(fixed @ matrix)
    warn(
        f"{path}: is taken to lead from fixed to moving RAS millimeters, as NiftyReg's and "
        "greedy's do; name a matrix of FSL's .mat",
        once=True,
    )
    return matrix


def _numbers(text: str) -> Array:
    # FLIRT may write hexadecimal floats.
    return np.array([float.fromhex(w) if "x" in w else float(w) for w in text.split()])


def _field(text: str, name: str) -> Array:
    return _numbers(re.findall(rf"^\s*{name}\s*=(.*)", text, re.MULTILINE)[0])


def _volume(text: str) -> Array:
    """From an image's voxels to its world."""
    affine = np.eye(4)
    axes = np.transpose([_field(text, f"{axis}ras") for axis in "xyz"])
    affine[:3, :3] = axes * _field(text, "voxelsize")
    affine[:3, 3] = _field(text, "cras") - affine[:3, :3] @ _field(text, "volume") / 2
    return affine
