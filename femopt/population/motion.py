"""Motion correction: every frame of a series is registered to one of them."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg
from scipy.spatial.transform import Rotation

from femopt.imaging.image import Grid, Image, transform
from femopt.imaging.intensities import background, levels
from femopt.imaging.transforms.warps import affine_warp
from femopt.io.arguments import checked
from femopt.io.images import ImageSource, read_real
from femopt.optimize.options import SolverOptions
from femopt.population.options import MotionOptions
from femopt.population.subjects import doubts_on, normalized, outcome, resampled
from femopt.registration.api import register_in_slabs
from femopt.registration.options import RegistrationOptions
from femopt.registration.preprocessing.scans import CONTENT_LEVEL
from femopt.results.parts import Part, spread
from femopt.results.result import Result
from femopt.results.run import Run
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError

_SAMPLES = 20_000
_AT_REST = {"verdict": "good", "reason": "", "agreement": 1.0, "folded_voxels": 0}


@checked
def correct_motion(
    series: ImageSource,
    motion: MotionOptions | None = None,
    options: RegistrationOptions | None = None,
    solver: SolverOptions | None = None,
    *,
    mask: ImageSource | None = None,
) -> Result:
    """Align all frames of a series to one of them. The ranks divide the frames.

    Parameters
    ----------
    series : Image or path
        Slices or volumes, with time as the last axis.
    motion : MotionOptions, optional
        The kind of motion, and the reference frame.
    options, solver : RegistrationOptions, SolverOptions, optional
        For each frame's registration.
    mask : Image or path, optional
        The part of the reference frame that is to be held still.

    Returns
    -------
    Result
        With the image "corrected" and the table "motion". The summary's `affines` lead from the
        reference to each frame; for deformable motion, the image "warp_n" does so for frame n.

    Examples
    --------
    >>> femopt.correct_motion("bold.nii.gz").images["corrected"]
    """
    motion, options = motion or MotionOptions(), options or RegistrationOptions()
    solver = solver or SolverOptions()
    with Run("motion", {"series": series, "mask": mask}, motion, options, solver) as run:
        options = _for_frames(motion, options)
        options.warn_of_all_unused(solver, set())
        frames = read_real(series)
        reference = _reference(frames, motion.reference_frame)
        content = np.flatnonzero(normalized(frames.frame(reference)).array > CONTENT_LEVEL)
        voxels = content[:: max(len(content) // _SAMPLES, 1)]
        job = partial(_corrected, frames, reference, voxels, options, solver, mask)
        jobs = [partial(job, number) for number in range(frames.array.shape[-1])]
        parts = spread("frames", "Registering the frames", jobs)
        corrected = frames.with_array(np.stack([part["frame"] for part in parts], axis=-1))
        rows = _rows(parts, frames.grid, frames.grid.centers(voxels).mean(axis=0))
        before, after = (image.array.std(axis=-1).ravel()[content] for image in (frames, corrected))
        quality = {
            "frames": len(rows),
            "largest_motion_mm": max(row["displacement_mm"] for row in rows),
            "framewise_displacement_mm": float(np.mean([row["framewise_mm"] for row in rows[1:]])),
            "relative_variation": float(after.mean() / (before.mean() or 1)),
        }
        run.judge(doubts_on(rows, "frame", "motion"))
        affines = [part["affine"] for part in parts]
        summary = run.summary(quality, parameters={"reference_frame": reference}, affines=affines)
    warps = {f"warp_{n}": Image(p["warp"], frames.grid) for n, p in enumerate(parts) if "warp" in p}
    images = {"corrected": corrected, **warps}
    return Result(summary, images, {"motion": rows}, context={"series": frames})


def _for_frames(motion: MotionOptions, options: RegistrationOptions) -> RegistrationOptions:
    if options.affine_only or "affine_kind" in options.given():
        raise InputError("`--motion` chooses the kind of map; leave out the options on the affine")
    if motion.motion == "deformable":
        return options
    if not options.affine or options.periodic:
        raise InputError(f"`--motion {motion.motion}` needs the affine stage")
    return replace(options, affine_only=True, affine_kind=motion.motion)


def _reference(frames: Image, given: int | None) -> int:
    if frames.array.ndim != frames.grid.dim + 1:
        raise InputError(
            f"{frames.name}: needs frames along its fourth axis, has shape {frames.array.shape}"
        )
    count = frames.array.shape[-1]
    if given is not None and given >= count:
        raise InputError(f"`--reference-frame` must be from 0 to {count - 1}, not {given}")
    if given is not None:
        return given
    samples = frames.array.reshape(-1, count)
    samples = samples[:: max(len(samples) // (5 * _SAMPLES), 1) | 1].astype(float)
    samples -= samples.mean(axis=0)
    samples /= np.linalg.norm(samples, axis=0) + 1e-30
    return int(np.argmax(np.median(samples, axis=1) @ samples))


def _corrected(
    frames: Image,
    reference: int,
    voxels: Array,
    options: RegistrationOptions,
    solver: SolverOptions,
    mask: ImageSource | None,
    number: int,
) -> Part:
    """A frame, its map, and that map's `shifts` at some `voxels`."""
    moving, grid = frames.frame(number), frames.grid
    affine, row, values = np.eye(grid.dim + 1), _AT_REST, moving.array.astype(np.float32)
    warp, signal = affine_warp(affine, grid), levels(moving.array)
    if not signal.high > signal.low:
        row = _AT_REST | {"verdict": "doubtful", "agreement": 0.0}
        row["reason"] = "the frame is blank, and was left as it is"
    elif number != reference:
        fixed = frames.frame(reference)
        align = partial(register_in_slabs, fixed, moving, options, solver, fixed_mask=mask)
        result = align(initial=affine if options.affine else None)
        if result.summary["doubts"] and options.affine:
            # Only a jerk needs the search over all poses.
            result = max(result, align(), key=lambda r: r.summary["evidence"]["agreement"])
        warp, row = Image(result.images["warp"].array, grid), outcome(result)
        affine = np.array(result.summary["parameters"]["affine"])
        values = resampled(moving, warp, float(background(moving)[0]))
        values *= result.images["jacobian"].array if options.mass_preserving else 1
    part = {"frame": values, "row": row, "affine": affine.tolist()}
    part["shifts"] = warp.array.reshape(-1, grid.dim)[voxels]
    return part if options.affine_only else part | {"warp": warp.array}


def _rows(parts: list[Part], grid: Grid, center: Array) -> list[Part]:
    """The affine's translation at the object's center and its rotation, along the world's axes."""
    rows, axes = [], grid.axes_in_space()
    for number, part in enumerate(parts):
        affine, earlier = np.array(part["affine"]), parts[max(number - 1, 0)]
        shift = (transform(affine, center) - center) @ axes
        rotation = (
            np.eye(3) + axes.T @ (linalg.polar(affine[:-1, :-1])[0] - np.eye(grid.dim)) @ axes
        )
        degrees = Rotation.from_matrix(rotation).as_rotvec(degrees=True)
        rows.append(
            {"frame": number}
            | {f"{axis}_mm": float(x) for axis, x in zip("xyz", shift, strict=True)}
            | {f"{axis}_degrees": float(x) for axis, x in zip("xyz", degrees, strict=True)}
            | {"displacement_mm": _mean_length(part["shifts"])}
            | {"framewise_mm": _mean_length(part["shifts"] - earlier["shifts"])}
            | part["row"]
        )
    return rows


def _mean_length(vectors: Array) -> float:
    return float(np.linalg.norm(vectors, axis=-1).mean())
