"""Meshes of real label maps, and the atlas's meshes moved to real brains.

The mesher was developed on the FreeSurfer volume and on Mindboggle 01, and the repair of moved
meshes on Mindboggle 01 and 02.
"""

from __future__ import annotations

import argparse
import logging
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

import femopt
from femopt.imaging.labels import read_labels
from femopt.imaging.tissue import atlas_file
from femopt.meshing.domains.selection import Selection
from femopt.meshing.facets import Adjacency, area_vectors
from femopt.meshing.overlaps import overlapping

# The parcels of the Desikan-Killiany-Tourville protocol; 1000 more on the left, 2000 on the right.
LOBES = {
    "frontal": (3, 12, 14, 17, 18, 19, 20, 24, 27, 28),
    "parietal": (8, 22, 25, 29, 31),
    "temporal": (6, 7, 9, 15, 16, 30, 34),
    "occipital": (5, 11, 13, 21),
    "cingulate": (2, 10, 23, 26),
    "insula": (35,),
}


def voxel_faces(regions: femopt.Image) -> tuple[np.ndarray, np.ndarray]:
    """The centers of the faces between regions, and their two regions, the lower one first."""
    centers, pairs = [], []
    for axis, step in enumerate(np.eye(3, dtype=int)):
        indices = np.argwhere(np.diff(regions.array, axis=axis))
        centers.append(regions.grid.to_world(indices + step / 2))
        pairs.append([regions.array[tuple(side.T)] for side in (indices, indices + step)])
    return np.concatenate(centers), np.sort(np.concatenate(pairs, axis=1), axis=0).T


def distances(mesh: femopt.Mesh, regions: femopt.Image) -> dict[str, float]:
    """Means by area, between surfaces of the same two regions.

    Each surface is given by points on it, so the true distances are somewhat smaller.
    """
    adjacency, (faces, sides) = Adjacency(mesh.cells), voxel_faces(regions)
    outer, owners = adjacency.boundary()
    shared, lower, higher = adjacency.interfaces(mesh.tags)
    rule = np.vstack([np.full(3, 1 / 3), 1 / 6 + np.eye(3) / 2, np.eye(3)])
    found = {}
    for name, facets, pairs, wanted in (
        ("interfaces", shared, mesh.tags[np.stack([lower, higher], 1)], sides[:, 0] > 0),
        ("boundary", outer, np.outer(mesh.tags[owners], (0, 1)), sides[:, 0] == 0),
    ):
        points, areas = rule @ mesh.points[facets], area_vectors(mesh.points, facets)
        there, back = np.full(len(facets), np.nan), np.full(len(faces), np.nan)
        for pair in np.unique(pairs, axis=0):
            own, theirs = (pairs == pair).all(axis=1), (sides == pair).all(axis=1)
            theirs = theirs if theirs.any() else wanted
            there[own] = KDTree(faces[theirs]).query(points[own, 1:4])[0].mean(axis=1)
            back[theirs] = KDTree(points[own].reshape(-1, 3)).query(faces[theirs])[0]
        found[name] = np.average(there, weights=np.linalg.norm(areas, axis=1))
        found[f"{name} back"] = np.nanmean(back)
    return found


def measure(path: Path, size: float, folder: Path) -> str:
    if path.suffix == ".mgz":
        groups, words = Selection.of(None, None, "freesurfer").regions, ["--preset=freesurfer"]
    else:
        groups = {name: [n + k for n in own for k in (1000, 2000)] for name, own in LOBES.items()}
        words = [f"--region={name}={','.join(map(str, own))}" for name, own in groups.items()]
    command = [sys.executable, "-m", "femopt", "mesh", f"--labels={path}", f"--size={size}", *words]
    started = time.perf_counter()
    subprocess.run(
        [*command, "--quiet", "--force", "-o", folder / "mesh.xdmf"],
        check=True,
        stdout=subprocess.DEVNULL,
        env=os.environ | {"FEMOPT_CACHE": str(folder)},
    )
    seconds = time.perf_counter() - started
    gigabytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6
    mesh, labels = femopt.read_mesh(folder / "mesh.xdmf"), read_labels(path)
    masks = [np.isin(labels.array, own) for own in groups.values()]
    regions = labels.with_array(np.select(masks, range(1, len(masks) + 1)))
    true = [mask.sum() * labels.grid.voxel_volume for mask in masks]
    errors = np.bincount(mesh.tags, mesh.volumes())[1:] / true - 1
    return (
        f"{path.name} at {size:g} mm: cells {len(mesh.cells)}, seconds {seconds:.1f}, "
        f"GB so far {gigabytes:.2f}, worst volume % {100 * np.abs(errors).max():.2f}, "
        + "".join(f"{name} {mm:.2f}, " for name, mm in distances(mesh, regions).items())
        + f"angle {mesh.statistics()['smallest_angle']:.1f}, "
        f"overlaps {len(overlapping(mesh, np.arange(len(mesh.cells))))}"
    )


def morph(registration: Path, name: str, mesh: femopt.Mesh) -> str:
    plain = femopt.warp_mesh(registration, mesh, repair=False)
    moved = femopt.warp_mesh(registration, mesh)
    shifts = np.linalg.norm(moved.points - plain.points, axis=1)
    return (
        f"{name} to {registration.name}: inverted by the map {(plain.volumes() <= 0).sum()}, "
        f"inverted {(moved.volumes() <= 0).sum()}, "
        f"angle {moved.statistics()['smallest_angle']:.1f}, "
        f"vertices shifted % {100 * np.mean(shifts > 0):.1f}, most mm {shifts.max():.1f}, "
        f"overlaps {len(overlapping(moved, np.unique(Adjacency(moved.cells).boundary()[1])))}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="with meshes/wmparc.mgz and mindboggle/")
    parser.add_argument("--sizes", nargs="*", type=float, default=[3, 6])
    parser.add_argument("--subjects", nargs="*", default=["05", "06"], help="label maps to mesh")
    parser.add_argument(
        "--morph", type=Path, metavar="DIR", help="also move meshes; keep the registrations here"
    )
    arguments = parser.parse_args()
    logging.getLogger("femopt").setLevel(logging.ERROR)
    brains = arguments.data / "mindboggle"
    maps = [brains / f"{name}_seg.nii.gz" for name in arguments.subjects]
    for path in (arguments.data / "meshes" / "wmparc.mgz", *maps):
        for size in arguments.sizes:
            with tempfile.TemporaryDirectory() as folder:
                print(measure(path, size, Path(folder)), flush=True)
    if not arguments.morph:
        return
    shipped = sorted((Path(__file__).parents[1] / "meshes").glob("icbm152_?mm.vtu"))
    meshes = {path.stem: femopt.read_mesh(path) for path in shipped} | {"3mm": femopt.make_mesh()}
    for image in sorted(brains.glob("??.nii.gz")):
        registration = arguments.morph / image.name[:2]
        if not registration.exists():
            femopt.save(femopt.register(image, atlas_file("t1")), registration)
        for name, mesh in meshes.items():
            print(morph(registration, name, mesh), flush=True)


if __name__ == "__main__":
    main()
