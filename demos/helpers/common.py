"""What the demos share: their arguments, the atlas, and drawing."""

import argparse
import logging
import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from mpi4py import MPI
from nilearn import datasets
from scipy import ndimage

import femopt

# Ranks do the parallel work, and PETSc need not mind the demos' arguments.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("FIREDRAKE_DISABLE_OPTIONS_LEFT", "1")

MESHES = Path(__file__).parents[2] / "meshes"
FIRST_RANK = MPI.COMM_WORLD.rank == 0


def parser(description: str | None) -> argparse.ArgumentParser:
    if FIRST_RANK:
        logging.basicConfig(format="%(message)s")
        logging.getLogger("femopt").setLevel(logging.INFO)
    made = argparse.ArgumentParser(description=(description or "").split("\n")[0])
    made.add_argument("--quick", action="store_true", help="solve a small form of the problem")
    made.add_argument("-o", "--output", type=Path, default=Path("demo-output"), help="a folder")
    return made


def atlas(kind: str, z: float | None = None) -> femopt.Image:
    """The ICBM152 brain's "t1", "wm" or "gm" from 0 to 1: whole, or the axial slice at z mm."""
    files = {
        "t1": datasets.MNI152_FILE_PATH,
        "wm": datasets.WM_MNI152_FILE_PATH,
        "gm": datasets.GM_MNI152_FILE_PATH,
    }
    whole = femopt.read_image(files[kind])
    array, affine = (whole.array / whole.array.max()).astype(np.float32), whole.affine.copy()
    if z is None:
        return whole.with_array(array)
    layer = round((z - affine[2, 3]) / affine[2, 2])
    affine[:, 3] += layer * affine[:, 2]
    return femopt.Image.from_array(array[:, :, layer, None], affine)


def tissue_labels() -> femopt.Image:
    """The atlas at 2 mm: 1 is gray matter, 2 white matter, and 4 the lateral ventricles."""
    gray, white = (atlas(kind).array[::2, ::2, ::2] for kind in ("gm", "wm"))
    labels = np.where(gray + white > 0.5, 1 + (white > gray), 0)
    spaces = ndimage.label(ndimage.binary_erosion(labels == 0, border_value=1))[0]
    closed = (
        (spaces > 0) & (spaces != spaces[0, 0, 0]) & (np.bincount(spaces.ravel())[spaces] > 100)
    )
    labels[ndimage.binary_dilation(closed, iterations=3, mask=labels == 0)] = 4
    return femopt.Image.from_array(labels, atlas("gm").affine * (2, 2, 2, 1))


def slice_mesh(size: float) -> femopt.Mesh:
    """The slice of `meshes/icbm152_z30_2mm.vtu`, with triangles of another size."""
    maps = {kind: atlas(kind, z=30) for kind in ("wm", "gm")}
    return femopt.make_mesh(**maps, options=femopt.MeshOptions(size=size))


def say(text: str) -> None:
    if FIRST_RANK:
        print(text)


def draw(path: Path, panels: dict[str, femopt.Image], colors: str = "gray", alike: int = 0) -> None:
    """Images side by side; of a volume, its fullest slice. The first `alike` share a scale."""
    if not FIRST_RANK:
        return
    arrays = [image.array.astype(float) for image in panels.values()]
    if arrays[0].ndim == 3:
        layer = np.nansum(arrays[0], axis=(0, 1)).argmax()
        arrays = [array[:, :, layer] for array in arrays]
    figure, axes = plt.subplots(1, len(panels), figsize=(3.6 * len(panels), 4), layout="compressed")
    for number, (plot, title, array) in enumerate(zip(axes, panels, arrays, strict=True)):
        scale = arrays[:alike] if number < alike else array
        shown = plot.imshow(
            array.T, colors, origin="lower", vmin=np.nanmin(scale), vmax=np.nanmax(scale)
        )
        plot.set(title=title, xticks=[], yticks=[])
        figure.colorbar(shown, location="bottom", shrink=0.8)
    save(figure, path)


def save(figure: plt.Figure, path: Path) -> None:
    if FIRST_RANK:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=110)
        print(f"Picture: {path}")
    plt.close(figure)
