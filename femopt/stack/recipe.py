"""What the solver stack consists of and how each wheel is built."""

from __future__ import annotations

import hashlib
import json
import platform
import sysconfig
from dataclasses import asdict, dataclass, field
from pathlib import Path

from femopt.runtime.cache import cache_folder

DEBIAN_PACKAGES = (
    "build-essential",
    "gfortran",
    "libfftw3-dev",
    "libhdf5-openmpi-dev",
    "libmumps-dev",
    "libopenblas-dev",
    "libopenmpi-dev",
    "libptscotch-dev",
    "libscalapack-openmpi-dev",
    "openmpi-bin",
    "patchelf",
    "pkg-config",
    "zlib1g-dev",
)

# Builds are not isolated, so that they link against this environment's PETSc and MPI.
BUILD_TOOLS = (
    "setuptools>=77",
    "wheel",
    "Cython>=3",
    "numpy>=2",
    "mpi4py>=4",
    "pkgconfig",
    "pybind11",
    "petsctools",
    "rtree",
    "firedrake-rtree",
    "libsupermesh",
)


@dataclass(frozen=True)
class Wheel:
    """A package that has to be compiled on this machine."""

    name: str
    version: str
    after: tuple[str, ...] = ()
    environment: dict[str, str] = field(default_factory=dict)


def wheels() -> tuple[Wheel, ...]:
    """The stack in build order. Cython glue is compiled with little optimization to save time."""
    mpi_hdf5 = {"CC": "mpicc", "HDF5_MPI": "ON", "HDF5_PKGCONFIG_NAME": "hdf5-openmpi"}
    return (
        Wheel("petsc", "3.26.0", (), {"PETSC_CONFIGURE_OPTIONS": _petsc_options()}),
        Wheel("h5py", "3.15.1", (), {**mpi_hdf5, "CFLAGS": "-O0 -g0"}),
        Wheel("petsc4py", "3.26.0", ("petsc",), {"CFLAGS": "-O0 -g0"}),
        Wheel("mpi4py-fft", "2.0.6", (), {"CFLAGS": "-O1 -g0"}),
        Wheel("firedrake", "2026.10.0", ("petsc4py", "h5py"), {"CFLAGS": "-O1 -g0"}),
    )


def _petsc_options() -> str:
    hdf5 = f"/usr/lib/{sysconfig.get_config_var('MULTIARCH')}/hdf5/openmpi"
    return " ".join(
        (
            "--with-fortran-bindings=0 --with-x=0 --with-strict-petscerrorcode --with-zlib",
            "--COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2",
            # By default make drops to one job as soon as another wheel builds beside it.
            "--with-make-load=1000",
            "--with-hdf5-include=/usr/include/hdf5/openmpi",
            f"--with-hdf5-lib=[{hdf5}/libhdf5_hl.so,{hdf5}/libhdf5.so]",
            "--with-mumps=1 --with-scalapack-lib=-lscalapack-openmpi",
            "--with-ptscotch-include=/usr/include/scotch",
            "--with-ptscotch-lib=[libptesmumps.so,libptscotch.so,libscotch.so,libptscotcherr.so]",
        )
    )


def operating_system() -> str:
    """For example `debian-12`."""
    try:
        release = platform.freedesktop_os_release()
    except OSError:
        return platform.system().lower()
    return f"{release['ID']}-{release.get('VERSION_ID', 'rolling')}"


def wheel_cache() -> Path:
    """This user's folder of wheels for these versions, options, system and Python."""
    recipe = json.dumps([asdict(wheel) for wheel in wheels()], sort_keys=True)
    digest = hashlib.sha256(recipe.encode()).hexdigest()[:12]
    key = f"{operating_system()}-{sysconfig.get_config_var('SOABI')}-{digest}"
    return cache_folder("wheels") / key
