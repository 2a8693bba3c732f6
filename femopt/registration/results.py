"""A finished registration, in memory or in its folder."""

from __future__ import annotations

from typing import Any

from femopt.imaging.image import Image
from femopt.io.images import FilePath
from femopt.results.result import Result
from femopt.results.storage import load_image, read_summary
from femopt.runtime.errors import InputError


def result_summary(
    result: Result | FilePath, commands: tuple[str, ...] = ("register",)
) -> dict[str, Any]:
    summary = result.summary if isinstance(result, Result) else read_summary(result)
    if summary["command"].startswith("tumor") and "largest_displacement_mm" in summary["quality"]:
        return summary
    if summary["command"] in {"template", "motion"} - {*commands}:
        raise InputError(
            f"a result of femopt {summary['command']} has many maps; name the file of one, such "
            "as warp_1.nii.gz or affine_1.tfm"
        )
    if summary["command"] not in commands:
        raise InputError(
            f"needs the result of femopt {' or '.join(commands)}, or a tumor's with a mass "
            f"effect, not of femopt {summary['command']}"
        )
    return summary


def result_field(result: Result | FilePath, name: str) -> Image:
    return result.images[name] if isinstance(result, Result) else load_image(result, name)
