"""Remake the meshes in this folder from the ICBM152 atlas: `.venv/bin/python meshes/remake.py`."""

from pathlib import Path

import femopt
from femopt.imaging.tissue import read_tissue
from femopt.meshing.mesh import describe

plane = read_tissue().axial_slice(30)
meshes = {
    "icbm152_z30_2mm": femopt.make_mesh(
        wm=plane.white, gm=plane.gray, options=femopt.MeshOptions(size=2)
    ),
    "icbm152_8mm": femopt.make_mesh(options=femopt.MeshOptions(size=8)),
    "icbm152_5mm": femopt.make_mesh(options=femopt.MeshOptions(size=5)),
}
for name, mesh in meshes.items():
    # In this order the file compresses better.
    femopt.write_mesh(mesh.in_spatial_order(), Path(__file__).parent / f"{name}.vtu")
    print(f"{name}: {describe(mesh.statistics())}")
