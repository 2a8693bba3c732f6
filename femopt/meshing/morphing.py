"""Repair the cells that a deformation has flattened or turned over, by moving vertices alone.

Around the bad cells, the vertices minimize Σ log(η / η₀)₊² + μ Σ |x − x₀|² / h². Here η is a cell's
inverse mean ratio, with its determinant regularized so that inverted cells count too (Escobar et
al., 2003), x₀ is where the deformation put a vertex, and h is the size of its cells.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from femopt.meshing.facets import Adjacency
from femopt.meshing.mesh import Mesh
from femopt.meshing.overlaps import drawn_apart, overlapping
from femopt.meshing.quality import angle_range, determinants, qualities, sine_of
from femopt.meshing.smoothing import cells_around, smooth, stars
from femopt.runtime.arrays import Array
from femopt.runtime.progress import note, warn

_LEAST_QUALITY = sine_of(7)
# A cell that was poor from the start is bad only when it has lost this much more.
_KEPT_FRACTION = 0.6
_USUAL_DISTORTION, _PARTING_STEPS = 3.0, 12
# For each attempt: the rings of vertices around a bad cell that may move, and μ.
_ATTEMPTS = ((0, 0.3), (1, 0.1), (1, 0.01), (2, 1e-3), (3, 1e-4), (5, 1e-5))


# The gradients of the linear basis functions on the regular triangle and tetrahedron.
_HELMERT = np.array([[-1, 1, 0, 0], [-1, -1, 2, 0], [-1, -1, -1, 3]]) / np.sqrt([[1], [3], [6]])
_REGULAR = {2: _HELMERT[:2, :3], 3: _HELMERT}


def morphed(mesh: Mesh, points: Array, repair: bool = True) -> Array:
    """The vertices' new places, changed where cells would be bad. Reports the quality."""
    before = qualities(mesh.points, mesh.cells)
    cells = mesh.cells.astype(np.int32)
    cells[before < 0, :2] = cells[before < 0, 1::-1]
    # A map that mirrors turns every cell over, and spoils none.
    if determinants(points, cells).sum() < 0:
        cells[:, :2] = cells[:, 1::-1].copy()
    solid = before != 0
    moved = Mesh(np.array(points, float), cells[solid], mesh.tags[solid])
    floors = np.minimum(_LEAST_QUALITY, _KEPT_FRACTION * np.abs(before[solid]))
    inverted, flat = _faults(moved, floors)
    if repair and (inverted or flat):
        untangle(moved, mesh.points, floors)
    overlaps = _overlaps(moved, replace(moved, points=mesh.points), repair)
    if (shifts := np.linalg.norm(moved.points - points, axis=1)).any():
        note(
            f"The map left {inverted} cells inverted and {flat} flat. The repair moved "
            f"{np.count_nonzero(shifts)} vertices, by at most {shifts.max():.2g} mm"
        )
        inverted, flat = _faults(moved, floors)
    smallest, largest = angle_range(moved.points, moved.cells)
    note(
        f"The moved mesh has angles of {smallest:.1f} to {largest:.1f} degrees and {inverted} "
        "inverted cells" + f"; {overlaps} pairs of cells overlap across a gap" * bool(overlaps)
    )
    if inverted or flat:
        advice = "use a smoother map or a finer mesh" if repair else "they were not repaired"
        warn(f"the moved mesh has {inverted} inverted and {flat} flat cells; {advice}")
    return moved.points


def _faults(mesh: Mesh, floors: Array) -> tuple[int, int]:
    """The numbers of inverted and of flat cells."""
    found = qualities(mesh.points, mesh.cells)
    return int((found <= 0).sum()), int(((found > 0) & (found < floors)).sum())


def _overlaps(moved: Mesh, original: Mesh, repair: bool) -> int:
    """Straight facets can cross where the map bends a thin gap. They are drawn apart if need be."""
    outer = np.unique(Adjacency(moved.cells).boundary()[1])
    pairs = overlapping(moved, outer)
    if repair and len(pairs) and not len(overlapping(original, outer)):
        pairs = drawn_apart(moved, (_LEAST_QUALITY,) * _PARTING_STEPS)
    return len(pairs)


def untangle(mesh: Mesh, original: Array, floors: Array) -> None:
    """Move vertices, in place, until each cell's quality is at least its floor."""
    from scipy.optimize import minimize

    around, wanted = stars(mesh.cells), mesh.points.copy()
    for rings, weight in _ATTEMPTS:
        free = np.unique(mesh.cells[qualities(mesh.points, mesh.cells) < floors])
        if not len(free):
            return
        for _ in range(rings):
            free = np.unique(mesh.cells[cells_around(around, free)])
        cells = mesh.cells[cells_around(around, free)]
        energy = _Energy.of(mesh.points, original, wanted, cells, free, weight)
        start = ((mesh.points - wanted)[free] / energy.sizes).ravel()
        found = minimize(energy, start, jac=True, method="L-BFGS-B", options={"maxiter": 200})
        mesh.points[free] = wanted[free] + found.x.reshape(-1, mesh.dim) * energy.sizes
        smooth(mesh, good=1.05 * floors, around=around)


@dataclass(frozen=True, eq=False)
class _Energy:
    """Of the free vertices' shifts, in units of their cells' sizes."""

    points: Array
    cells: Array
    free: Array
    sizes: Array
    allowed: Array
    softening: Array
    weight: float

    @staticmethod
    def of(
        points: Array, original: Array, wanted: Array, cells: Array, free: Array, weight: float
    ) -> _Energy:
        used, local = np.unique(cells, return_inverse=True)
        local, places, dim = local.reshape(cells.shape), points[used], points.shape[1]
        own = np.searchsorted(used, free)
        places[own] = wanted[free]
        first = _jacobians(original, cells)
        widths = np.sqrt((first**2).sum(axis=(1, 2)) / dim)
        widths *= np.sqrt(
            np.median((_jacobians(points, cells) ** 2).sum(axis=(1, 2)) / dim / widths**2)
        )
        sizes = np.bincount(local.ravel(), np.repeat(widths, dim + 1)) / np.bincount(local.ravel())
        distortions = (first**2).sum(axis=(1, 2)) / dim / np.abs(np.linalg.det(first)) ** (2 / dim)
        allowed = np.maximum(_USUAL_DISTORTION, 1.2 * distortions)
        softening = 0.2 * (widths**2 / allowed) ** (dim / 2) * weight**0.25
        return _Energy(places, local, own, sizes[own, None], allowed, softening, weight)

    def __call__(self, shifts: Array) -> tuple[float, Array]:
        points, dim = self.points.copy(), self.points.shape[1]
        points[self.free] += shifts.reshape(-1, dim) * self.sizes
        jacobians = _jacobians(points, self.cells)
        cofactors = _cofactors(jacobians)
        determinant = np.einsum("nd,nd->n", jacobians[:, 0], cofactors[:, 0])
        root = np.hypot(determinant, self.softening)
        squares = np.einsum("nij,nij->n", jacobians, jacobians)
        distortion = (
            squares / dim / np.maximum((determinant + root) / 2, 1e-6 * self.softening) ** (2 / dim)
        )
        # The logarithm keeps a badly inverted cell from hiding all others.
        excess = np.log(distortion / self.allowed).clip(0)
        by_jacobian = jacobians / squares[:, None, None] - cofactors / (dim * root[:, None, None])
        by_corner = _REGULAR[dim].T @ (4 * excess[:, None, None] * by_jacobian)
        gradient = np.column_stack(
            [np.bincount(self.cells.ravel(), part) for part in by_corner.reshape(-1, dim).T]
        )
        value = excess @ excess + self.weight * shifts @ shifts
        return value, (gradient[self.free] * self.sizes).ravel() + 2 * self.weight * shifts


def _jacobians(points: Array, cells: Array) -> Array:
    """Of the maps from a regular simplex, transposed."""
    return _REGULAR[points.shape[1]] @ points[cells]


def _cofactors(matrices: Array) -> Array:
    if matrices.shape[1] == 2:
        return matrices[:, ::-1, ::-1] * ((1, -1), (-1, 1))
    return np.cross(matrices[:, (1, 2, 0)], matrices[:, (2, 0, 1)])
