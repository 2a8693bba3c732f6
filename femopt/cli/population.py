"""The commands on many images, and their flags."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

import femopt
from femopt.cli.commands import solve_and_save
from femopt.cli.flags import (
    Parser,
    add_command,
    add_optimizer,
    add_options,
    add_output,
    read_options,
)
from femopt.cli.terminal import say
from femopt.optimize.options import SolverOptions
from femopt.population.options import FusionOptions, MotionOptions, TemplateOptions
from femopt.registration.options import RegistrationOptions
from femopt.runtime.errors import InputError
from femopt.runtime.files import SUMMARY
from femopt.runtime.options import Options


def template(arguments: Namespace) -> None:
    """Build an unbiased template of a group, with each subject's warps."""
    options = _options(arguments, TemplateOptions)
    solve_and_save(arguments, lambda: femopt.build_template(arguments.images, *options))


def fuse(arguments: Namespace) -> None:
    """Label TARGET by registering several atlases and fusing their labels."""
    from femopt.population.fusion import fuse_in_slabs

    options = _options(arguments, FusionOptions)
    solve_and_save(arguments, lambda: fuse_in_slabs(arguments.target, arguments.atlases, *options))


def motion(arguments: Namespace) -> None:
    """Correct a series for rigid, affine or deformable motion."""
    options = _options(arguments, MotionOptions)
    solve_and_save(
        arguments, lambda: femopt.correct_motion(arguments.series, *options, mask=arguments.mask)
    )


def morphometry(arguments: Namespace) -> None:
    """Map a registration's local changes of volume, without its affine part."""
    source = Path(arguments.registration)
    _require_other_folder(source if source.is_dir() else source.parent, arguments)
    solve_and_save(
        arguments,
        lambda: femopt.measure_morphometry(arguments.registration, labels=arguments.labels),
    )


def overlap(arguments: Namespace) -> None:
    """Compare two label maps by Dice's coefficient and the distances between their surfaces."""
    from femopt.report.text import as_columns, summarized

    if arguments.output:
        solve_and_save(arguments, lambda: femopt.compare_labels(arguments.first, arguments.second))
    else:
        result = femopt.compare_labels(arguments.first, arguments.second)
        say(f"{as_columns(result.tables['overlap'])}\n{summarized(result.summary)}")


def add_commands(commands: Any) -> None:
    command = add_command(commands, "template", template)
    command.add_argument("images", metavar="IMAGE", nargs="+", help="the subjects, of one contrast")
    _add_registration(command, "template", TemplateOptions)

    command = add_command(commands, "fuse", fuse)
    command.add_argument("target", metavar="TARGET", help="the image to label")
    command.add_argument(
        "--atlas",
        dest="atlases",
        action="append",
        nargs=2,
        required=True,
        metavar=("IMAGE", "LABELS"),
        help="an atlas and its label map; give it once for each",
    )
    _add_registration(command, "fusion", FusionOptions)

    command = add_command(commands, "motion", motion)
    command.add_argument("series", metavar="SERIES", help="with time as the fourth axis, or DICOM")
    command.add_argument("--mask", help="the part of the reference frame to hold still")
    _add_registration(command, "motion", MotionOptions)

    command = add_command(commands, "morphometry", morphometry)
    command.add_argument(
        "registration",
        metavar="TRANSFORM",
        help="a result of femopt register or template, or a warp",
    )
    command.add_argument("--labels", help="regions of the fixed image or the template to measure")
    add_output(command)

    command = add_command(commands, "overlap", overlap)
    command.add_argument("first", metavar="FIRST", help="a label map, whose grid is used")
    command.add_argument("second", metavar="SECOND", help="another in the same space")
    add_output(command, required=False)


def _add_registration(command: Parser, title: str, own: type[Options]) -> None:
    add_options(command, title, own)
    add_options(command, "each registration", RegistrationOptions)
    add_optimizer(command)
    add_output(command)


def _options(arguments: Namespace, own: type[Options]) -> list[Any]:
    return [read_options(arguments, kind) for kind in (own, RegistrationOptions, SolverOptions)]


def _require_other_folder(source: Path, arguments: Namespace) -> None:
    """`--force` would replace the registration with its measurements."""
    if source.resolve() == Path(arguments.output).resolve() and (source / SUMMARY).exists():
        raise InputError(f"{arguments.output}: holds the registration; choose another folder")
