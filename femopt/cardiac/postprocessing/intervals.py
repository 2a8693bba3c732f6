"""How well the images determine the global strains."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from femopt.cardiac.initialization.contraction import COUNT, Shapes
from femopt.cardiac.initialization.search import Search, prior_residual
from femopt.cardiac.postprocessing.motion import DIRECTIONS, Motion
from femopt.cardiac.preprocessing.cine import Cine
from femopt.cardiac.preprocessing.ventricle import Ventricle
from femopt.meshing.layers import MUSCLE
from femopt.runtime.arrays import Array
from femopt.runtime.progress import warn

_NINETY = 1.645
# Standard deviations of the stretches' logarithms, for what the natural shapes cannot describe.
_DISCREPANCY = (0.06, 0.025, 0.03)
_STEP, _DISAGREEMENT = 1e-3, 0.05


def strain_intervals(
    ventricle: Ventricle, cine: Cine, search: Search, quality: dict[str, Any]
) -> dict[str, Any]:
    """90% intervals, from the Laplace approximation for the natural shapes of the two phases."""
    dim, shapes = cine.grid.dim, Shapes.at(cine, ventricle.mesh.points)
    variances, left = np.square(_DISCREPANCY[:dim]), [0.0]
    for frame in {quality["end_diastole"], quality["end_systole"]} - {cine.reference}:
        contraction, covariance = search.guess(frame), search.covariance(frame)
        nearby = contraction + _STEP * np.eye(COUNT + 1, COUNT, -1)
        gradients = _differences(_log_stretches(ventricle, [*map(shapes.displacement, nearby)]))
        variances += np.einsum("id,ij,jd->d", gradients, covariance, gradients)
        # The first residual, that of the shortening, has the variance 1 under the prior.
        gradient = _differences(np.array([prior_residual(one)[0] for one in nearby]))
        left.append(float(gradient @ covariance @ gradient))
        if frame in cine.drawn and dim == 3:
            # Labels place each end of the ventricle only to within a slice.
            variances[[0, 2]] += (cine.grid.spacing[2] / shapes.length) ** 2 / 6
    figures: dict[str, Any] = {}
    for name, spread in zip(DIRECTIONS, _NINETY * np.sqrt(variances), strict=False):
        ends = (1 + quality[f"global_{name}_strain"]) * np.exp([-spread, spread]) - 1
        figures[f"global_{name}_strain_range"] = ends.tolist()
    if dim == 3:
        figures["longitudinal_prior_fraction"] = min(max(left), 1.0)
    return figures


def strain_by_images(
    ventricle: Ventricle, displacements: Array, quality: dict[str, Any]
) -> dict[str, float]:
    """The longitudinal strain of a motion that no further labels have corrected."""
    phases = [displacements[quality[name]] for name in ("end_diastole", "end_systole")]
    full, empty = _log_stretches(ventricle, phases)[:, 2]
    return {"longitudinal_strain_by_images": float(np.expm1(empty - full))}


def warn_of_weak_evidence(quality: dict[str, Any]) -> None:
    if quality.get("longitudinal_prior_fraction", 0) > 0.5:
        warn(
            "the longitudinal strain comes more from its prior than from the images; add "
            "`--long-axis`"
        )
    other = quality.get("longitudinal_strain_by_images")
    if other is not None and abs(other - quality["global_longitudinal_strain"]) > _DISAGREEMENT:
        warn(
            f"the longitudinal strain is {quality['global_longitudinal_strain']:.0%} by the "
            f"labels, which tell a length only to a slice, and {other:.0%} by the images alone"
        )


def _log_stretches(ventricle: Ventricle, displacements: Sequence[Array]) -> Array:
    volumes = ventricle.mesh.volumes()[ventricle.mesh.tags == MUSCLE]
    return np.log(np.average(Motion(ventricle, np.array(displacements)).stretches, 1, volumes))


def _differences(values: Array) -> Array:
    return (values[1:] - values[0]) / _STEP
