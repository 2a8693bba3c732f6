"""The mesh of an anatomy: finer where a region would lose its volume, and coarser if it must be."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from femopt.imaging.image import Image
from femopt.meshing.domains.anatomy import Anatomy
from femopt.meshing.domains.geometry import Geometry
from femopt.meshing.locating import locate_voxels
from femopt.meshing.mesh import Mesh
from femopt.meshing.options import MeshOptions
from femopt.meshing.stuffing.cutting import TooThin, cut_regions
from femopt.meshing.stuffing.fitting import fit
from femopt.meshing.stuffing.gaps import without_small_parts
from femopt.meshing.stuffing.grading import Grading, asked_for, fits_in_memory
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.progress import begin, note, warn

_MOST_HALVINGS, _MOST_NAMED = 3, 8
_MOST_CELLS_TO_REFINE = 500_000
_FINEST_IN_VOXELS = 0.7
_CELLS_IN_A_CUBE = {2: 4, 3: 12}


@dataclass(frozen=True, eq=False)
class RegionMesher:
    """`sizes` has the size of each region, or nothing. A mesh's tags are the regions' numbers."""

    anatomy: Anatomy
    geometry: Geometry
    options: MeshOptions
    refine_mask: Image | None
    sizes: list[float]

    def mesh(self) -> Mesh:
        most = self.options.max_cells or np.inf
        grading, mesh = self._first(most)
        fit(mesh, self.anatomy, self.geometry)
        for level in range(1, _MOST_HALVINGS + 1):
            off = np.flatnonzero(
                np.abs(_fractions(mesh, self.anatomy) - 1) > self.anatomy.tolerances
            )
            is_few = len(mesh.cells) <= min(_MOST_CELLS_TO_REFINE, 0.8 * most)
            if not (len(off) and is_few and self._may_halve(grading, level)):
                break
            begin(f"Meshing again, with cells of {grading.size / 2**level:g} mm at thin parts")
            grading = grading.with_more(self._missed(mesh, off), level)
            if len((refined := self._cut(grading)).cells) > most:
                break
            fit(mesh := refined, self.anatomy, self.geometry)
        return mesh

    def _first(self, most: float) -> tuple[Grading, Mesh]:
        """With the sizes that were asked for, unless that gives no cell or too many."""
        dim, sizes = self.anatomy.voxels.grid.dim, np.array(self.sizes or [self.options.size])
        fewest = _CELLS_IN_A_CUBE[dim] * (self.anatomy.volumes[1:] / sizes**dim).sum()
        scale, is_capped = max(1.0, (fewest / most) ** (1 / dim)), fewest > most
        while True:
            try:
                mesh = self._cut(grading := self._grading(scale))
            except TooThin:
                if is_capped:
                    raise InputError(f"`--max-cells {most}` is too few for this shape") from None
                if scale <= 2**-_MOST_HALVINGS or not self._may_halve(grading, 1):
                    raise
                scale /= 2
                continue
            if len(mesh.cells) <= most:
                break
            # The cells at surfaces get fewer more slowly than those in the interior.
            scale, is_capped = scale * 1.01 * (len(mesh.cells) / most) ** (1 / (dim - 0.5)), True
        if is_capped:
            note(f"To stay within {most} cells, the size is {scale * sizes.max():.3g} mm")
        return grading, mesh

    def _grading(self, scale: float) -> Grading:
        voxels, size, fine = self.anatomy.voxels, self.options.size, self.options.fine_size
        options = replace(self.options, size=scale * size, fine_size=fine and scale * fine)
        sizes = np.array([0, *self.sizes])
        sized = [
            (voxels.with_array(sizes[voxels.array] == s), scale * s)
            for s in sorted(set(self.sizes))
        ]
        return asked_for(self.geometry.domain, voxels.grid, options, self.refine_mask, sized)

    def _cut(self, grading: Grading) -> Mesh:
        mesh = cut_regions(self.geometry, self.anatomy.voxels, grading)
        return without_small_parts(mesh, self.options.smallest_part, self.anatomy.spared)

    def _may_halve(self, grading: Grading, times: int) -> bool:
        finer = grading.size / 2**times
        return (
            self.anatomy.may_refine
            and finer >= _FINEST_IN_VOXELS * self.anatomy.voxels.grid.spacing.min()
            and fits_in_memory(self.geometry.domain, grading.size, finer)
        )

    def _missed(self, mesh: Mesh, off: Array) -> Array:
        """The voxels that the mesh wrongly gives to these regions, or wrongly denies them."""
        grid, wanted = self.anatomy.voxels.grid, self.anatomy.voxels.array.ravel()
        held = locate_voxels(mesh.points, mesh.cells, grid, np.arange(wanted.size))
        given = np.zeros_like(wanted)
        given[held.voxels] = mesh.tags[held.cells]
        wrong = (given != wanted) & (np.isin(given, off) | np.isin(wanted, off))
        return grid.centers(np.flatnonzero(wrong))


def _fractions(mesh: Mesh, anatomy: Anatomy) -> Array:
    """Each region's volume in the mesh over its true one; 1 where there is none."""
    held = np.bincount(mesh.tags, mesh.volumes(), len(anatomy.volumes))
    return np.divide(held, anatomy.volumes, out=np.ones_like(held), where=anatomy.volumes > 0)


def warn_of_losses(mesh: Mesh, anatomy: Anatomy) -> None:
    name, fractions = anatomy.voxels.name, _fractions(mesh, anatomy)
    lost = np.setdiff1d(anatomy.present, mesh.tags)
    if len(lost) and anatomy.names:
        warn(f"{name}: no cell lies in {', '.join(map(anatomy.title, lost))}; lower `--size`")
    elif len(lost):
        warn(
            f"{name}: no cell has the labels {anatomy.tags[lost].tolist()}; lower `--size` for "
            "thin ones, and name those that lie apart in `--keep`"
        )
    errors = np.abs(fractions - 1)
    if off := [
        f"{fractions[region]:.0%} of {anatomy.title(region)}"
        for region in np.argsort(-errors)
        if fractions[region] and errors[region] > anatomy.tolerances[region]
    ]:
        named = ", ".join(off[:_MOST_NAMED])
        if unnamed := off[_MOST_NAMED:]:
            named += f", and misses {len(unnamed)} more by less"
        warn(f"{name}: by volume the mesh has {named}; lower `--size`, or allow more cells")
