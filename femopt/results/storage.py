"""The files of a result folder, and reading them back."""

from __future__ import annotations

import csv
import json
import re
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np

from femopt.imaging.image import Image
from femopt.imaging.slabs import Slab
from femopt.imaging.transforms.warps import read_vectors
from femopt.io.images import FilePath, read_image
from femopt.io.nifti import write_values, write_vectors
from femopt.io.tables import inert
from femopt.io.transforms.files import write_affine
from femopt.meshing.series import Series
from femopt.results.controls import read_controls, write_controls
from femopt.results.result import FORMAT_VERSION, Result
from femopt.runtime import parallel
from femopt.runtime.errors import InputError
from femopt.runtime.files import REPORT, SUMMARY, naming

_VECTOR_FIELD = re.compile(r"velocity|(itk_)?(inverse_)?warp(_\d+)?")


def write_data(result: Result, folder: Path) -> None:
    """The images, tables and series. All ranks call this."""
    for name, image in result.images.items():
        write = write_vectors if _VECTOR_FIELD.fullmatch(name) else write_values
        with naming(path := folder / f"{name}.nii.gz"):
            write(image, path)
    write_controls(result.controls, folder)

    def write_the_rest() -> None:
        for name, rows in result.tables.items():
            with naming(path := folder / f"{name}.csv"):
                _write_table(rows, path)
        for name, series in result.series.items():
            with naming(path := folder / f"{name}.xdmf"):
                series.write(path)
        options = result.summary.get("options", {})
        aligned = (
            options.get("mass_effect", False) is not False and "t1" in result.summary["inputs"]
        )
        if options.get("motion") in ("rigid", "affine"):
            for frame, affine in enumerate(np.array(result.summary["affines"])):
                write_affine(
                    affine, result.images["corrected"].grid, folder / f"affine_{frame}.tfm"
                )
        elif (options.get("affine_only") and "warp" in result.images) or aligned:
            affine = np.array(result.summary["parameters"]["affine"])
            write_affine(affine, Slab.of(result.images["warp"]).whole, folder / "affine.tfm")

    parallel.on_root(write_the_rest)


def read_summary(directory: FilePath) -> dict[str, Any]:
    path = Path(directory, SUMMARY)
    try:
        summary = json.loads(path.read_text(encoding="utf-8"))
        newer = summary["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{directory}: is not a femopt result; {SUMMARY} is missing or damaged"
        ) from error
    if newer:
        raise InputError(
            f"{directory}: has format version {summary['format_version']}, which needs a "
            "newer femopt"
        )
    return summary


def load_image(directory: FilePath, name: str) -> Image:
    return (read_vectors if _VECTOR_FIELD.fullmatch(name) else read_image)(
        Path(directory, f"{name}.nii.gz")
    )


def load(directory: FilePath, *, comm: Any = None) -> Result:
    """Read a result folder that this or any earlier release wrote.

    Parameters
    ----------
    directory : path
        The folder.
    comm : mpi4py.MPI.Comm, optional
        The ranks that make this call, and that hold any controls; by default all.

    Returns
    -------
    Result
        As it was saved, with its report.

    Examples
    --------
    >>> femopt.load("registered").summary["verdict"]
    """
    result = Result(read_summary(directory))
    for file in result.summary["files"]:
        path = Path(directory, Path(file).name)
        if not path.is_file() and path.name != REPORT:
            raise InputError(f"{path}: is listed in {SUMMARY} but missing")
        if path.name.endswith(".nii.gz"):
            name = path.name.removesuffix(".nii.gz")
            result.images[name] = load_image(directory, name)
        elif path.suffix == ".csv":
            result.tables[path.stem] = _read_table(path)
        elif path.suffix == ".xdmf":
            result.series[path.stem] = Series.read(path)
        elif path.name == REPORT and path.is_file():
            # Its figures show inputs, so saving again could not draw them.
            result.context[REPORT] = path.read_text(encoding="utf-8", errors="replace")
    result.comm = comm
    with nullcontext() if comm is None else parallel.using(comm):
        result.controls = read_controls(result.summary.get("controls", []), Path(directory))
    return result


def _write_table(rows: list[dict[str, Any]], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.DictWriter(stream, list(dict.fromkeys(key for row in rows for key in row)))
        writer.writerow({name: inert(name) for name in writer.fieldnames})
        writer.writerows(
            {k: inert(v) if isinstance(v, str) else v for k, v in row.items()} for row in rows
        )


def _read_table(path: Path) -> list[dict[str, Any]]:
    def value(text: str) -> Any:
        # An identifier such as 007 is text.
        for kind in () if text[:1] == "0" and text[1:2].isdigit() else (int, float):
            with suppress(ValueError):
                return kind(text)
        return (
            text[1:] if text == inert(text[1:]) else {"True": True, "False": False}.get(text, text)
        )

    with path.open(newline="", encoding="utf-8") as stream:
        return [
            {k: value(text) for k, text in row.items() if text} for row in csv.DictReader(stream)
        ]
