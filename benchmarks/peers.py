"""One registration by another tool: `peers.py TOOL FIXED MOVING FOLDER [EFFORT]`.

It writes warp.nii.gz, as ITK has it, and peer.json with the seconds of the tool's import and its
registration call. EFFORT scales the tool's numbers of iterations.
Only greedy and elastix get an affine stage, and all but greedy need images that share a grid.
Each tool gets two threads. This script needs no femopt, so the peers may have an environment of
their own.
"""

import json
import os
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import SimpleITK as itk

_CONVEX_ADAM_VOXEL = 1.4


def scaled(effort: float, *iterations: int) -> list[int]:
    return [max(round(effort * count), 1) for count in iterations]


def demons(fixed: np.ndarray, moving: np.ndarray, effort: float) -> np.ndarray:
    target, source = (itk.GetImageFromArray(image.T) for image in (fixed, moving))
    source, field = itk.HistogramMatching(source, target), None
    for shrink, iterations in zip((4, 2, 1), scaled(effort, 100, 50, 25), strict=True):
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


def dipy(fixed: np.ndarray, moving: np.ndarray, effort: float) -> np.ndarray:
    from dipy.align.imwarp import SymmetricDiffeomorphicRegistration
    from dipy.align.metrics import CCMetric

    method = SymmetricDiffeomorphicRegistration(CCMetric(3), scaled(effort, 100, 50, 25))
    return method.optimize(fixed, moving).get_forward_field()


def ants(fixed: np.ndarray, moving: np.ndarray, effort: float, **settings: object) -> np.ndarray:
    import ants as library

    settings.setdefault("reg_iterations", (*scaled(effort, 40, 20), 0))
    images = map(library.from_numpy, (fixed, moving))
    found = library.registration(
        *images, type_of_transform="SyNOnly", initial_transform="identity", **settings
    )
    return library.image_read(found["fwdtransforms"][0]).numpy()


def ants_cc(fixed: np.ndarray, moving: np.ndarray, effort: float) -> np.ndarray:
    iterations = scaled(effort, 100, 70, 20)
    return ants(fixed, moving, effort, syn_metric="CC", syn_sampling=2, reg_iterations=iterations)


def convex_adam(fixed: np.ndarray, moving: np.ndarray, effort: float) -> np.ndarray:
    from convexAdam.convex_adam_MIND import convex_adam_pt

    return convex_adam_pt(fixed, moving, selected_niter=scaled(effort, 80)[0])


def fireants(fixed: np.ndarray, moving: np.ndarray, effort: float) -> np.ndarray:
    from fireants.io.image import BatchedImages, Image
    from fireants.registration.greedy import GreedyRegistration

    images = [BatchedImages(Image(itk.GetImageFromArray(a.T), "cpu")) for a in (fixed, moving)]
    method = GreedyRegistration(
        [4, 2, 1], scaled(effort, 200, 100, 25), *images, cc_kernel_size=5, progress_bar=False
    )
    method.optimize()
    # PyTorch's coordinates go from -1 to 1.
    landed = method.get_warped_coordinates(*images)[0].detach().numpy().transpose(2, 1, 0, 3)
    starts = np.moveaxis(np.indices(fixed.shape), 0, -1)
    return (landed + 1) / 2 * (np.array(moving.shape) - 1) - starts


def elastix(fixed: np.ndarray, moving: np.ndarray, effort: float) -> np.ndarray:
    """An affine stage, then B-splines whose knots end up five voxels apart."""
    import itk as library

    target, source = (library.image_from_array(a.T.copy()) for a in (fixed, moving))
    stages = library.ParameterObject.New()
    for kind, iterations in zip(("affine", "bspline"), scaled(effort, 250, 1000), strict=True):
        settings = dict(stages.GetDefaultParameterMap(kind, 3, 5.0)) | {
            "MaximumNumberOfIterations": [str(iterations)],
            "Metric": ["AdvancedMattesMutualInformation"],
            "Registration": ["MultiResolutionRegistration"],
            "ASGDParameterEstimationMethod": ["DisplacementDistribution"],
            "NumberOfSpatialSamples": ["8192"],
            "WriteResultImage": ["false"],
        }
        stages.AddParameterMap(settings)
    _, found = library.elastix_registration_method(target, source, parameter_object=stages)
    with tempfile.TemporaryDirectory() as scratch:
        field = library.transformix_deformation_field(source, found, output_directory=scratch)
    return library.array_from_image(field).transpose(2, 1, 0, 3)


def on_arrays(
    tool: Callable[..., np.ndarray],
    fixed: Path,
    moving: Path,
    warp: Path,
    effort: float,
    voxel: float = 0.0,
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
    shifts = tool(*(array / array.max() for array in arrays), effort)
    seconds = time.perf_counter() - started
    edges = np.reshape(images[0].GetDirection(), (3, 3)) * images[0].GetSpacing()
    field = itk.GetImageFromArray((shifts @ edges.T).transpose(2, 1, 0, 3), isVector=True)
    field.CopyInformation(images[0])
    itk.WriteImage(field, warp)
    return seconds


def greedy(fixed: Path, moving: Path, warp: Path, effort: float) -> float:
    from picsl_greedy import Greedy3D

    # Its command is one line of words, so the files get names without spaces.
    images = {"fixed": itk.ReadImage(fixed), "moving": itk.ReadImage(moving)}
    os.chdir(warp.parent)
    iterations = "x".join(map(str, scaled(effort, 100, 50, 10)))
    tool, common = Greedy3D(), f"-threads 2 -i fixed moving -m WNCC 2x2x2 -n {iterations}"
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
    "fireants": partial(on_arrays, fireants),
    "elastix": partial(on_arrays, elastix),
    "convexadam": partial(on_arrays, convex_adam, voxel=_CONVEX_ADAM_VOXEL),
}

if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "2"
    itk.ProcessObject.SetGlobalDefaultNumberOfThreads(2)
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "2"
    *paths, folder = (Path(name).resolve() for name in sys.argv[2:5])
    seconds = TOOLS[sys.argv[1]](*paths, folder / "warp.nii.gz", float([*sys.argv, 1][5]))
    (folder / "peer.json").write_text(json.dumps({"seconds": seconds}))
