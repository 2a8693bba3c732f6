"""What the tumor demos share: their arguments, and a synthetic patient in the atlas."""

import argparse
from typing import Any

import numpy as np

import femopt
from femopt.imaging.tissue import read_tissue
from femopt.studies.synthetic import grow

FOCI = np.array([[-27.0, -30.0, 30.0], [-24.0, 5.0, 30.0]])


def parser(description: str | None) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(description=description)
    made.add_argument("--wm", help="white matter probabilities (default: the atlas)")
    made.add_argument("--gm", help="gray matter probabilities")
    made.add_argument("--quick", action="store_true", help="use one slice of the atlas")
    made.add_argument("-o", "--output", required=True)
    return made


def tissue(given: argparse.Namespace) -> dict[str, Any]:
    if not given.quick:
        return {"wm": given.wm, "gm": given.gm}
    plane = read_tissue().axial_slice(30)
    return {"wm": plane.white, "gm": plane.gray}


def true_densities(given: argparse.Namespace, *days: float) -> list[femopt.Image]:
    """Two foci in the atlas, grown on a finer mesh than the inversions use."""
    maps = read_tissue(**tissue(given))
    model = femopt.TumorModel(diffusion=0.12, size=1.0 if given.quick else 2.0)
    return grow(maps, model, FOCI[:, : maps.grid.dim], days)


def segmented(density: femopt.Image) -> femopt.Image:
    """Core 1, edema 2."""
    return density.with_array(np.select([density.array > 0.6, density.array > 0.2], [1, 2]))
