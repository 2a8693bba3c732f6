"""The commands and their flags."""

from __future__ import annotations

from typing import Any

import femopt
from femopt.cardiac.options import CardiacOptions
from femopt.cli import commands as jobs
from femopt.cli import population
from femopt.cli.flags import (
    Parser,
    add_command,
    add_loudness,
    add_optimizer,
    add_options,
    add_output,
)
from femopt.meshing.domains.selection import PRESETS
from femopt.meshing.options import MeshOptions
from femopt.registration.options import RegistrationOptions
from femopt.studies.options import STUDIES, StudyOptions
from femopt.tumor.options import Forecasting, Inversion, Scoring, Simulation, TumorModel

# Beside the flags that are required.
_MOST_NEEDED = {
    "demo": "--quick -o --ranks",
    "mesh": "--mask --labels --preset --region --boundary --size --max-cells --report",
    "tumor simulate": "--days --diffusion --growth --treatment --wm --gm",
    "tumor invert": "--segmentation --core --edema --t1 --density --days --forecast --ranks",
    "tumor forecast": "--treatment --days",
    "tumor score": "--day -o",
    "register": "--quality --affine-only --fixed-mask --moving-mask --beta --ranks",
    "apply": "--labels --inverse --reference",
    "convert": "--fixed --moving",
    "template": "--voxel-size --rounds --ranks --resume",
    "fuse": "--voting --ranks --resume",
    "motion": "--motion --reference-frame --mask --ranks --resume",
    "morphometry": "--labels",
    "overlap": "-o",
    "cardiac": "--right-ventricle --ranks",
    "batch": "--command -o --ranks",
    "compare": "--quick",
}


def build_parser() -> Parser:
    parser = Parser(prog="femopt", description="PDE-constrained optimization in medical imaging.")
    parser.add_argument("--version", action="version", version=f"femopt {femopt.__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    add_command(commands, "setup", jobs.setup)
    add_command(commands, "doctor", jobs.doctor)

    command = add_command(commands, "demo", jobs.demo)
    command.add_argument(
        "which", nargs="?", choices=("tumor", "register"), help="the demo to run (default: both)"
    )
    command.add_argument("--quick", action="store_true", help="on one slice of the atlas")
    add_output(command, required=False)

    command = add_command(commands, "mesh", jobs.mesh)
    _add_tissue(command)
    command.add_argument("--mask", help="a mask to mesh (default: the tissue of --wm and --gm)")
    command.add_argument("--labels", help="or a label map to mesh")
    command.add_argument(
        "--surfaces",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="or nested closed surfaces; they act as the labels 1, 2, ... of what they enclose",
    )
    command.add_argument(
        "--preset",
        choices=tuple(PRESETS),
        help="gray and white matter, pial surface and ventricles from an aseg or a wmparc",
    )
    for name, dest, value, text in (
        ("region", "regions", "LABELS", "labels that make one region, as in gray=3,42,1000-2999"),
        ("boundary", "boundaries", "LABELS", "the labels beyond a part of the boundary"),
        ("region-size", "region_sizes", "MM", "the edge length in one region"),
    ):
        command.add_argument(
            f"--{name}",
            dest=dest,
            nargs="+",
            action="extend",
            type=str,
            metavar=f"NAME={value}",
            help=f"{text}; may be given more than once",
        )
    command.add_argument(
        "--report",
        nargs="?",
        const="",
        type=str,
        metavar="PAGE.html",
        help="also write a page with pictures (default: beside the mesh, under its name)",
    )
    command.add_argument("--refine-mask", metavar="MASK", help="a region to refine")
    add_options(command, "mesh", MeshOptions)
    add_output(command, "MESH.{xdmf,vtu,msh}")

    tumor = commands.add_parser(
        "tumor", help="Simulate tumor growth, fit it to scans, forecast it, or score a forecast."
    )
    tumor_commands = tumor.add_subparsers(metavar="COMMAND", required=True)
    for name, run, options in (
        ("simulate", jobs.simulate, Simulation),
        ("invert", jobs.invert, Inversion),
    ):
        command = add_command(tumor_commands, name, run)
        _add_tissue(command)
        command.add_argument("--mesh", help="a mesh to use instead of making one")
        command.add_argument("--dti", help="diffusion tensors, for faster spread along fibers")
        command.add_argument("--atlas-t1", help="the T1 image that goes with --wm and --gm")
        command.add_argument(
            "--treatment", metavar="FILE", help="a table with the columns day, kind, dose and map"
        )
        add_options(command, name, options)
        add_options(command, "model", TumorModel)
        add_output(command)
    command.add_argument(
        "--density", nargs="+", metavar="IMAGE", help="or a tumor density for each of --days"
    )
    command.add_argument(
        "--segmentation", nargs="+", metavar="SEG", help="a label map for each of --days"
    )
    command.add_argument(
        "--adc", nargs="+", metavar="IMAGE", help="or an ADC map for each, with its --segmentation"
    )
    command.add_argument(
        "--t1",
        nargs="+",
        help="the patient's T1 image without skull, to carry the tissue maps to; or one for each "
        "of --days, to align the visits too",
    )
    add_optimizer(command)

    command = add_command(tumor_commands, "forecast", jobs.forecast)
    command.add_argument("fit", metavar="DIR", help="the result of femopt tumor invert")
    command.add_argument(
        "--treatment",
        nargs="+",
        action="extend",
        metavar="PLAN",
        help="tables of doses to compare with each other, and with no further treatment",
    )
    add_options(command, "forecast", Forecasting)
    add_output(command)

    command = add_command(tumor_commands, "score", jobs.score)
    command.add_argument("fit", metavar="DIR", help="the result of a fit to a segmentation")
    command.add_argument("--later", metavar="SEG", required=True, help="the later label map")
    add_options(command, "score", Scoring)
    add_output(command, required=False)

    command = add_command(commands, "register", jobs.register)
    command.add_argument("fixed", metavar="FIXED", help="the image to match")
    command.add_argument("moving", metavar="MOVING", help="the image to deform")
    command.add_argument(
        "--exclude", metavar="MASK", help="a lesion in FIXED, left out of the distance"
    )
    for side in ("fixed", "moving"):
        command.add_argument(
            f"--{side}-mask",
            metavar="MASK",
            help=f"only this part of {side.upper()} drives the map",
        )
    command.add_argument(
        "--initial",
        metavar="TRANSFORM",
        help="go on from any tool's affine or warp, or an earlier result",
    )
    pair: dict[str, Any] = {"nargs": 2, "metavar": ("FIXED", "MOVING")}
    command.add_argument(
        "--channel",
        dest="channels",
        action="append",
        help="a further pair of images; may be given more than once",
        **pair,
    )
    command.add_argument("--labels", help="label maps to bring together too", **pair)
    command.add_argument("--landmarks", help="point lists, paired row by row, likewise", **pair)
    add_options(command, "registration", RegistrationOptions)
    add_optimizer(command)
    add_output(command)

    command = add_command(commands, "apply", jobs.apply)
    command.add_argument(
        "registration",
        metavar="TRANSFORM",
        nargs="+",
        help="a result of femopt register, cardiac or tumor --mass-effect, or a tool's warp "
        "or affine; FILE passes through several in this order",
    )
    command.add_argument(
        "source", metavar="FILE", help="an image, a list of points, a surface or a mesh"
    )
    command.add_argument(
        "--labels", action="store_true", help="take the nearest label; never invent one"
    )
    command.add_argument(
        "--inverse", action="store_true", help="move from FIXED's space to MOVING's"
    )
    command.add_argument(
        "--frame", type=int, metavar="N", help="for a result of femopt cardiac, the frame to go to"
    )
    command.add_argument("--reference", metavar="IMAGE", help="the grid to land on")
    command.add_argument(
        "--reorient",
        "--turn",
        choices=("vectors", "tensors"),
        help="reorient the image's values with the tissue",
    )
    command.add_argument(
        "--dti-order",
        choices=("fsl", "mrtrix", "nifti"),
        help="how tensors are stored, if the file does not say",
    )
    command.add_argument(
        "--dti-frame",
        choices=("fsl", "world", "voxel"),
        help="the axes of their components (default: as is usual with that order)",
    )
    command.add_argument(
        "--space",
        choices=("ras", "lps"),
        help="coordinates of points, meshes and vectors whose file does not say (default: ras)",
    )
    command.add_argument(
        "--no-repair",
        dest="repair",
        action="store_false",
        help="leave a mesh's inverted and flat cells as the map makes them",
    )
    add_output(command, "OUT")

    command = add_command(commands, "convert", jobs.convert)
    command.add_argument(
        "registration", metavar="TRANSFORM", nargs="+", help="one or more, as for femopt apply"
    )
    command.add_argument(
        "--to", choices=("fsl", "freesurfer", "itk"), required=True, help="the tool to read it"
    )
    for side in ("fixed", "moving"):
        command.add_argument(
            f"--{side}", metavar="IMAGE", help=f"the {side} image (default: that of the result)"
        )
    add_output(command, "OUT.{nii.gz,mat,lta,tfm}")

    population.add_commands(commands)

    command = add_command(commands, "cardiac", jobs.cardiac)
    command.add_argument(
        "cine",
        metavar="CINE",
        help="a 2D or 3D series with time as the fourth axis, or DICOM files",
    )
    command.add_argument(
        "--segmentation",
        required=True,
        action="append",
        help="the labels of one frame; may be given again for others, each with its --frame",
    )
    command.add_argument(
        "--long-axis", nargs="+", metavar="CINE", help="cines in planes along the ventricle"
    )
    command.add_argument("--fibers", help="fiber directions in world axes (default: rule-based)")
    add_options(command, "heart", CardiacOptions, repeated="frame")
    add_optimizer(command)
    add_output(command)

    command = add_command(commands, "batch", jobs.batch)
    command.add_argument("cases", metavar="CASES.csv", help="a header, and a row for each case")
    command.add_argument(
        "--command",
        help='such as "cardiac {cine} --segmentation {labels}", with columns in braces (default: '
        "the column command)",
    )
    command.add_argument(
        "-o", "--output", metavar="DIR", help="where to write (default: CASES-results)"
    )
    command.add_argument("--force", action="store_true", help="do all cases anew")
    command.add_argument(
        "--ranks",
        type=int,
        metavar="N",
        help="cases at a time (default: Slurm's tasks, or one for each core and 3 GB)",
    )
    add_loudness(command)

    command = add_command(commands, "compare", jobs.compare)
    command.add_argument("study", choices=STUDIES)
    add_options(command, "study", StudyOptions)
    add_output(command)

    for words, flags in _MOST_NEEDED.items():
        parser.named(words.split()).lead_with(*flags.split())
    return parser


def _add_tissue(parser: Parser) -> None:
    parser.add_argument("--wm", help="white matter probabilities (default: the ICBM152 atlas)")
    parser.add_argument("--gm", help="gray matter probabilities")
