"""This checkout in turn with another one, on brains, gliomas and hearts, as whole processes.

FOLDER has nirep/half/, mindboggle/, gliomas/ and acdc/. Each set begins with an untimed run of both
checkouts, which compiles their kernels, and they take turns in going first.
"""

import argparse
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import robustness
from helpers.measuring import FEMOPT, measure, show

import femopt
from femopt.imaging.masks import dice

# A name, the command's words, and the Dice of its output folder.
Case = tuple[str, tuple[object, ...], Callable[[Path], float]]


def brains(name: str, data: Path) -> Iterator[Case]:
    def score(case: robustness.Case, output: Path) -> float:
        return case.score(output)["dice"]

    for case in robustness.SETS[name](data):
        yield case.name, ("register", case.fixed, case.moving), partial(score, case)


def gliomas(data: Path) -> Iterator[Case]:
    def score(output: Path) -> float:
        return femopt.load(output).summary["quality"]["dice_whole"]

    for patient in sorted(data.glob("gliomas/*"))[1::2]:
        files = "--segmentation", patient / "seg.nii.gz", "--t1", patient / "t1.nii.gz"
        flags = "--core", "1,4", "--edema", 2
        yield patient.name, ("tumor", "invert", *files, *flags), score


def hearts(data: Path) -> Iterator[Case]:
    def score(patient: Path, output: Path) -> float:
        truth = femopt.read_image(patient / "seg_es.nii.gz").array
        tracked = femopt.load(output).images["labels"].array[..., 1]
        return float(np.mean([dice(tracked == n, truth == n) for n in (1, 2, 3)]))

    for patient in sorted(data.glob("acdc/*"))[1::2]:
        files = patient / "cine.nii.gz", "--segmentation", patient / "seg_ed.nii.gz"
        flags = "--frame", 0, "--right-ventricle", 1, "--myocardium", 2, "--cavity", 3
        yield patient.name, ("cardiac", *files, *flags), partial(score, patient)


SETS: dict[str, Callable[[Path], Iterator[Case]]] = {
    "nirep": partial(brains, "nirep"),
    "mindboggle": partial(brains, "mindboggle"),
    "gliomas": gliomas,
    "hearts": hearts,
}


def run(case: Case, name: str, checkout: Path) -> dict[str, float]:
    _, words, score = case
    with tempfile.TemporaryDirectory() as scratch:
        output = Path(scratch, "output")
        # A safe path keeps the working folder from coming first. No run finds its meshes cached.
        variables = {"PYTHONPATH": str(checkout), "PYTHONSAFEPATH": "1", "FEMOPT_CACHE": scratch}
        seconds = measure(*FEMOPT, *words, "--ranks", 2, "-o", output, environment=variables)
        return {f"{name}_dice": score(output), f"{name}_seconds": seconds["seconds"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", metavar="FOLDER", type=Path)
    parser.add_argument("other", metavar="CHECKOUT", type=Path)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=[*SETS])
    given = parser.parse_args()
    checkouts = [("other", given.other.resolve()), ("this", Path(__file__).resolve().parents[1])]
    for name in given.sets:
        cases, rows = list(SETS[name](given.folder)), []
        for case in (cases[0], *cases):
            checkouts.reverse()
            rows.append(dict(sorted((run(case, *checkouts[0]) | run(case, *checkouts[1])).items())))
            show(f"{name} {case[0]}" if rows[1:] else f"{name}, compiling", rows[-1])
        means = {key: float(np.mean([row[key] for row in rows[1:]])) for key in rows[0]}
        show(f"mean of {name}", means | {"ratio": means["this_seconds"] / means["other_seconds"]})


if __name__ == "__main__":
    main()
