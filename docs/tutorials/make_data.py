"""Write the tutorials' inputs into a folder: `python make_data.py FOLDER`.

They are made from the ICBM152 atlas or from formulas, so the right answers are known.
"""

import sys
from pathlib import Path

import numpy as np
from nilearn import datasets
from scipy import ndimage
from scipy.spatial.transform import Rotation

import femopt


def brains() -> dict[str, femopt.Image]:
    """The atlas with its tissue labels, and a subject that is the atlas bent, turned and moved."""
    t1, gray, white = (
        getattr(datasets, f"load_mni152_{kind}template")(resolution=2)
        for kind in ("", "gm_", "wm_")
    )
    atlas = femopt.Image.from_array(t1.get_fdata(), t1.affine)
    gray, white = gray.get_fdata(), white.get_fdata()
    labels = np.where(gray + white > 0.5, 1 + (white > gray), 0).astype(np.uint8)
    # Without their thin ways out, the lateral ventricles are the largest closed spaces.
    spaces = ndimage.label(ndimage.binary_erosion(labels == 0, border_value=1))[0]
    sizes = np.bincount(spaces.ravel())
    ventricles = (spaces > 0) & (spaces != spaces[0, 0, 0]) & (sizes[spaces] > 100)
    ventricles = ndimage.binary_dilation(ventricles, iterations=3, mask=labels == 0)
    points = atlas.grid.points()
    bent = points + 4 * np.sin(np.roll(points, 1, axis=-1) / 18) + (3, -4, 2)
    origins = 1.06 * bent @ Rotation.from_euler("z", 8, degrees=True).as_matrix()
    indices = np.moveaxis((origins - atlas.affine[:3, 3]) / atlas.grid.spacing, -1, 0)
    noise = np.random.default_rng(0).normal(1, 0.02, labels.shape)
    return {
        "atlas": atlas,
        "atlas-labels": atlas.with_array(labels),
        "atlas-parts": atlas.with_array(np.where(ventricles, 4, labels)),
        "subject": atlas.with_array(noise * ndimage.map_coordinates(atlas.array, indices, order=1)),
    }


def tumors() -> dict[str, femopt.Image]:
    """One tumor's outlines on two days, from finer cells than a fit will have."""
    model, scans = femopt.TumorModel(diffusion=0.12, growth=0.03, size=1.3), {}
    for name, day in (("scan", 200), ("later-scan", 290)):
        grown = femopt.simulate_tumor(femopt.Simulation(seed=(-30, 12, 24), days=day), model)
        density = grown.images["density"]
        labels = np.select([density.array > 0.6, density.array > 0.2], [4, 2])
        scans[name] = density.with_array(labels.astype(np.uint8))
    return scans


def heart(frames: int = 12) -> dict[str, femopt.Image]:
    """A ventricle whose cavity narrows by 22% and shortens by 12%; its muscle keeps its volume."""
    grid = femopt.Image.from_array(np.zeros((72, 72, 12)), np.diag([1.5, 1.5, 8, 1]))
    # Each slice is the mean of 8 layers, so that the base can leave it gradually.
    x, y, z = np.meshgrid(*[np.arange(-54, 54, 1.5)] * 2, np.arange(-7.5, 88), indexing="ij")
    random, cine, classes = np.random.default_rng(0), [], []
    for phase in np.sin(np.pi * np.arange(frames) / frames) ** 2:
        height = z / (1 - 0.12 * phase)
        inner = 25**2 * (1 - (1 - height.clip(8, 78) / 78) ** 2 / (70 / 78) ** 2)
        outer = 34**2 * (1 - (1 - height.clip(0, 78) / 78) ** 2)
        cavity = inner * (1 - 0.22 * phase) ** 2
        wall = cavity + (outer - inner) / (1 - 0.12 * phase)
        tags = ((x**2 + y**2 < wall) * 1 + (x**2 + y**2 < cavity)) * (height < 76)
        layers = tags.reshape(*grid.array.shape, 8)
        intensities = ndimage.gaussian_filter(
            np.array([0.45, 0.2, 0.9])[layers].mean(-1), (0.8, 0.8, 0)
        )
        cine.append(intensities + random.normal(0, 0.02, intensities.shape))
        classes.append(layers[..., 4].astype(np.uint8))
    return {
        "cine": grid.with_array(np.stack(cine, -1)),
        "heart-labels": grid.with_array(classes[0]),
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "tutorial")
    folder.mkdir(parents=True, exist_ok=True)
    for make in (brains, heart, tumors):
        for name, image in make().items():
            femopt.write_image(image, folder / f"{name}.nii.gz")
            print(folder / f"{name}.nii.gz")
