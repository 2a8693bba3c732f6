"""Machines that share a folder of compiled kernels."""

from pathlib import Path

import firedrake as fd
from pyop2.configuration import configuration

import femopt.fem  # noqa: F401
from femopt.runtime.cache import processor_key


def test_a_processor_with_other_instructions_gets_its_own_kernels(tmp_path):
    keys = []
    for number, flags in enumerate(("sse2 avx2", "avx2 sse2", "sse2 avx2 avx512f")):
        (tmp_path / "facts").write_text(f"cpu MHz\t: {number}\nflags\t\t: {flags}\n")
        keys.append(processor_key(tmp_path / "facts"))
    assert keys[0] == keys[1] != keys[2]
    fd.assemble(fd.Constant(1) * fd.dx(fd.UnitSquareMesh(1, 1)))
    assert configuration["cache_dir"].endswith(processor_key())
    assert any(Path(configuration["cache_dir"]).rglob("*.so"))
