"""Writing so that a file appears whole or not at all, and replaces another only on request."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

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
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def write_whole(path: Path, write: Callable[[Path], object], force: bool = True) -> None:
    """The first rank writes `path`, and any files beside it, aside and then moves them in."""

    def publish() -> None:
        with scratch_in(path.parent) as scratch:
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
