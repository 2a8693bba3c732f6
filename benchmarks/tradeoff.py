"""Dice against time for femopt and its peers, each at several settings, on one pair of NIREP.

FOLDER is that of robustness.py. The peers' settings scale their numbers of iterations.
"""

import argparse
import sys
from pathlib import Path

from helpers.measuring import show
from matplotlib.figure import Figure
from robustness import nirep
from speed import run

OURS = "fast", "femopt", "finer", "finest"
PEERS = {
    "dipy": "DIPY",
    "greedy": "greedy",
    "fireants": "FireANTs",
    "elastix": "elastix",
    "demons": "demons",
    "ants": "ANTs",
    "convexadam": "ConvexAdam",
}
EFFORTS = 0.05, 0.25, 1.0


def plot(curves: dict[str, list[dict[str, float]]], path: Path) -> None:
    figure = Figure((7.5, 4.2), layout="constrained")
    panel = figure.subplots()
    for name, rows in curves.items():
        seconds, dice = ([row[key] for row in rows] for key in ("seconds", "dice"))
        panel.semilogx(seconds, dice, "o-", label=name, linewidth=3 if name == "femopt" else 1.2)
    panel.set(xlabel="seconds on 2 cores", ylabel="Dice")
    panel.xaxis.set_major_formatter("{x:g}")
    panel.grid(which="both", alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", metavar="FOLDER", type=Path)
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=[*PEERS])
    parser.add_argument("--python", default=sys.executable, help="one that has the peers")
    parser.add_argument("--plot", type=Path, default=Path("tradeoff.png"))
    given = parser.parse_args()
    # The defaults were chosen on the first pair.
    case = [*nirep(given.folder)][1]
    settings = [("femopt", tool, 1.0) for tool in OURS]
    settings += [(PEERS[tool], tool, effort) for tool in given.peers for effort in EFFORTS]
    curves: dict[str, list[dict[str, float]]] = {}
    for name, tool, effort in settings:
        curves.setdefault(name, []).append(run(tool, case, given.python, effort))
        show(f"{tool} {effort:g}", curves[name][-1])
        plot(curves, given.plot)


if __name__ == "__main__":
    main()
