"""Forecasts of rat gliomas, beside an even margin whose area is extrapolated from the same scans.

Each rat is fitted to all but its last two scans, and scored on the last. `--validate` leaves the
last scan out altogether, and scores each earlier one from the two or more before it.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from scipy import ndimage

import femopt
from femopt.imaging.masks import dice
from femopt.runtime import parallel

LEVEL = 0.25


def extrapolated_margin(days, outlines, day, brain):
    """The last outline, widened evenly to the area that a line through the roots of areas gives."""
    line = np.polyfit(days, [np.sqrt(outline.sum()) for outline in outlines], 1)
    distances = np.where(
        brain | outlines[-1], ndimage.distance_transform_edt(~outlines[-1]), np.inf
    )
    margin = np.zeros(brain.shape, bool)
    count = round(np.polyval(line, day) ** 2)
    margin.flat[np.argsort(distances, axis=None, kind="stable")[:count]] = True
    return margin


def cases(count, validate):
    """How many scans are fitted, and which are scored."""
    if not validate:
        return [(count - 2, [count - 1])]
    return [
        (fitted, list(range(fitted, min(fitted + 2, count - 1)))) for fitted in range(2, count - 1)
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with a folder of scans for each rat")
    parser.add_argument("--validate", action="store_true")
    parser.add_argument("--vary", nargs="*", default=())
    given, rows = parser.parse_args(), []
    say = print if parallel.is_root() else lambda *_: None
    say("rat    scans  day  Dice   area   margin's Dice  area  seconds  varying")
    for folder in sorted(path for path in given.data.iterdir() if path.is_dir()):
        files = sorted(folder.glob("day*"))
        days, brain = [float(file.name[3:5]) for file in files], folder / "brain.nii.gz"
        for fitted, scored in cases(len(files), given.validate):
            inversion = femopt.Inversion(
                days=days[:fitted],
                initial="scan",
                forecast=[days[n] for n in scored],
                vary=given.vary,
            )
            started = time.perf_counter()
            fit = femopt.invert_tumor(inversion, density=files[:fitted], wm=brain)
            seconds = time.perf_counter() - started
            outlines = [femopt.read_image(file).array > LEVEL for file in files[: scored[-1] + 1]]
            inside = femopt.read_image(brain).array > 0
            for n in scored:
                forecast = fit.images[f"forecast_day{days[n]:g}"].array > LEVEL
                margin = extrapolated_margin(days[:fitted], outlines[:fitted], days[n], inside)
                scores = [
                    (dice(m, outlines[n]), m.sum() / outlines[n].sum() - 1)
                    for m in (forecast, margin)
                ]
                rows.append(np.ravel(scores))
                figures = "{:.3f}  {:+.0%}   {:.3f}          {:+.0%}".format(*rows[-1])
                varying = fit.summary["parameters"].get("varying", "")
                case = f"{folder.name}  {fitted}      {days[n]:<3g}"
                say(f"{case}  {figures}  {seconds:.0f}  {varying}")
    say(
        "mean              {:.3f}  {:.1%}   {:.3f}          {:.1%}".format(
            *np.abs(rows).mean(axis=0)
        )
    )


if __name__ == "__main__":
    main()
