"""Registration of real scans, clean and spoiled, and how often its verdict is right.

FOLDER has liver/, contrasts/, nirep/half/, mindboggle/, mouse/ and histology/.
Every run is the command line's, and SimpleITK scores the warp that it writes. A run has failed if
its mean error exceeds 3 mm, its Dice is below 0.55, or it folds.
"""

import argparse
import json
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from helpers import judging
from helpers.measuring import FEMOPT, measure, show
from helpers.spoiling import SPOILS, Known, rotated_and_warped, spoiled

from femopt import Image, read_image, write_image

_MOST_ERROR, _LEAST_DICE = 3.0, 0.55


@dataclass(frozen=True)
class Case:
    name: str
    fixed: Path | Image
    moving: Path | Image
    score: Callable[[Path], dict[str, float]]
    flags: str = ""


def known(name: str, pair: Known, flags: str = "") -> Case:
    return Case(name, pair.fixed, pair.moving, partial(judging.map_error, pair=pair), flags)


def head(data: Path, contrast: str, seed: int, voxel: float, degrees: float = 9) -> Known:
    scans = (read_image(data / f"contrasts/07/{name}.nii.gz") for name in ("t1", contrast))
    return rotated_and_warped(*scans, seed, voxel, degrees)


def liver(data: Path) -> Iterator[Case]:
    for moving in sorted(data.glob("liver/*/inhale*.mha")):
        fixed = moving.with_name("exhale.mha")
        lists = {"fixed": fixed.with_suffix(".csv"), "moving": moving.with_suffix(".csv")}
        score = partial(judging.landmark_errors, **lists)
        yield Case(f"{moving.parent.name} {moving.stem}", fixed, moving, score, "--no-affine")


def contrasts(data: Path) -> Iterator[Case]:
    for contrast in ("t2", "flair"):
        for seed in (1, 2):
            yield known(f"{contrast} {seed}", head(data, contrast, seed, 2.0))


def labeled(folder: Path, pairs: list[tuple[str, str]], labels: range) -> Iterator[Case]:
    for pair in pairs:
        images, maps = ([folder / f"{n}{end}.nii.gz" for n in pair] for end in ("", "_seg"))
        score = partial(judging.dice, fixed=maps[0], moving=maps[1], labels=labels)
        yield Case(" ".join(pair), *images, score)


def nirep(data: Path) -> Iterator[Case]:
    return labeled(data / "nirep/half", [("na01", f"na0{n}") for n in (2, 3, 4)], range(1, 33))


def mindboggle(data: Path) -> Iterator[Case]:
    pairs = [("01", "02"), ("03", "04"), ("05", "06")]
    return labeled(data / "mindboggle", pairs, range(1001, 3000))


def mouse(data: Path) -> Iterator[Case]:
    pairs = [("1", "2"), ("2", "1"), ("3", "4"), ("4", "3"), ("1", "3"), ("4", "2")]
    return labeled(data / "mouse", pairs, range(1, 1000))


def histology(data: Path) -> Iterator[Case]:
    for tissue, stain in (("kidney", "cytokeratin"), ("lesion", "prospc")):
        pair = [data / f"histology/{tissue}_{name}.jpg" for name in ("he", stain)]
        score = partial(judging.pixel_errors, fixed=pair[0], moving=pair[1])
        yield Case(tissue, *pair, score)


def ordinary(data: Path) -> Iterator[Case]:
    """What default options have to withstand."""
    for contrast, side in (("t1", "moving"), ("t2", "fixed")):
        pair = head(data, contrast, 3, 2.5)
        yield known(f"{contrast} clean", pair)
        for how in SPOILS:
            yield known(f"{contrast} {how} {side}", spoiled(pair, how, side))


def misused(data: Path) -> Iterator[Case]:
    """Runs that are meant to fail."""
    t1, t2, flair = (head(data, contrast, 4, 2.5) for contrast in ("t1", "t2", "flair"))
    for name, pair in (("t2", t2), ("flair", flair)):
        for distance in ("lcc", "ncc", "l2"):
            yield known(f"{name} {distance}", pair, f"--distance {distance}")
    for how in ("biased", "scalp"):
        yield known(f"{how} l2", spoiled(t1, how, "fixed"), "--distance l2")
    for side in ("fixed", "moving"):
        yield known(f"scalp {side}, no affine", spoiled(t1, "scalp", side), "--no-affine")
    for degrees, flags in ((20, " --no-search"), (35, ""), (60, "")):
        yield known(f"turned {degrees}", head(data, "t1", 5, 2.5, degrees), f"--no-affine{flags}")
    for case in liver(data):
        if case.name.startswith("18"):
            yield replace(case, name=f"{case.name} no search", flags="--no-affine --no-search")
            yield replace(case, name=f"{case.name} affine only", flags="--affine-only")
    abdomen = read_image(data / "liver/18/exhale.mha")
    shuffled = np.random.default_rng(0).permuted(t1.moving.array, axis=2)
    for name, other in {
        "brain and liver": abdomen,
        "brain and noise": t1.moving.with_array(shuffled),
        "brain and its scrambled quarters": t1.moving.with_array(
            np.roll(t1.moving.array, 35, (0, 1))
        ),
    }.items():
        yield known(name, replace(t1, moving=other))
    first, *_, last = liver(data)
    yield replace(first, name="two people's livers", moving=last.moving)


SETS = {
    s.__name__: s
    for s in (liver, contrasts, nirep, mindboggle, mouse, histology, ordinary, misused)
}


def run(case: Case, flags: str, scratch: Path) -> tuple[dict[str, float], dict]:
    paths = []
    for name, image in (("fixed.nii", case.fixed), ("moving.nii", case.moving)):
        paths.append(scratch / name if isinstance(image, Image) else image)
        if isinstance(image, Image):
            write_image(image, paths[-1])
    words = f"--ranks 2 {case.flags} {flags}".split()
    seconds = measure(*FEMOPT, "register", *paths, *words, "-o", scratch)["seconds"]
    figures = case.score(scratch) | {"folds": judging.folds(scratch), "seconds": seconds}
    return figures, json.loads((scratch / "summary.json").read_text())


def failed(figures: dict[str, float]) -> bool:
    errors = (figures.get(name, 0) for name in ("error", "liver", "outside"))
    return max(errors) > _MOST_ERROR or figures.get("dice", 1) < _LEAST_DICE or figures["folds"] > 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--flags", default="", help='for every run, as in --flags="--no-affine"')
    given, tally = parser.parse_args(), Counter[tuple[bool, str]]()
    for case in (case for name in given.sets for case in SETS[name](given.folder)):
        with tempfile.TemporaryDirectory() as scratch:
            figures, summary = run(case, given.flags, Path(scratch))
        tally[failed(figures), summary["verdict"]] += 1
        show(f"{case.name} ({summary['verdict']})", figures)
        for doubt in summary["doubts"]:
            print("   ", doubt)
    for outcome, name in ((True, "Failures"), (False, "Successes")):
        doubted = tally[outcome, "doubtful"]
        print(f"{name} called doubtful: {doubted} of {doubted + tally[outcome, 'good']}")


if __name__ == "__main__":
    main()
