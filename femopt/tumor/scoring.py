"""A forecast against a later scan, always beside what no model and plain margins achieve."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from femopt.imaging.image import Image, bounding_box, require_one_space
from femopt.imaging.interpolation.resampling import resample
from femopt.imaging.labels import read_labels, require_any
from femopt.imaging.masks import dice
from femopt.io.arguments import checked
from femopt.io.images import FilePath, ImageSource
from femopt.meshing.mesh import volume_unit
from femopt.results.result import Result
from femopt.results.run import Run
from femopt.results.storage import load
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.progress import warn
from femopt.tumor.options import Inversion, Scoring
from femopt.tumor.postprocessing.outlines import BRAIN, CAVITY, STANDARD_MARGIN, as_labels, tumor_in
from femopt.tumor.preprocessing.observation import SegmentationScan, warn_of_unlisted

_LEAST_FRACTION_IN_BRAIN = 0.5


@checked
def score_forecast(
    fit: Result | FilePath, later: ImageSource, options: Scoring | None = None
) -> Result:
    """Compare a fit's forecast with a later segmentation in the same space.

    Parameters
    ----------
    fit : Result or path
        A fit to a segmentation.
    later : Image or path
        The later label map.
    options : Scoring, optional
        Its day and its labels.

    Returns
    -------
    Result
        With the table "scores". Dice is with the whole later tumor. Coverage is the fraction of its
        core that a region holds, or of all of it if it has no core.

    Examples
    --------
    >>> femopt.score_forecast(fit, "later.nii.gz").tables["scores"]
    """
    options = options or Scoring()
    with Run("tumor score", {"fit": None, "later": later}, options) as run:
        run.inputs["fit"] = "in memory" if isinstance(fit, Result) else str(fit)
        fit = fit if isinstance(fit, Result) else load(fit)
        scan, day = _last_scan(fit), _day(fit, options.day)
        whole, core = _recurrence(later, scan, fit.summary["options"], options)
        unit, scale = volume_unit(scan.grid.dim)
        rows: list[dict[str, Any]] = []
        figures: dict[str, Any] = {"day": day, "unit": unit}
        for key, name, region in _regions(fit, scan, day, int(whole.sum())):
            scores = {"dice": dice(region, whole), "coverage": float(region[core].mean())}
            volume = int(region.sum()) * scan.grid.voxel_volume * scale
            rows.append({"region": name, "volume": volume, **scores})
            figures |= {f"{kind}_{key}": value for kind, value in scores.items()}
        if whole.sum() <= tumor_in(scan).sum():
            warn("the later tumor is no larger, as after treatment, so only coverage means much")
        run.judge([*_doubts(scan, whole)])
        shown = {"brain": scan.array > 0, "earlier": tumor_in(scan), "later": whole}
        context = {name: scan.with_array(mask) for name, mask in shown.items()}
        context["forecast"] = fit.images[f"forecast_day{day:g}"]
        return Result(run.summary(figures), tables={"scores": rows}, context=context)


def _regions(fit: Result, scan: Image, day: float, count: int) -> Iterator[tuple[str, str, Array]]:
    """Each with its key in the summary and its name."""
    box, first = bounding_box(scan.array > 0), tumor_in(scan)
    voxels = np.flatnonzero(first | (scan.array == BRAIN))
    spacing, distances = scan.grid.spacing, np.zeros(scan.grid.shape, np.float32)
    distances[box] = ndimage.distance_transform_edt(~first[box], spacing)
    distances[box] -= ndimage.distance_transform_edt(first[box], spacing)
    forecast = fit.images[f"forecast_day{day:g}"].array
    nearest = voxels[np.argsort(distances.flat[voxels], kind="stable")]
    densest = nearest[np.argsort(-forecast.flat[nearest], kind="stable")]

    def first_of(order: Array, count: int) -> Array:
        region = np.zeros(scan.grid.shape, bool)
        region.flat[order[:count]] = True
        return region

    yield "no_change", "no change", first
    yield "forecast", "forecast, cut to the later volume", first_of(densest, count)
    yield "even_margin", "even margin of that volume", first_of(nearest, count)
    settings = fit.summary["options"]
    visible = forecast >= settings["edema_threshold" if settings["edema"] else "core_threshold"]
    yield "visible", "forecast at its threshold", visible
    yield "visible_even_margin", "even margin of that volume", first_of(nearest, int(visible.sum()))
    if "outline" in fit.images:
        outline, cavity = fit.images["outline"].array > 0, scan.array == CAVITY
        even = first_of(nearest, int((outline & ~cavity).sum())) | cavity
        yield "outline", "treatment outline", outline
        yield "outline_even_margin", "even margin of that volume", even
        margin = fit.images["margin"].array > 0
    else:
        margin = first_of(nearest, int((distances.flat[voxels] <= STANDARD_MARGIN).sum()))
    yield "standard_margin", f"{STANDARD_MARGIN:g} mm margin", margin


def _last_scan(fit: Result) -> Image:
    summary = fit.summary
    if summary["command"] != "tumor invert" or {"segmentation", "adc"} & {*summary["inputs"]} != {
        "segmentation"
    }:
        raise InputError(
            "only the result of femopt tumor invert with a `--segmentation` has a score"
        )
    if "scan" in fit.images:
        return fit.images["scan"]
    # The first release did not store it.
    given = summary["inputs"]["segmentation"]
    path = given[-1] if isinstance(given, list) else given
    if not Path(path).is_file():
        raise InputError(f"{path}: this result holds no copy of its scan, and the file is missing")
    names = "core", "edema", "core_threshold", "edema_threshold"
    inversion = Inversion(**{name: summary["options"][name] for name in names})
    brain = fit.images["density"].array > 0
    return as_labels(SegmentationScan.read(path, inversion), brain, inversion.core_threshold)


def _day(fit: Result, wanted: float | None) -> float:
    days = [d for d in fit.summary["options"]["forecast"] if f"forecast_day{d:g}" in fit.images]
    if not days or wanted not in (None, *days):
        raise InputError(
            f"the fit has forecasts for the days {list(days)} only; repeat it with the later "
            "scan's day in `--forecast`"
        )
    if wanted is None and len(days) > 1:
        warn(f"the forecast for day {max(days):g} is scored; `--day` chooses another")
    return float(max(days) if wanted is None else wanted)


def _recurrence(
    source: ImageSource, scan: Image, settings: dict[str, Any], options: Scoring
) -> tuple[Array, Array]:
    """Masks of the whole later tumor and of its core, on the scan's grid."""
    labels, core, edema = read_labels(source), options.core, options.edema
    require_one_space(scan, labels)
    fitted_core = *settings["core"], *settings.get("necrosis", ())
    core = core or tuple(label for label in fitted_core if label not in edema)
    edema = edema or tuple(settings["edema"])
    require_any(labels, dict.fromkeys(core + edema))
    warn_of_unlisted(labels, (*core, *edema, *settings.get("cavity", ())), "`--core` and `--edema`")
    found = resample(labels, scan.grid, order=0).array
    whole, dense = np.isin(found, core + edema), np.isin(found, core)
    if not whole.any():
        raise InputError(f"{labels.name}: its tumor lies outside the fit's grid; register it first")
    return whole, dense if dense.any() else whole


def _doubts(scan: Image, whole: Array) -> Iterator[str]:
    if (fraction := float((scan.array[whole] > 0).mean())) < _LEAST_FRACTION_IN_BRAIN:
        yield (
            f"only {fraction:.0%} of the later tumor lies in the fit's brain; bring `--later` "
            "to the first scan with femopt register and femopt apply"
        )
