"""The studies by name."""

from __future__ import annotations

from dataclasses import dataclass

from femopt.runtime.options import Options, option

STUDIES = {
    "transport": "schemes.transport",
    "leray": "schemes.leray",
    "synthetic": "registrations.synthetic",
    "bowl": "registrations.bowl",
    "brains": "registrations.brains",
    "walls": "walls.walls",
    "tumor-noise": "tumors.noise",
    "origin": "tumors.origin",
    "coverage": "tumors.coverage",
}


@dataclass(frozen=True)
class StudyOptions(Options):
    quick: bool = option(False, help="a small size, to see that the study runs")
    data: str | None = option(
        None, help="for brains: a folder of NAME.nii.gz with NAME_seg.nii.gz", metavar="FOLDER"
    )
