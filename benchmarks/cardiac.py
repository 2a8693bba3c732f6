"""Score `femopt cardiac` on real hearts, as whole processes on 2 ranks.

FOLDER has acdc/, mnms/, cmac/ and cardiac/ (Sunnybrook). The defaults were chosen on every second
ACDC patient, from the first on, and on C8O0P2 of M&Ms. The set `acdc` is the other half.
"""

import argparse
import csv
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from helpers.measuring import FEMOPT, measure, show

import femopt
from femopt.imaging.masks import dice

# End-diastolic and end-systolic frames.
SUNNYBROOK = {"SCD0000101": (18, 7), "SCD0000301": (19, 6), "SCD0000401": (19, 6)}
# For the tagged frames of end-systole and of the end, the cine's.
CMAC_FRAMES = {10: 10, 22: 29}

Rows = Iterator[tuple[str, dict[str, float]]]


def track(
    cine: Path, labels: Path, flags: str, *further: object
) -> tuple[femopt.Result, dict[str, float]]:
    with tempfile.TemporaryDirectory() as scratch:
        words = "cardiac", cine, "--segmentation", labels, "--ranks", 2, *flags.split(), *further
        seconds = measure(*FEMOPT, *words, "-o", scratch)["seconds"]
        result = femopt.load(scratch)
    return result, {
        "inverted": result.summary["quality"]["inverted_cells"],
        "doubtful": result.summary["verdict"] == "doubtful",
        "seconds": seconds,
    }


def ejection(result: femopt.Result, full: np.ndarray, empty: np.ndarray) -> dict[str, float]:
    """In points, against the labels' own."""
    true = 100 * (1 - empty.sum() / full.sum())
    error = 100 * result.summary["quality"]["ejection_fraction"] - true
    return {"true_ef": true, "ef_error": error, "ef_miss": abs(error)}


def patients(folders: list[Path], flags: str, both: bool = False) -> Rows:
    """With `both`, the labels at end-systole are an input too."""
    rows = []
    for folder in folders:
        classes = "--frame 0 --right-ventricle 1 --myocardium 2 --cavity 3"
        further = ["--segmentation", folder / "seg_es.nii.gz", "--frame", 1] * both
        result, figures = track(
            folder / "cine.nii.gz", folder / "seg_ed.nii.gz", f"{classes} {flags}", *further
        )
        start, truth = (femopt.read_image(folder / f"seg_{n}.nii.gz").array for n in ("ed", "es"))
        tracked, names = result.images["labels"].array[..., 1], ("right", "muscle", "cavity")
        overlaps = {name: dice(tracked == n, truth == n) for n, name in enumerate(names, 1)}
        rows.append(overlaps | ejection(result, start == 3, truth == 3) | figures)
        yield folder.name, rows[-1]
    for name, low, high in (("all", -100, 100), ("below 50%", -100, 50), ("above 50%", 50, 100)):
        if group := [row for row in rows if low < row["true_ef"] <= high]:
            means = {key: float(np.mean([row[key] for row in group])) for key in group[0]}
            yield f"mean of {len(group)}, {name}", means


def acdc(data: Path, flags: str) -> Rows:
    return patients(sorted(data.glob("acdc/*"))[1::2], flags)


def acdc_tuning(data: Path, flags: str) -> Rows:
    return patients(sorted(data.glob("acdc/*"))[::2], flags)


def acdc_both(data: Path, flags: str) -> Rows:
    return patients(sorted(data.glob("acdc/*"))[1::2], flags, both=True)


def mnms(data: Path, flags: str) -> Rows:
    return patients(sorted(data.glob("mnms/*")), flags)


def cmac(data: Path, flags: str) -> Rows:
    folder = data / "cmac"
    flags = f"--frame 0 --myocardium 1 --cavity 2 {flags}"
    result, figures = track(folder / "cine.nii.gz", folder / "seg_frame0.nii.gz", flags)
    rows = list(csv.DictReader((folder / "landmarks.csv").read_text().splitlines()))
    rows.sort(key=lambda row: (row["observer"], int(row["landmark"])))

    def marks(tagged: int) -> np.ndarray:
        return np.array(
            [[float(r[a]) for a in "xyz"] for r in rows if int(r["tag_frame"]) == tagged]
        )

    errors = [
        np.linalg.norm(femopt.warp_points(result, marks(0), frame=frame) - marks(tagged), axis=1)
        for tagged, frame in CMAC_FRAMES.items()
    ]
    strains = result.tables["strain"][10]
    medians = {"end_systole": np.median(errors[0]), "pooled": np.median(errors)}
    yield (
        "cmac",
        medians
        | {n: strains[f"{n}_engineering"] for n in ("longitudinal", "circumferential", "radial")}
        | {n: result.summary["quality"][n] for n in ("wall_thickening", "in_plane_radial_strain")}
        | figures,
    )


def sunnybrook(data: Path, flags: str) -> Rows:
    for name, (diastole, systole) in SUNNYBROOK.items():
        cine, start, end = (
            data / f"cardiac/{name}_{n}.nii.gz" for n in ("cine", "seg_ed", "seg_es")
        )
        result, figures = track(
            cine, start, f"--frame {diastole} --myocardium 1 --cavity 2 {flags}"
        )
        full, empty = (femopt.read_image(path).array == 2 for path in (start, end))
        overlap = dice(result.images["labels"].array[..., systole] == 2, empty)
        yield name, {"cavity": overlap} | ejection(result, full, empty) | figures


SETS = {one.__name__: one for one in (acdc, acdc_tuning, acdc_both, mnms, cmac, sunnybrook)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--flags", default="", help='for every run, as in --flags="--law linear"')
    given = parser.parse_args()
    for name in given.sets:
        for row in SETS[name](given.folder, given.flags):
            show(*row)


if __name__ == "__main__":
    main()
