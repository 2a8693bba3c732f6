"""Tumor growth by explicit finite volumes on the voxels: the baseline for speed and accuracy.

It shares no numerics with femopt. Faces carry the harmonic mean of k, and none leaves the brain.
"""

import argparse
import json
import math
import time
from collections.abc import Callable

import numpy as np

from femopt.imaging.image import bounding_box
from femopt.imaging.tissue import Tissue, read_tissue
from femopt.runtime.arrays import Array
from femopt.tumor.options import Simulation, TumorModel


def diffusion_on_voxels(k: Array, spacing: Array) -> Callable[[Array, Array], Array]:
    """A function that adds ∇·(k ∇m) to a rate of change."""
    faces = []
    for axis, width in enumerate(spacing.tolist()):
        low, high = ((slice(None),) * axis + (part,) for part in (slice(-1), slice(1, None)))
        mean = 2 * k[low] * k[high] / np.maximum(k[low] + k[high], 1e-30)
        faces.append((low, high, mean / width**2))

    def add(density: Array, change: Array) -> Array:
        for low, high, conductance in faces:
            flux = conductance * (density[high] - density[low])
            change[low] += flux
            change[high] -= flux
        return change

    return add


def grow(
    tissue: Tissue, simulation: Simulation, model: TumorModel, box: tuple[slice, ...], steps: int
) -> Array:
    brain, grid = tissue.brain[box], tissue.grid.window(box)
    mix = tissue.white.array[box].astype(float) + model.gray_ratio * tissue.gray.array[box]
    k = np.where(brain, model.diffusion * mix, 0.0)
    squared = ((grid.points() - simulation.seed) ** 2).sum(axis=-1)
    density = brain * np.exp(-squared / (2 * simulation.seed_width**2))
    step = simulation.days / steps
    diffuse = diffusion_on_voxels(step * k, grid.spacing)
    for _ in range(steps):
        density += diffuse(density, step * model.growth * density * (1 - density))
    return density


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=float, nargs=3, default=(-28, -14, 30))
    for name, default in (
        ("seed-width", 4),
        ("diffusion", 0.25),
        ("gray-ratio", 0.1),
        ("growth", 0.025),
        ("days", 300),
    ):
        parser.add_argument(f"--{name}", type=float, default=default)
    parser.add_argument("--steps", type=int, default=700)
    parser.add_argument(
        "--radius", type=float, default=math.inf, help="crop to this many mm around the seed"
    )
    given = parser.parse_args()
    tissue = read_tissue()
    near = np.abs(tissue.grid.points() - given.seed).max(axis=-1) <= given.radius
    box = bounding_box(tissue.brain & near)
    simulation = Simulation(given.seed, days=given.days, seed_width=given.seed_width)
    model = TumorModel(diffusion=given.diffusion, gray_ratio=given.gray_ratio, growth=given.growth)
    started = time.perf_counter()
    density = grow(tissue, simulation, model, box, given.steps)
    seconds, ml = time.perf_counter() - started, tissue.grid.voxel_volume / 1000
    print(
        json.dumps(
            {
                "total": density.sum() * ml,
                "volume_above_0.2": (density > 0.2).sum() * ml,
                "seconds": seconds,
            }
        )
    )


if __name__ == "__main__":
    main()
