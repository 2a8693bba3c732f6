"""Cell densities from maps of the apparent diffusion coefficient (ADC)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from femopt.imaging.image import Image, require_one_space
from femopt.imaging.labels import labels_in, read_labels
from femopt.imaging.masks import fraction_on
from femopt.imaging.tissue import Tissue
from femopt.io.images import ImageSource, read_scalar
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.progress import log
from femopt.tumor.options import Inversion
from femopt.tumor.preprocessing.observation import DensityScan, Scan, SegmentationScan

WATER = 3e-3
# In mm²/s, the median of any tissue's ADC lies within a factor of 10 above this.
_LOWEST_MEDIAN = 0.33e-3
_MOST_OF_BRAIN = 0.75


def read_adc(
    sources: Sequence[ImageSource], segmentations: Sequence[ImageSource], inversion: Inversion
) -> tuple[list[DensityScan], float]:
    """The densities (ADC_water - ADC) / (ADC_water - ADC_min) in the tumor, and ADC_min.

    Without segmentations, the tumor is wherever a map is not 0.
    """
    maps = [_in_usual_unit(read_scalar(source)) for source in sources]
    masks = [image.array > 0 for image in maps]
    cavities: list[Image | None] = [None] * len(maps)
    for n, source in enumerate(segmentations):
        labels = _read_labels(source, inversion, may_be_empty=n > 0)
        require_one_space(maps[n], labels.tumor)
        masks[n] &= fraction_on(labels.tumor, maps[n]) >= 0.5
        cavities[n] = labels.cavity
        if labels.tumor.array.any() and not masks[n].any():
            raise InputError(f"{labels.density.name}: its tumor lies outside {maps[n].name}")
    values = np.concatenate([image.array[mask] for image, mask in zip(maps, masks, strict=True)])
    lowest = inversion.adc_min or _lowest(values, maps[0].name)
    log.info(f"A density of 1 has the ADC {lowest:.3g} mm²/s")
    scans = []
    for n, (image, mask) in enumerate(zip(maps, masks, strict=True)):
        density = mask * np.clip((WATER - image.array) / (WATER - lowest), 0, 1)
        may_be_empty = n > 0 and inversion.initial == "scan"
        scan = DensityScan.read(image.with_array(density), inversion, may_be_empty)
        scans.append(replace(scan, cavity=cavities[n]))
    return scans, lowest


def require_outlined(scans: Sequence[Scan], tissue: Tissue) -> None:
    """Healthy brain has the ADC of a dense tumor."""
    for tumor in (scan.tumor for scan in scans):
        if (fraction_on(tumor, tissue.white)[tissue.brain] > 0.5).mean() > _MOST_OF_BRAIN:
            raise InputError(
                f"{tumor.name}: an ADC map of the whole brain needs a `--segmentation` of its tumor"
            )


def _in_usual_unit(image: Image) -> Image:
    """Scanners store mm²/s times some power of 10."""
    values = image.array[image.array > 0].astype(float)
    if not values.size:
        return image
    power = np.floor(np.log10(np.median(values) / _LOWEST_MEDIAN))
    return image.with_array(image.array / 10.0**power)


def _read_labels(source: ImageSource, inversion: Inversion, may_be_empty: bool) -> SegmentationScan:
    """A mask needs no flag to name its one label."""
    labels = read_labels(source)
    found = tuple(set(labels_in(labels)) - {0, *inversion.cavity})
    if not inversion.core + inversion.edema and len(found) <= 1:
        inversion = replace(inversion, core=found or (-1,))
    return SegmentationScan.read(labels, inversion, may_be_empty)


def _lowest(values: Array, name: str) -> float:
    """Without outliers, such as a voxel of blood."""
    values = values[values < 0.95 * WATER]
    if not values.size:
        raise InputError(f"{name}: no ADC in the tumor lies below that of water")
    first, tenth = np.percentile(values, [1, 10])
    return float(values[values >= first - 2 * (tenth - first)].min())
