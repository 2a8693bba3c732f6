"""One registration by another tool: `peers.py TOOL FIXED MOVING FOLDER`.

It writes warp.nii.gz, as ITK has it, and peer.json with the seconds of the registration call alone.
Only greedy gets an affine stage; for the others the images must share a grid. Each tool gets two
threads. This script needs no femopt, so the peers may have an environment of their own.
"""

import json
import os
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import SimpleITK as itk

_CONVEX_ADAM_VOXEL = 1.4


def demons(fixed: np.ndarray, moving: np.ndarray) -> np.ndarray:
    target, source = (itk.GetImageFromArray(image.T) for image in (fixed, moving))
    source, field = itk.HistogramMatching(source, target), None
    for shrink, iterations in ((4, 100), (2, 50), (1, 25)):
        small = [itk.BinShrink(image, [shrink] * 3) for image in (target, source)]
        method = itk.DiffeomorphicDemonsRegistrationFilter()
        method.SetNumberOfIterations(iterations)
        method.SetStandardDeviations(1.5)
        field = (
            method.Execute(*small)
            if field is None
            else method.Execute(*small, itk.Resample(field, small[0]))
        )
    return itk.GetArrayFromImage(field).transpose(2, 1, 0, 3)


def dipy(fixed: np.ndarray, moving: np.ndarray) -> np.ndarray:
    from dipy.align.imwarp import SymmetricDiffeomorphicRegistration
    from dipy.align.metrics import CCMetric

    mapping = SymmetricDiffeomorphicRegistration(CCMetric(3), level_iters=[100, 50, 25]).optimize(
        fixed, moving
    )
    return mapping.get_forward_field()


def ants(fixed: np.ndarray, moving: np.ndarray, **settings: object) -> np.ndarray:
    import ants as library

    images = map(library.from_numpy, (fixed, moving))
    found = library.registration(
        *images, type_of_transform="SyNOnly", initial_transform="identity", **settings
    )
    return library.image_read(found["fwdtransforms"][0]).numpy()


def ants_cc(fixed: np.ndarray, moving: np.ndarray) -> np.ndarray:
    return ants(fixed, moving, syn_metric="CC", syn_sampling=2, reg_iterations=(100, 70, 20))


def convex_adam(fixed: np.ndarray, moving: np.ndarray) -> np.ndarray:
    from convexAdam.convex_adam_MIND import convex_adam_pt

    return convex_adam_pt(fixed, moving)


def on_arrays(
    tool: Callable[..., np.ndarray], fixed: Path, moving: Path, warp: Path, voxel: float = 0.0
) -> float:
    """For a tool that gives the pull-back displacement in voxels, perhaps only of cubic ones."""
    images = [itk.ReadImage(path, itk.sitkFloat32) for path in (fixed, moving)]
    if voxel:
        counts = np.round(np.multiply(images[0].GetSize(), images[0].GetSpacing()) / voxel)
        grid = itk.Image(counts.astype(int).tolist(), itk.sitkFloat32)
        grid.SetSpacing([voxel] * 3)
        grid.SetOrigin(images[0].GetOrigin())
        grid.SetDirection(images[0].GetDirection())
        images = [itk.Resample(image, grid) for image in images]
    arrays = [np.ascontiguousarray(itk.GetArrayFromImage(image).T) for image in images]
    started = time.perf_counter()
    shifts = tool(*(array / array.max() for array in arrays))
    seconds = time.perf_counter() - started
    edges = np.reshape(images[0].GetDirection(), (3, 3)) * images[0].GetSpacing()
    field = itk.GetImageFromArray((shifts @ edges.T).transpose(2, 1, 0, 3), isVector=True)
    field.CopyInformation(images[0])
    itk.WriteImage(field, warp)
    return seconds


def greedy(fixed: Path, moving: Path, warp: Path) -> float:
    from picsl_greedy import Greedy3D

    # Its command is one line of words, so the files get names without spaces.
    images = {"fixed": itk.ReadImage(fixed), "moving": itk.ReadImage(moving)}
    os.chdir(warp.parent)
    tool, common = Greedy3D(), "-threads 2 -i fixed moving -m WNCC 2x2x2 -n 100x50x10"
    started = time.perf_counter()
    tool.execute(f"{common} -a -ia-image-centers -o affine.mat", **images)
    tool.execute(f"{common} -it affine.mat -sv -o flow.nii")
    seconds = time.perf_counter() - started
    tool.execute(f"-rf fixed -r flow.nii affine.mat -rc {warp.name}")
    return seconds


TOOLS = {
    "demons": partial(on_arrays, demons),
    "dipy": partial(on_arrays, dipy),
    "ants": partial(on_arrays, ants),
    "ants-cc": partial(on_arrays, ants_cc),
    "greedy": greedy,
    "convexadam": partial(on_arrays, convex_adam, voxel=_CONVEX_ADAM_VOXEL),
}

if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "2"
    itk.ProcessObject.SetGlobalDefaultNumberOfThreads(2)
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "2"
    *paths, folder = (Path(name).resolve() for name in sys.argv[2:])
    seconds = TOOLS[sys.argv[1]](*paths, folder / "warp.nii.gz")
    (folder / "peer.json").write_text(json.dumps({"seconds": seconds}))
