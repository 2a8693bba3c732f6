"""Result folders. A result appears whole or not at all, and replaces another only on request."""

from __future__ import annotations

import csv
import json
import shutil
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from femopt import parallel
from femopt.errors import InputError
from femopt.imaging.files import FilePath, write_image
from femopt.report.page import render
from femopt.result import Result

SUMMARY = "summary.json"


def check_output(path: FilePath, force: bool, folder: bool = True) -> None:
    """Refuse, before any work, a place that cannot be written or that holds an earlier result."""

    def check() -> None:
        target = Path(path)
        if target.exists() and target.is_dir() != folder:
            raise InputError(f"{target}: is a {'file' if folder else 'folder'}; choose another -o")
        if not force and (target / SUMMARY if folder else target).exists():
            raise InputError(f"{target}: holds an earlier result; pass --force to replace it")
        parent = target if folder else target.parent
        existing = next(p for p in (parent, *parent.absolute().parents) if p.exists())
        try:
            tempfile.TemporaryFile(dir=existing).close()
        except OSError as error:
            raise InputError(f"{target}: cannot write there ({error.strerror})") from error

    parallel.on_root(check)


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` once all are written, the summary last."""
    folder.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".femopt-", dir=folder))
    try:
        yield scratch
        if (scratch / SUMMARY).exists():
            _retire_earlier_result(folder)
        for file in sorted(scratch.iterdir(), key=lambda file: file.name == SUMMARY):
            file.replace(folder / file.name)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def save(result: Result, directory: FilePath, *, force: bool = False) -> None:
    """Write a result's files, `summary.json` and `report.html`."""
    check_output(directory, force)
    parallel.on_root(lambda: _write(result, Path(directory)))


def _write(result: Result, directory: Path) -> None:
    # Compression releases the interpreter, so it overlaps with drawing the report.
    with staged(directory) as scratch, ThreadPoolExecutor() as pool:
        images = result.images.items()
        jobs = [
            pool.submit(write_image, image, scratch / f"{name}.nii.gz") for name, image in images
        ]
        for name, rows in result.tables.items():
            write_table(rows, scratch / f"{name}.csv")
        for name, series in result.series.items():
            series.write(scratch / f"{name}.xdmf")
        (scratch / "report.html").write_text(render(result), encoding="utf-8")
        for job in jobs:
            job.result()
        summary = {**result.summary, "files": sorted(file.name for file in scratch.iterdir())}
        (scratch / SUMMARY).write_text(json.dumps(summary, indent=1, allow_nan=False) + "\n")


def _retire_earlier_result(folder: Path) -> None:
    """Remove the files that an earlier summary lists, so that none of them passes for new."""
    try:
        names = json.loads((folder / SUMMARY).read_text())["files"]
    except (OSError, ValueError, KeyError, TypeError):
        return
    for name in (SUMMARY, *names):
        (folder / Path(name).name).unlink(missing_ok=True)


def write_table(rows: list[dict[str, Any]], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.DictWriter(stream, list(dict.fromkeys(key for row in rows for key in row)))
        writer.writeheader()
        writer.writerows({key: _inert(value) for key, value in row.items()} for row in rows)


def _inert(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets the apostrophe that keeps it text."""
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value
