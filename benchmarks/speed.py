"""femopt's default registration in turn with its peers and variants, pair by pair.

FOLDER is that of robustness.py. femopt is timed as a whole process, and a peer by
its import and registration call alone. Each set ends with the median of each tool's time over
femopt's.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
from helpers import judging
from helpers.measuring import FEMOPT, measure, measure_peer, show
from peers import TOOLS
from robustness import SETS, Case

OURS = {
    "femopt": "--ranks 2",
    "1-rank": "",
    "fast": "--ranks 2 --quality fast",
    "finer": "--ranks 2 --size 3.4",
    "finest": "--ranks 2 --size 2.8",
    "affine": "--ranks 2 --affine-only",
    "spectral": "--ranks 2 --backend spectral",
}
RIVALS = {
    "nirep": ["finer", "spectral", "dipy"],
    "mindboggle": ["1-rank", "greedy"],
    "liver": ["convexadam"],
    "mouse": ["greedy"],
    "histology": ["affine"],
}


def run(tool: str, case: Case, python: str, effort: float = 1) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as scratch:
        folder, images = Path(scratch), (case.fixed, case.moving)
        if tool in TOOLS:
            figures = measure_peer(tool, *images, folder, python, effort)
        else:
            flags = f"{OURS[tool]} {case.flags}".split()
            figures = measure(*FEMOPT, "register", *images, *flags, "-o", folder)
        return case.score(folder) | {"folds": judging.folds(folder)} | figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", metavar="FOLDER", type=Path)
    parser.add_argument("--sets", nargs="+", choices=RIVALS, default=[*RIVALS])
    parser.add_argument("--rivals", nargs="*", choices=[*OURS, *TOOLS], help="for each set")
    parser.add_argument("--python", default=sys.executable, help="one that has the peers")
    given = parser.parse_args()
    for name in given.sets:
        rivals, times = RIVALS[name] if given.rivals is None else given.rivals, []
        for case in SETS[name](given.folder):
            for tool in ("femopt", *rivals):
                figures = run(tool, case, given.python)
                show(f"{case.name} {tool}", figures)
                times.append(figures["seconds"])
        table = np.reshape(times, (-1, 1 + len(rivals)))
        ratios = np.median(table[:, 1:] / table[:, :1], axis=0)
        show(f"{name}: time over femopt's", dict(zip(rivals, ratios, strict=True)))


if __name__ == "__main__":
    main()
