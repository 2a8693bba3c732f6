"""Writing so that a file appears whole or not at all, and replaces another only on request."""

from __future__ import annotations

import fcntl
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import takewhile
from os import PathLike
from pathlib import Path
from typing import Any

from femopt.runtime import parallel
from femopt.runtime.errors import InputError

SUMMARY, REPORT = "summary.json", "report.html"


def check_output(path: str | PathLike[str], force: bool, folder: bool = True) -> None:
    """Refuse, before any work, a place that cannot be written or that holds an earlier result."""

    def check() -> None:
        target = Path(path)
        try:
            if target.exists() and target.is_dir() != folder:
                raise InputError(
                    f"{target}: is a {'file' if folder else 'folder'}; choose another place"
                )
            if not force and (target / SUMMARY if folder else target).exists():
                raise InputError(f"{target}: holds an earlier result; add `--force` to replace it")
            # `write_whole` finds any such file, but only after the meshing.
            if not force and target.suffix.lower() == ".xdmf":
                _refuse_existing(heavy_data_of(target))
            parent = target if folder else target.parent
            existing = next(p for p in (parent, *parent.absolute().parents) if p.exists())
            tempfile.TemporaryFile(dir=existing).close()
        except OSError as error:
            raise InputError(f"{target}: cannot write there ({error.strerror})") from error

    parallel.on_root(check)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out of a result's folder. The system frees it if this one is killed."""
    held: list[Any] = []

    def lock() -> None:
        made = [*takewhile(lambda path: not path.exists(), (folder, *folder.parents))]
        try:
            folder.mkdir(parents=True, exist_ok=True)
            held.extend([os.open(folder, os.O_RDONLY), made])
            fcntl.flock(held[0], fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            raise InputError(
                f"{folder}: another run is using it; wait, or choose another place"
            ) from error
        except OSError:
            # Some file systems have no locks, and `check_output` says what else is wrong.
            pass

    try:
        parallel.on_root(lock)
        yield
    finally:
        if held:
            with suppress(OSError):
                for path in held[1]:
                    path.rmdir()
            os.close(held[0])


def heavy_data_of(xdmf: Path) -> Path:
    """The HDF5 file beside an XDMF file. XDMF cannot refer to a name that has a colon."""
    plain = xdmf.with_suffix(".h5")
    return plain.with_name(plain.name.replace(":", "%3A"))


def _refuse_existing(companion: Path) -> None:
    if companion.exists():
        raise InputError(f"{companion}: would be written too; add `--force` to replace it")


@contextmanager
def scratch_in(folder: Path) -> Iterator[Path]:
    """A hidden folder on the same file system, so that files move out of it atomically."""
    folder.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".femopt-", dir=folder))
    try:
        yield scratch
    except OSError as error:
        # The scratch folder means nothing to a user.
        if error.filename and Path(str(error.filename)).is_relative_to(scratch):
            error.filename = str(folder / Path(str(error.filename)).relative_to(scratch))
        raise
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Tell an error of the system which file was being written."""
    try:
        yield
    except OSError as error:
        if error.errno and not error.filename:
            error.filename = str(path)
        raise


def write_whole(path: Path, write: Callable[[Path], object], force: bool = True) -> None:
    """The first rank writes `path`, and any files beside it, aside and then moves them in."""

    def publish() -> None:
        with scratch_in(path.parent) as scratch:
            with naming(path):
                write(scratch / path.name)
            files = sorted(scratch.iterdir(), key=lambda file: file.name == path.name)
            for file in () if force else files:
                _refuse_existing(path.parent / file.name)
            for file in files:
                file.replace(path.parent / file.name)

    parallel.on_root(publish)


class TrustedPath(str):
    """A path that says whether the affine or the voxel size decides in its file's header."""

    trust: str

    @staticmethod
    def of(path: str, trust: str) -> TrustedPath:
        trusted = TrustedPath(path)
        trusted.trust = trust
        return trusted
