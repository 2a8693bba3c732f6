"""The multilevel schedule: a sequence of ever finer problems, and their derivatives."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from femopt.imaging.box import Box
from femopt.optimize.options import SolverOptions
from femopt.registration.model.misfit import USUAL_BETA
from femopt.registration.options import RegistrationOptions
from femopt.registration.preprocessing.pair import Pair
from femopt.runtime import parallel
from femopt.runtime.errors import InputError
from femopt.runtime.progress import warn

_NODE_BYTES = {"fem": 5000, "supg": 5000, "dg": 20_000, "spectral": 650}
_MOST_CELLS = 500_000
_COARSEST_CELLS, _COARSEST_CELLS_IF_LARGE = 12, 8
_BETA_FACTOR = 10
# Against false matches on the way to a distant map: more blur, and for each coarser level more β.
_CAUTION = 1.5
_NEARLY_CUBIC, _MOST_FOR_THICK_SLICES = 1.05, 1.5
TOLERANCE = 0.05
_STALL, _TRACED_STALL, _LEAST_STALL = 0.03, 0.06, 0.005
# What cannot be matched is a larger part of the Cauchy loss than of the plain one.
_OF_ROBUST_STALL = 0.8


@dataclass(frozen=True)
class Stage:
    """One problem: the images' grid, the velocity's grid, the smoothing in mm, and β.

    It is solved when a step gains less than the fraction `stall` of the objective. `window` is the
    radius of a local correlation. If the map `is_traced`, its derivatives are approximate.
    `is_rough` allows them the cheapest solvers: BPX, and incomplete factors alone. A `robust`
    local correlation has the Cauchy loss.
    """

    voxels: Box
    grid: Box
    smoothing: float
    beta: float
    stall: float = _STALL
    window: float = 0.0
    is_traced: bool = False
    is_rough: bool = False
    robust: bool = False
    max_krylov: int = 3

    def memory(self, options: RegistrationOptions, channels: int) -> float:
        """About how many bytes all ranks together need for this stage."""
        per_node = _NODE_BYTES[options.scheme or options.backend] * (1 + options.incompressible)
        per_channel = 50 if options.carried == "map" else 160
        per_voxel = (130 + per_channel * (channels - 1)) * (1 + (options.precision == "double"))
        nodes = options.intervals * math.prod(self.grid.shape)
        return per_node * nodes + per_voxel * math.prod(self.voxels.shape)

    def time_steps(self, options: RegistrationOptions) -> int:
        usual = 1 if self.is_traced else 2 if options.carried == "map" else 4
        return options.time_steps or usual

    def describe(self) -> str:
        images, grid = ("x".join(map(str, box.shape)) for box in (self.voxels, self.grid))
        return f"images {images}, grid {grid}, smoothing {self.smoothing:.2g} mm, β {self.beta:.3g}"


def plan(pair: Pair, options: RegistrationOptions, is_traced: bool = False) -> list[Stage]:
    """From coarse to fine."""
    ladder = _Ladder(pair, options, is_traced)
    stages = [ladder.stage(level) for level in reversed(range(ladder.levels))]
    *coarse, finest = stages
    if finest.voxels.shape[0] < parallel.size():
        shape = finest.voxels.shape
        raise InputError(f"images of {shape} are too small for {parallel.size()} ranks")
    return [*(stage for stage in coarse if _is_useful(stage, pair, options)), finest]


def resolve_derivatives(options: RegistrationOptions, solver: SolverOptions) -> SolverOptions:
    """The solver's options with the choice of derivatives made, and default values left out."""
    obstacles = {
        "where the image is transported": options.carried != "map",
        "with `--scheme dg`": options.scheme == "dg",
        "with `--incompressible`": options.incompressible,
    }
    obstacle = next(filter(obstacles.get, obstacles), "")
    prefers_approximate = options.time_steps in (None, 1) and options.precision == "single"
    solver = solver.without_defaults(tolerance=TOLERANCE)
    # The default stall is that of the derivatives which the other options select.
    is_exact = obstacle or replace(solver, stall=None).asks_for_exact(prefers_approximate)
    solver = solver.without_defaults(stall=_STALL if is_exact else _TRACED_STALL)
    if options.backend == "spectral":
        if solver.derivatives == "exact":
            warn("`--derivatives exact` has no effect with `--backend spectral`")
        obstacle, solver = "", replace(solver, derivatives="approximate")
    return replace(solver, derivatives=solver.choose_derivatives(obstacle, prefers_approximate))


def _is_useful(stage: Stage, pair: Pair, options: RegistrationOptions) -> bool:
    # With fewer than two voxels to a block, a stage would blur what the search found.
    voxels = stage.voxels
    blurs = not options.levels and 2 * voxels.spacing.min() > pair.guess_detail
    # Every rank needs planes for the Fourier transform, or a column of the mesh.
    parts = min(voxels.shape[0], voxels.shape[1] // 2)
    if options.backend == "fem" and options.carried == "map" and not options.incompressible:
        parts = math.prod(stage.grid.shape[:2])
    return parts >= parallel.size() and not blurs


class _Ladder:
    """The settings of the finest stage, level 0, and how they change from level to level."""

    def __init__(self, pair: Pair, options: RegistrationOptions, is_traced: bool) -> None:
        self.pair, self.options, self.is_traced = pair, options, is_traced
        self.may_stray = is_traced and pair.has_moved and pair.channels[0].distance == "lcc"
        self.caution = _CAUTION if self.may_stray and "scale" in options.continuation else 1.0
        # A cell should hold eight voxels, also of thick slices.
        thickness = pair.box.cell_volume ** (1 / pair.box.dim) / pair.voxel
        grows = is_traced and pair.allows_for_thick_slices and options.size is None
        # A sliding surface is as sharp as the cells are fine.
        grows = grows and thickness > _NEARLY_CUBIC and not options.slides
        usual = 2 * pair.voxel * (min(thickness, _MOST_FOR_THICK_SLICES) if grows else 1)
        self.size, self.finest_voxel = _finest_widths(pair, options, usual)
        # Cells wider than usual need a wider window. What they cannot match stays in the
        # objective, so the same gain is a smaller fraction of it. So does what two contrasts never
        # share.
        excess = max(self.size / usual, 1)
        self.window = options.window or pair.window * excess
        self.stall = (_TRACED_STALL if is_traced else _STALL) / excess**pair.box.dim
        if pair.channels[0].distance in ("mi", "mind"):
            self.stall /= 3
        if self.may_stray:
            self.stall *= _OF_ROBUST_STALL
        if options.quality == "fast" and options.size is None:
            self.size *= 2
        self.is_large = self.finest_voxel > pair.voxel
        self.beta = options.beta or _usual_beta(pair, options)
        # A stiff map converges sooner with a V-cycle, and cross-validation must treat all alike.
        self.is_rough = self.beta <= _usual_beta(pair, options) and not pair.held_out

    @property
    def levels(self) -> int:
        coarsest = _COARSEST_CELLS_IF_LARGE if self.is_large else _COARSEST_CELLS
        halvings = math.log2(np.median(self.pair.box.lengths) / self.size / coarsest)
        return self.options.levels or max(1, 1 + math.floor(halvings))

    def stage(self, level: int) -> Stage:
        changes = self.options.continuation
        spacing = self.size * (2**level if "grid" in changes else 1)
        voxels = self._voxels(spacing)
        return Stage(
            voxels,
            grid=self.pair.box.coarsened(spacing),
            smoothing=self._smoothing(level, voxels),
            beta=self.beta * (_BETA_FACTOR if "beta" in changes else self.caution) ** level,
            # Steps on a coarser grid cost an eighth, so they may gain less.
            stall=max(self.stall / 3 if level else self.stall, _LEAST_STALL),
            window=self.window * max(voxels.spacing.min() / self.finest_voxel, 1),
            is_traced=self.is_traced,
            is_rough=self.is_rough,
            robust=self.may_stray,
            max_krylov=5 if level and self.may_stray else 3,
        )

    def _voxels(self, spacing: float) -> Box:
        box = self.pair.box
        if self.options.carried != "map":
            return box.coarsened(spacing)
        if self.options.quality == "fast" or spacing > self.size or self.is_large:
            return box.coarsened(spacing / 2)
        return box

    def _smoothing(self, level: int, voxels: Box) -> float:
        voxel, width = self.pair.voxel, self.options.smoothing
        if width is None:
            width = 0.0 if self.options.carried == "map" else voxel / 2
        if level and "scale" in self.options.continuation:
            width = max(width, voxel / 2) * 2**level * self.caution
        against_aliasing = 0.4 * math.sqrt(max(voxels.spacing.min() ** 2 - voxel**2, 0))
        return max(width, against_aliasing)


def _finest_widths(pair: Pair, options: RegistrationOptions, usual: float) -> tuple[float, float]:
    """Of the last stage's cells and voxels, in mm. Cells are `usual` unless they are too many."""
    if options.size is not None or options.carried != "map":
        return options.size or pair.voxel, pair.voxel
    # The map is smooth, so its mesh can be coarser than the voxels.
    size = max(usual, (math.prod(pair.box.lengths) / _MOST_CELLS) ** (1 / pair.box.dim))
    # For a large image, memory buys more as cells than as voxels of less than half a cell.
    return size, size / 2


def _usual_beta(pair: Pair, options: RegistrationOptions) -> float:
    beta = USUAL_BETA[pair.channels[0].distance] * pair.voxel ** (2 * options.order - 2)
    # The map's coarser mesh regularizes too. Where slip is cheap, the rest can be stiffer.
    return beta * (0.7 if options.carried == "map" else 1) * (3 if options.slides else 1)
