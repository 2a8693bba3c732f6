"""Score `femopt cardiac`, and plain `femopt register` of two frames, on the Sunnybrook series.

The folder holds NAME_cine.nii.gz, NAME_seg_ed.nii.gz and NAME_seg_es.nii.gz.
"""

import argparse
import json
from pathlib import Path

import femopt
from femopt import parallel
from femopt.imaging.masks import dice

# End-diastolic and end-systolic frames.
FRAMES = {"SCD0000101": (18, 7), "SCD0000301": (19, 6), "SCD0000401": (19, 6)}
CAVITY = 2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--method", choices=("cardiac", "register"), default="cardiac")
    given = parser.parse_args()
    for name, (diastole, systole) in FRAMES.items():
        if not (given.folder / f"{name}_cine.nii.gz").exists():
            continue
        cine, start, truth = (
            femopt.read_image(given.folder / f"{name}_{part}.nii.gz")
            for part in ("cine", "seg_ed", "seg_es")
        )
        if given.method == "cardiac":
            result = femopt.track_heart(
                cine, start, femopt.CardiacOptions(diastole, (1,), (CAVITY,))
            )
            tracked = result.images["labels"].array[..., systole]
        else:
            frames = (cine.with_array(cine.array[..., frame]) for frame in (systole, diastole))
            result = femopt.register(*frames, femopt.RegistrationOptions(affine=False))
            tracked = femopt.warp_image(result, start, labels=True).array
        full = (start.array == CAVITY).sum()
        row = {
            "dice": dice(tracked == CAVITY, truth.array == CAVITY),
            "ejection_fraction_of_labels": 1 - (tracked == CAVITY).sum() / full,
            "true_ejection_fraction": 1 - (truth.array == CAVITY).sum() / full,
            "myocardium_of_labels": (tracked == 1).sum() / (start.array == 1).sum(),
            "seconds": result.summary["seconds"]["total"],
        }
        if parallel.is_root():
            print(name, json.dumps(row | result.summary["quality"]), flush=True)


if __name__ == "__main__":
    main()
