"""The anatomy of a tumor problem, and the one place that chooses its discretization."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import import_module
from typing import Any, Protocol

import numpy as np
from scipy.fft import next_fast_len

from femopt.core.stepping.evolution import require_few_steps
from femopt.imaging.image import Grid, Image, bounding_box
from femopt.imaging.interpolation.resampling import resample, sample
from femopt.imaging.tensors import anisotropic_part, read_tensors
from femopt.imaging.tissue import BRAIN_LEVEL, Tissue, read_brain, read_tissue
from femopt.io.images import ImageSource
from femopt.meshing.files import MeshSource, read_mesh
from femopt.meshing.mesh import Mesh, describe
from femopt.meshing.mesher import mesh_tissue
from femopt.meshing.options import MeshOptions
from femopt.meshing.series import Series
from femopt.results.run import Run
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.memory import require_memory
from femopt.runtime.options import refuse_lacking
from femopt.runtime.progress import Stopwatch, begin, log, warn
from femopt.stack.probe import require_backend
from femopt.tumor.options import TumorModel
from femopt.tumor.preprocessing.anatomy import hollowed
from femopt.tumor.preprocessing.regions import tissue_of
from femopt.tumor.preprocessing.resolution import Demand, cell_size, time_step

_GRID_MARGIN = 20.0


State = Any
"""A density, or a larger model's fields. Only the model that made it looks inside."""


class Sampler(Protocol):
    """A state's density at some voxels of a grid, of which this rank has `voxels`."""

    grid: Grid
    voxels: Array

    def evaluate(self, nodal: State) -> Array: ...

    def image(self, nodal: State) -> Image: ...


class Discretization(Protocol):
    """The growth model as either backend offers it. Densities are values at `points`."""

    points: Array
    volumes: Array

    def simulate(self, initial: State, rates: Any, days: Sequence[float]) -> list[State]: ...

    def restarted(self, state: State, density: Callable[[Array], Array]) -> State:
        """The state with another density, given as a function of where a scan would see it."""

    def mass(self, state: State, /) -> float: ...

    def sampler(self, region: Image) -> Sampler: ...

    def forward(self, days: Sequence[float], tolerance: float = 0.0) -> Any:
        """The forward model, from the initial density and the rates to each day's state."""

    def series(self, days: Sequence[float], states: Sequence[State], /) -> Series | None: ...


@dataclass(frozen=True, eq=False)
class Brain:
    """Tissue maps and, if the user brought them, a mesh and the fibers' anisotropic tensors."""

    tissue: Tissue
    mesh: Mesh | None = None
    fibers: Image | None = None
    figures: dict[str, Any] = field(default_factory=dict)
    cavity: Image | None = None
    is_from_mesh: bool = False

    @staticmethod
    def read(
        wm: ImageSource | None,
        gm: ImageSource | None,
        mesh: MeshSource | None,
        dti: ImageSource | None,
        model: TumorModel,
        needs_atlas: bool = False,
    ) -> Brain:
        """Without maps, a mesh's regions give the tissue, unless the atlas's T1 is needed too."""
        maps = read_brain(wm) if gm is None and wm is not None else read_tissue(wm, gm)
        tissue, fibers, figures = maps, None, {}
        mesh = None if mesh is None else read_mesh(mesh)
        if mesh is not None and wm is None and not (needs_atlas or model.has_mass_effect):
            tissue = tissue_of(mesh, tissue)
        if dti is not None:
            tensors, figures["repaired_tensors"] = read_tensors(
                dti, model.dti_order, model.dti_frame
            )
            fibers = anisotropic_part(tensors)
            if tissue.grid.dim != 3:
                raise InputError(f"{fibers.name}: `--dti` needs 3D tissue maps")
        else:
            model.warn_of_unused("anisotropy dti_order dti_frame", "without `--dti`")
        if mesh is not None and not model.has_mass_effect:
            model.warn_of_unused("size", "with `--mesh`")
        return Brain(tissue, mesh, fibers, figures, is_from_mesh=tissue is not maps)

    def check_mesh(self, run: Run) -> None:
        """A given mesh must lie in the tissue."""
        if self.mesh is None:
            return
        given, tissue, name = self.mesh, self.tissue, run.inputs["mesh"]
        if given.dim != tissue.grid.dim:
            raise InputError(
                f"{name}: the mesh is {given.dim}D but the tissue maps are {tissue.grid.dim}D"
            )
        inside = sample(tissue.probability, given.centroids()) >= BRAIN_LEVEL
        fraction = np.average(inside, weights=given.volumes())
        if fraction == 0:
            raise InputError(
                f"{name}: the mesh lies outside the tissue maps; give its own `--wm` and `--gm`"
            )
        if fraction < 0.9:
            warn(
                f"only {fraction:.0%} of {name} lies in white or gray matter; "
                "are both in one space?"
            )

    def without(self, cavity: Image) -> Brain:
        mesh = self.mesh
        if mesh is not None:
            mesh = mesh.select(~sample(cavity, mesh.centroids(), order=0))
        return replace(self, tissue=hollowed(self.tissue, cavity), mesh=mesh, cavity=cavity)

    def rates(self, model: TumorModel) -> Array:
        """One for each of the diffusers, then ρ."""
        fractions = [1, model.gray_ratio, *([model.anisotropy] if self.fibers else [])]
        return np.append(model.diffusion * np.array(fractions), model.growth)

    @cached_property
    def diffusers(self) -> list[Image]:
        """The diffusion is a weighted sum of these: π_W, π_G and π_W times the fibers."""
        white, gray = self.tissue.white, self.tissue.gray
        if self.fibers is None:
            return [white, gray]
        weighted = self.fibers.array * resample(white, self.fibers.grid).array[..., None, None]
        if not weighted.any():
            raise InputError(f"{self.fibers.name}: has no anisotropic tensor in the white matter")
        return [white, gray, self.fibers.with_array(weighted)]

    def voxels(self, grid: Grid) -> Image:
        """The voxels of a grid that may carry a density. A user's mesh decides for itself."""
        if self.mesh is not None:
            inside = np.ones(grid.shape, bool)
        else:
            inside = resample(self.tissue.probability, grid).array >= BRAIN_LEVEL
        if self.cavity is not None:
            inside &= ~resample(self.cavity, grid, order=0).array
        return Image(inside, grid)

    def contains(self, point: Array) -> bool:
        if self.mesh is None:
            return bool(sample(self.tissue.probability, point[None])[0] >= BRAIN_LEVEL)
        corners = self.mesh.points[self.mesh.cells] - point
        near = corners[((corners.min(axis=1) <= 0) & (corners.max(axis=1) >= 0)).all(axis=1)]
        weights = np.linalg.solve((near[:, 1:] - near[:, :1]).swapaxes(1, 2), -near[:, 0, :, None])[
            ..., 0
        ]
        return bool(((weights.min(axis=1) >= -1e-9) & (weights.sum(axis=1) <= 1 + 1e-9)).any())

    def discretize(
        self, model: TumorModel, demand: Demand, clock: Stopwatch | None = None
    ) -> tuple[Discretization, dict[str, Any]]:
        """The model, and the figures of its resolution."""
        require_few_steps(demand.days, time_step(model, cell_size(model, demand), demand))
        require_backend(model.backend)
        build = self._on_grid if model.backend == "spectral" else self._on_mesh
        return build(model, demand, clock or Stopwatch())

    def _on_mesh(
        self, model: TumorModel, demand: Demand, clock: Stopwatch
    ) -> tuple[Discretization, dict[str, Any]]:
        size, mesh, diffusers = cell_size(model, demand), self.mesh, self.diffusers
        with clock.stage("meshing"):
            if mesh is None:
                options = MeshOptions(
                    size=max(demand.coarsest, size), fine_size=size, smallest_part=0
                )
                mesh = mesh_tissue(self.tissue, options, demand.region)
            else:
                edges = mesh.points[mesh.cells[:, 0]] - mesh.points[mesh.cells[:, 1]]
                size = float(np.percentile(np.linalg.norm(edges, axis=1), 25))
        statistics = mesh.statistics()
        log.info(f"Mesh: {describe(statistics)}")
        step = time_step(model, size / model.degree, demand)
        nodes = len(mesh.points) * (1 if model.degree == 1 else 2**mesh.dim)
        # A node keeps about ten numbers for each time step of an inversion.
        history = 80 * demand.derivatives * demand.days / step
        history *= 5 if model.model == "necrosis" else 1
        require_memory(
            "this mesh",
            "raise `--size` or `--time-step`",
            each_rank=((110 if demand.derivatives else 25) + 70 * model.has_mass_effect)
            * self.tissue.white.array.size,
            divided=700 * len(mesh.cells) + nodes * (3000 * model.degree + history),
        )
        with clock.stage("assembly"):
            begin("Assembling the equations")
            import_module("femopt.fem")
            from femopt.tumor.model.growth import BrainGrowth

            reach = size if self.mesh is None else 0.0
            growth = BrainGrowth(
                mesh, diffusers, step, model.degree, reach, demand.tolerance, not demand.derivatives
            )
        return growth, {"size": size, "time_step": step, **statistics}

    def _on_grid(
        self, model: TumorModel, demand: Demand, clock: Stopwatch
    ) -> tuple[Discretization, dict[str, Any]]:
        """A periodic grid around the region, through the centers of the tissue's voxels."""
        refuse_lacking(model.backend, {"`--mesh`": self.mesh is not None})
        from femopt.tumor.model.spectral import SpectralGrowth

        size = model.size or max(round(cell_size(model, demand) / 0.75) / 2, 0.5)
        grid, brain = self.tissue.grid, self.voxels(self.tissue.grid)
        near, whole = (
            mask.grid.window(bounding_box(mask.array)).corners() for mask in (demand.region, brain)
        )
        lower = np.maximum(near.min(axis=0) - _GRID_MARGIN, whole.min(axis=0) - 2 * size)
        upper = np.minimum(near.max(axis=0) + _GRID_MARGIN, whole.max(axis=0) + 2 * size)
        origin = grid.affine[:-1, -1]
        affine = np.diag([size] * grid.dim + [1.0])
        affine[:-1, -1] = origin + np.floor((lower - origin) / size) * size
        shape = tuple(next_fast_len(int(n) + 2, real=True) for n in (upper - lower) / size)
        step = time_step(model, size / 0.7, demand)
        needed = np.prod(shape, dtype=float) * (300 + 120 * demand.derivatives * demand.days / step)
        require_memory(f"a grid of {shape}", "raise `--size` or `--time-step`", divided=needed)
        log.info(f"Grid: {'x'.join(map(str, shape))} points, {size:g} mm apart")
        with clock.stage("assembly"):
            begin("Assembling the equations")
            growth = SpectralGrowth(Grid(shape, affine), brain, self.diffusers, step)
        return growth, {"size": size, "time_step": step, "grid": shape}
