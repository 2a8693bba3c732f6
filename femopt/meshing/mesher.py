"""From probability maps, a mask, labels or surfaces to a mesh."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from os import PathLike

import numpy as np

from femopt.imaging.image import Image
from femopt.imaging.interpolation.resampling import sample
from femopt.imaging.labels import read_labels
from femopt.imaging.tissue import BRAIN_LEVEL, Tissue, read_tissue
from femopt.io.arguments import checked
from femopt.io.images import FilePath, ImageSource, read_scalar
from femopt.meshing.cache import cached
from femopt.meshing.domains.anatomy import Anatomy, from_labels, from_tissue
from femopt.meshing.domains.levelset import LevelSet
from femopt.meshing.domains.selection import Groups, Selection
from femopt.meshing.domains.surfaces import from_surfaces
from femopt.meshing.mesh import Mesh
from femopt.meshing.options import MeshOptions
from femopt.meshing.stuffing.cutting import cut_out
from femopt.meshing.stuffing.gaps import without_small_parts
from femopt.meshing.stuffing.grading import asked_for
from femopt.meshing.stuffing.refinement import RegionMesher, warn_of_losses
from femopt.meshing.stuffing.tagging import with_facet_tags
from femopt.runtime import parallel
from femopt.runtime.errors import InputError
from femopt.runtime.progress import note
from femopt.runtime.wording import marked

GRAY_TAG, WHITE_TAG = 1, 2


@checked
def make_mesh(
    *,
    wm: ImageSource | None = None,
    gm: ImageSource | None = None,
    mask: ImageSource | None = None,
    labels: ImageSource | None = None,
    surfaces: Sequence[FilePath] | None = None,
    regions: Groups | None = None,
    boundaries: Groups | None = None,
    preset: str | None = None,
    region_sizes: Mapping[str, float] | None = None,
    refine_mask: ImageSource | None = None,
    options: MeshOptions | None = None,
) -> Mesh:
    """Mesh probability maps, a mask, labels or surfaces; with none of them, the ICBM152 brain.

    Parameters
    ----------
    wm, gm : Image or path, optional
        Probabilities of white and gray matter. Their cells get the tags 2 and 1.
    mask : Image or path, optional
        A region, whose cells get the tag 1.
    labels : Image or path, optional
        A label map. Without `regions`, each label is a region and its own tag.
    surfaces : list of paths, optional
        Nested closed surfaces. They act as a label map, in which the label n lies inside surface n
        and outside those within it.
    regions : dict, optional
        The labels of each named region. The regions get the tags 1, 2, and so on.
    boundaries : dict, optional
        The labels that lie beyond each named part of the boundary. These get the facet tags 1, 2,
        and so on, and the interfaces between regions get the next ones.
    preset : {"freesurfer"}, optional
        The regions `gray` and `white`, and the boundaries `pial` and `ventricles`.
    region_sizes : dict, optional
        For some regions, by name, a size in place of that in the options.
    refine_mask : Image or path, optional
        A region with smaller cells.
    options : MeshOptions, optional
        The cells' sizes. They also shrink where a thin mask or label would lose its volume.

    Returns
    -------
    Mesh
        The same on every rank.

    Examples
    --------
    >>> regions, boundaries = {"gray": [3, 42], "white": [2, 41]}, {"ventricles": [4, 43]}
    >>> mesh = femopt.make_mesh(labels="aseg.mgz", regions=regions, boundaries=boundaries)
    """
    return meshed_anatomy(**locals())[0]


def meshed_anatomy(
    *,
    wm: ImageSource | None,
    gm: ImageSource | None,
    mask: ImageSource | None,
    labels: ImageSource | None,
    surfaces: Sequence[FilePath] | None,
    regions: Groups | None,
    boundaries: Groups | None,
    preset: str | None,
    region_sizes: Mapping[str, float] | None,
    refine_mask: ImageSource | None,
    options: MeshOptions | None,
) -> tuple[Mesh, Anatomy]:
    """As `make_mesh`, with what the mesh was made from."""
    options, selection = options or MeshOptions(), Selection.of(regions, boundaries, preset)
    sources = wm if gm is None else gm, mask, labels, surfaces
    if sum(source is not None for source in sources) > 1:
        raise InputError(
            "give only one of `--wm` with `--gm`, `--mask`, `--labels` and `--surfaces`"
        )
    for name, given in (("keep", options.keep), ("preset", preset)):
        if given and labels is None:
            raise InputError(f"{marked(name)} needs `--labels`")
    is_named = bool(selection.regions or selection.boundaries)
    if is_named and labels is None and surfaces is None:
        raise InputError("regions and boundaries need `--labels` or `--surfaces`")
    if selection.regions and options.keep:
        raise InputError("the regions say which labels to mesh; leave out `--keep`")
    if not options.refine_at:
        options.warn_of_unused("refine_radius", "without `--refine-at`")
    sizes = _checked_sizes(region_sizes)
    refined = None if refine_mask is None else _read_mask(refine_mask)
    if surfaces is not None:
        paths = [surfaces] if isinstance(surfaces, str | PathLike) else list(surfaces)
        finest = min(options.fine_size or options.size, *sizes.values(), options.size)
        anatomy = from_surfaces(paths, selection, options, finest)
    elif labels is not None:
        anatomy = from_labels(read_labels(labels), selection, options)
    elif mask is not None:
        anatomy = from_labels(_read_mask(mask), selection, options)
    else:
        anatomy = from_tissue(read_tissue(wm, gm))
    mesh = _mesh(anatomy, options, refined, _size_of_each(anatomy, sizes, options.size))
    if is_named or surfaces is not None:
        return parallel.on_root(lambda: with_facet_tags(mesh, anatomy)), anatomy
    return mesh, anatomy


def _mesh(
    anatomy: Anatomy, options: MeshOptions, refined: Image | None, sizes: list[float]
) -> Mesh:
    def build() -> Mesh:
        return RegionMesher(anatomy, anatomy.geometry(), options, refined, sizes).mesh()

    settings = options, sizes, list(anatomy.spared)
    mesh = parallel.on_root(lambda: cached(build, [*anatomy.sources, refined], settings))
    warn_of_losses(mesh, anatomy)
    return replace(mesh, tags=anatomy.tags[mesh.tags], regions=anatomy.names)


def mesh_tissue(tissue: Tissue, options: MeshOptions, region: Image | None = None) -> Mesh:
    """A quicker mesh for models that take their coefficients from the maps, and not the tags."""

    def build() -> Mesh:
        domain = LevelSet(tissue.probability, BRAIN_LEVEL)
        mesh = cut_out(domain, asked_for(domain, tissue.grid, options, region))
        mesh = without_small_parts(mesh, options.smallest_part)
        excess = tissue.white.with_array(tissue.white.array - tissue.gray.array)
        tags = np.where(sample(excess, mesh.centroids()) > 0, WHITE_TAG, GRAY_TAG)
        return replace(mesh, tags=tags.astype(np.int32))

    return parallel.on_root(lambda: cached(build, [tissue.white, tissue.gray, region], options))


def _read_mask(source: ImageSource) -> Image:
    """A mask is where the image reaches half of its lowest whole value, so soft masks work too."""
    image = read_scalar(source)
    mask = image.array >= 0.5
    if not mask.any():
        raise InputError(f"{image.name}: the mask is empty")
    return image.with_array(mask.astype(np.int32))


def _checked_sizes(sizes: Mapping[str, float] | None) -> dict[str, float]:
    if not isinstance(sizes, Mapping | None):
        raise InputError("each region's size needs its name, as in {'gray': 2.0}")
    for name, size in (sizes or {}).items():
        if not (isinstance(size, Real) and 0 < float(size) < math.inf):
            raise InputError(f"the size of the region {name} must be above 0, not {size!r}")
    return {str(name): float(size) for name, size in (sizes or {}).items()}


def _size_of_each(anatomy: Anatomy, sizes: dict[str, float], usual: float) -> list[float]:
    """A region without a name goes by its label."""
    if not sizes:
        return []
    names = list(anatomy.names or map(str, anatomy.tags[1:]))
    for name in sorted(set(sizes) - set(names)):
        raise InputError(f"a size is given for {name}, but the regions are {', '.join(names)}")
    each = [sizes.get(name, usual) for name in names]
    for size in sorted(set(each)):
        if (used := min(each) * 2 ** math.floor(math.log2(size / min(each)) + 1e-9)) < 0.99 * size:
            note(f"Sizes go in factors of two, so cells of {size:g} mm become {used:g} mm")
    return each
