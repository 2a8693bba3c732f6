"""One registration by another tool: `peers.py TOOL FIXED MOVING OUT.npz`.

The result is the pull-back displacement in voxels, and the seconds of the registration call alone.
The images must share a grid. Each tool gets two threads.
"""

import os
import sys
import time

import nibabel
import numpy as np


def demons(fixed: np.ndarray, moving: np.ndarray) -> np.ndarray:
    import SimpleITK as itk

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


TOOLS = {"demons": demons, "dipy": dipy, "ants": ants, "ants-cc": ants_cc}

if __name__ == "__main__":
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = os.environ["OMP_NUM_THREADS"] = "2"
    tool, *paths, output = sys.argv[1:]
    arrays = [nibabel.load(path).get_fdata(dtype=np.float32) for path in paths]
    started = time.perf_counter()
    displacement = TOOLS[tool](*(array / array.max() for array in arrays))
    np.savez(
        output, displacement=displacement.astype(np.float32), seconds=time.perf_counter() - started
    )
