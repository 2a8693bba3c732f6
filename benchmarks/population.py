"""Label fusion, leaving one out, and a template beside ANTsPy's, on 2 ranks.

FOLDER has mindboggle/ and mouse/. The voting was chosen on Mindboggle 01 and on mice 1 and 2.
SimpleITK carries the labels to the templates, and scores them.
"""

import argparse
import itertools
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import SimpleITK as itk
from helpers import judging
from helpers.measuring import FEMOPT, measure, show

LABELS = {"mindboggle": range(1001, 3000), "mouse": range(1, 1000)}
_VOXEL = 2.0


def subjects(folder: Path) -> dict[str, tuple[Path, Path]]:
    names = sorted(path.name.removesuffix("_seg.nii.gz") for path in folder.glob("*_seg.nii.gz"))
    return {name: (folder / f"{name}.nii.gz", folder / f"{name}_seg.nii.gz") for name in names}


def fusion(folder: Path, targets: list[str] | None, scratch: Path) -> None:
    group, rows = subjects(folder), []
    for name in filter(lambda name: not targets or name in targets, group):
        atlases = [word for other in group if other != name for word in ("--atlas", *group[other])]
        words = "fuse", group[name][0], *atlases, "--ranks", 2, "-o", scratch / name
        figures, truth = measure(*FEMOPT, *words), itk.ReadImage(group[name][1], itk.sitkInt32)
        for kind in ("labels", "majority"):
            found = itk.ReadImage(scratch / name / f"{kind}.nii.gz", itk.sitkInt32)
            figures[kind] = judging.mean_dice(truth, found, LABELS[folder.name])
        rows.append(figures)
        show(f"{folder.name} {name}", figures)
    show(f"{folder.name}, mean", {key: np.mean([row[key] for row in rows]) for key in rows[0]})


def template(folder: Path, python: str, scratch: Path) -> None:
    """Both tools get the same images, and the labels are compared at the templates' voxels."""
    group = subjects(folder)
    images = [scratch / f"{name}.nii.gz" for name in group]
    for (source, _), path in zip(group.values(), images, strict=True):
        image = itk.ReadImage(source, itk.sitkFloat32)
        itk.WriteImage(itk.BinShrink(image, [round(_VOXEL / s) for s in image.GetSpacing()]), path)
    for tool in ("femopt", "ants"):
        out = scratch / tool
        if tool == "femopt":
            figures = measure(*FEMOPT, "template", *images, "--ranks", 2, "-o", out)
        else:
            out.mkdir()
            figures = measure(python, Path(__file__).with_name("ants_template.py"), out, *images)
            figures |= json.loads((out / "peer.json").read_text())
        warps = [
            itk.ReadImage(out / f"warp_{n + 1}.nii.gz", itk.sitkVectorFloat64)
            for n in range(len(images))
        ]
        mean = itk.GetArrayFromImage(itk.ReadImage(out / "template.nii.gz"))
        shifts = np.mean([itk.GetArrayFromImage(warp) for warp in warps], axis=0)
        lengths = np.linalg.norm(shifts, axis=-1)[mean > 0.1 * mean.max()]
        maps = [
            judging.carried(seg, warp) for (_, seg), warp in zip(group.values(), warps, strict=True)
        ]
        pairs = itertools.combinations(maps, 2)
        dice = np.mean([judging.mean_dice(*pair, LABELS[folder.name]) for pair in pairs])
        show(f"template {tool}", {"dice": dice, "mean_voxels": lengths.mean() / _VOXEL} | figures)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("work", choices=("fusion", "template"))
    parser.add_argument("--sets", nargs="+", choices=LABELS, default=[*LABELS], help="for fusion")
    parser.add_argument("--targets", nargs="+", help="the subjects to label (default: all)")
    parser.add_argument("--python", default=sys.executable, help="one that has ANTsPy")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if given.work == "template":
            template(given.folder / "mindboggle", given.python, Path(scratch))
        for name in given.sets if given.work == "fusion" else ():
            fusion(given.folder / name, given.targets, Path(scratch))


if __name__ == "__main__":
    main()
