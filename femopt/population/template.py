"""An unbiased template of a group: its mean intensity, in its mean shape and pose.

Each round registers all subjects to the template, averages them, and moves the average by the
inverse of their mean map (Guimond et al., 2000).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import median_low

import numpy as np

from femopt.imaging.image import Grid, Image, bounding_box, require_one_space, transform
from femopt.imaging.interpolation.resampling import smooth
from femopt.imaging.transforms.inversion import inverted
from femopt.imaging.transforms.warps import (
    affine_warp,
    determinant,
    followed_by,
    lands_in,
)
from femopt.io.arguments import checked
from femopt.io.images import ImageSource
from femopt.optimize.options import SolverOptions
from femopt.population.mean_shape import mean_affine, mean_map
from femopt.population.options import TemplateOptions
from femopt.population.subjects import doubts_on, listed, normalized, outcome, resampled
from femopt.registration.api import register_in_slabs
from femopt.registration.options import RegistrationOptions
from femopt.registration.preprocessing.scans import CONTENT_LEVEL
from femopt.results.parts import Part, kept, spread
from femopt.results.result import Result
from femopt.results.run import Run
from femopt.runtime import parallel
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.memory import require_memory
from femopt.runtime.progress import begin

_MARGIN = 0.04
# In voxels. A template that still moves by more has not settled.
_UNSETTLED = 1.0


@checked
def build_template(
    images: Sequence[ImageSource],
    template: TemplateOptions | None = None,
    options: RegistrationOptions | None = None,
    solver: SolverOptions | None = None,
) -> Result:
    """Build the mean image of a group, in the group's mean shape. The ranks divide the subjects.

    Parameters
    ----------
    images : list of Image or path
        Two or more subjects, of one contrast.
    template : TemplateOptions, optional
        The rounds and the template's voxels.
    options, solver : RegistrationOptions, SolverOptions, optional
        For each subject's registration.

    Returns
    -------
    Result
        With the images "template" and "deviation", for subject n from 1 on "warp_n" and
        "inverse_warp_n", and the tables "subjects" and "rounds".

    Examples
    --------
    >>> result = femopt.build_template(["a.nii.gz", "b.nii.gz", "c.nii.gz"])
    >>> labels = femopt.warp_image(result.images["warp_1"], "a-labels.nii.gz", labels=True)
    """
    template, options = template or TemplateOptions(), options or RegistrationOptions()
    solver, images = solver or SolverOptions(), listed(images, "images")
    if len(images) < 2:
        raise InputError(f"a template needs at least 2 images, not {len(images)}")
    with Run("template", {"images": images}, template, options, solver) as run:
        options.warn_of_all_unused(solver, set())
        group = _Group.read(images, template.voxel_size, options, solver)
        state, rounds = kept("start", group.start), []
        for number in range(1, template.rounds + 1):
            is_last = number == template.rounds
            work = partial(group.improved, state, number, is_last)
            state = work() if is_last else kept(f"round{number}", work)
            rounds.append({"round": number} | state["figures"])
        return _result(group, state, rounds, run)


@dataclass(frozen=True, eq=False)
class _Group:
    """A state is a `Part` with the `template`, its `affine`, and the subjects' `affines`."""

    sources: Sequence[ImageSource]
    headers: Sequence[Image]
    boxes: Sequence[Grid]
    voxel: float
    options: RegistrationOptions
    solver: SolverOptions

    @staticmethod
    def read(
        sources: Sequence[ImageSource],
        voxel: float | None,
        options: RegistrationOptions,
        solver: SolverOptions,
    ) -> _Group:
        """Any fault of a file shows here, before the work begins."""
        begin("Reading the images")
        headers, boxes = [], []
        for image in map(normalized, sources):
            headers.append(Image(np.empty(0), image.grid, image.name))
            boxes.append(image.grid.window(bounding_box(image.array > CONTENT_LEVEL)))
        require_one_space(*headers)
        voxel = voxel or float(np.median([header.grid.spacing.min() for header in headers]))
        return _Group(sources, headers, boxes, voxel, options, solver)

    def subject(self, number: int) -> Image:
        """Smoothed against aliasing, if the template is coarser."""
        image = normalized(self.sources[number])
        widths = 0.3 * np.sqrt(np.maximum(self.voxel**2 - image.grid.spacing**2, 0))
        return smooth(image, widths) if widths.max() > 0.1 * self.voxel else image

    def start(self) -> Part:
        """The average after affine alignment, in the mean of the affines."""
        dim, count = self.headers[0].grid.dim, len(self.sources)
        affines = np.array([np.eye(dim + 1)] * count)
        if self.options.affine and not self.options.periodic:
            jobs = [partial(self._aligned, number) for number in range(1, count)]
            affines[1:] = [part["affine"] for part in spread("start", "Aligning", jobs)]
        affines = affines @ np.linalg.inv(mean_affine(affines, self.boxes[0].corners()))
        grid = self._grid(affines)
        mean = _average(self, [partial(affine_warp, affine, grid) for affine in affines])[0]
        return {"template": mean, "affine": grid.affine, "affines": affines}

    def improved(self, state: Part, number: int, is_last: bool) -> Part:
        """One round. The last also gives the `subjects`, with their maps."""
        fixed = self.on_grid(state, "template")
        # The first template is blurred, and has no detail for a fine mesh to match.
        is_rough = number == 1 and not is_last and not self.options.affine_only
        options = replace(self.options, quality="fast") if is_rough else self.options
        jobs = [
            partial(self._registered, fixed, n, options, state, is_last)
            for n in range(len(self.sources))
        ]
        found = spread(f"round{number}", f"Registering, round {number}", jobs)
        begin("Averaging")
        warps = [Image(part["warp"], fixed.grid) for part in found]
        content = fixed.array > CONTENT_LEVEL
        update, shift = mean_map(warps, content)
        back = inverted(update, fixed.grid)
        mean, deviation = _average(self, [partial(followed_by, back, warp) for warp in warps])
        figures = {
            "update_voxels": shift / self.voxel,
            "agreement": float(np.mean([part["row"]["agreement"] for part in found])),
            "deviation": float(deviation[content].mean()),
        }
        state = state | {"template": mean, "deviation": deviation, "figures": figures}
        state["affines"] = np.array([part["affine"] for part in found])
        # One stiffness for all, or their changes of volume could not be compared.
        state["stiffening"] = median_low(part["stiffening"] for part in found)
        if is_last:
            jobs = [partial(self._recentered, *entry, update, back) for entry in enumerate(found)]
            state["subjects"] = spread("maps", "Making the subjects' maps", jobs)
        return state

    def on_grid(self, state: Part, name: str) -> Image:
        """A slice lies in the first subject's plane."""
        array, affine, first = state[name], np.array(state["affine"]), self.headers[0].grid
        grid = Grid(array.shape, affine)
        if first.dim == 2 and not first.is_planar:
            axes, origin = first.axes_in_space(), first.in_3d().affine[:3, 3]
            normal = np.cross(*axes)
            in_space = np.eye(4)
            in_space[:3, [0, 1, 3]] = axes.T @ affine[:2]
            in_space[:3, 2] = normal
            in_space[:3, 3] += normal * (origin @ normal)
            grid = Grid.in_space((*array.shape, 1), in_space)
        return Image(array, grid, "the template")

    def _grid(self, affines: Array) -> Grid:
        """Along the world's axes, around all subjects."""
        corners = np.concatenate(
            [
                transform(np.linalg.inv(affine), box.corners())
                for affine, box in zip(affines, self.boxes, strict=True)
            ]
        )
        lower, upper = corners.min(axis=0), corners.max(axis=0)
        shape = np.ceil((upper - lower) * (1 + 2 * _MARGIN) / self.voxel).astype(int) + 2
        if shape.min() < 8:
            raise InputError(f"voxels of {self.voxel:g} mm leave too few; lower `--voxel-size`")
        needed = 120 * float(np.prod(shape, dtype=float))
        require_memory("this template", "raise `--voxel-size`", each_rank=needed)
        affine = np.diag([self.voxel] * len(shape) + [1.0])
        affine[:-1, -1] = (lower + upper - self.voxel * (shape - 1)) / 2
        return Grid(tuple(shape.tolist()), affine)

    def _aligned(self, number: int) -> Part:
        options = RegistrationOptions(affine_only=True, affine_kind=self.options.affine_kind)
        # The rounds refine this, so coarse images do.
        first, other = (_halved(self.subject(n)) for n in (0, number))
        return {"affine": register_in_slabs(first, other, options).summary["parameters"]["affine"]}

    def _registered(
        self, fixed: Image, number: int, options: RegistrationOptions, state: Part, is_last: bool
    ) -> Part:
        result = register_in_slabs(
            fixed,
            self.subject(number),
            options,
            self.solver,
            stiffening=state.get("stiffening"),
            initial=np.array(state["affines"][number]) if options.affine else None,
        )
        parameters = result.summary["parameters"]
        names = ("warp", "inverse_warp") if is_last else ("warp",)
        return {name: result.images[name].array for name in names} | {
            "row": outcome(result),
            "affine": parameters["affine"],
            "stiffening": parameters.get("stiffening", 1),
        }

    def _recentered(self, number: int, part: Part, update: Image, back: Image) -> Part:
        """A subject's maps for the template after its last update."""
        warp = followed_by(back, Image(part["warp"], back.grid))
        inverse = followed_by(Image(part["inverse_warp"], self.headers[number].grid), update)
        row = part["row"] | {"folded_voxels": int((determinant(warp).array <= 0).sum())}
        return {"warp": warp.array, "inverse_warp": inverse.array, "row": row}


def _halved(image: Image) -> Image:
    stride = 2 if image.array.size > 2**21 else 1
    return image.crop([slice(None, None, stride)] * image.grid.dim)


def _average(group: _Group, warps: Sequence[partial[Image]]) -> tuple[Array, Array]:
    """The mean of the subjects that show each voxel, and their standard deviation."""

    def sums(numbers: range) -> Array:
        total = np.zeros(1, np.float32)
        for number in numbers:
            warp, subject = warps[number](), group.subject(number)
            values, seen = resampled(subject, warp), lands_in(subject.grid, warp)
            total = total + np.stack([seen, values, values**2])
        return total

    count, first, second = parallel.total(
        sums(range(len(warps))[parallel.rank() :: parallel.size()])
    )
    mean = first / np.maximum(count, 1)
    variance = second / np.maximum(count, 1) - mean**2
    return mean, np.sqrt(variance.clip(0))


def _result(group: _Group, state: Part, rounds: list[Part], run: Run) -> Result:
    images = {name: group.on_grid(state, name) for name in ("template", "deviation")}
    grid, rows = images["template"].grid, []
    for number, (header, part) in enumerate(zip(group.headers, state["subjects"], strict=True), 1):
        images[f"warp_{number}"] = Image(part["warp"], grid)
        images[f"inverse_warp_{number}"] = Image(part["inverse_warp"], header.grid)
        rows.append({"subject": number, "image": header.name} | part["row"])
    warps = [images[f"warp_{row['subject']}"] for row in rows]
    shift = mean_map(warps, state["template"] > CONTENT_LEVEL)[1]
    quality = {"subjects": len(rows), "mean_displacement_voxels": shift / group.voxel}
    quality |= state["figures"] | {"folded_voxels": sum(row["folded_voxels"] for row in rows)}
    doubts = doubts_on(rows, "subject", "subjects")
    if quality["folded_voxels"]:
        doubts.append(f"THE MAPS FOLD in {quality['folded_voxels']} voxels; raise `--beta`")
    if quality["update_voxels"] > _UNSETTLED:
        doubts.append(
            f"the last round still moved the template by {quality['update_voxels']:.1f} voxels; "
            "allow more `--rounds`"
        )
    run.judge(doubts)
    parameters = {"voxel_size": group.voxel, "stiffening": state["stiffening"]}
    summary = run.summary(quality, parameters=parameters, affines=state["affines"].tolist())
    return Result(summary, images, {"subjects": rows, "rounds": rounds}, context={"drawn": True})
