"""Slicer's markups in JSON."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

from femopt.io.coordinates import settled, signs
from femopt.io.headers import millimeters_in
from femopt.io.points.shared import SYSTEMS, PointList, require_kind
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.runtime.progress import warn


def read_markups(path: Path, text: str, space: str | None) -> PointList:
    placed, factors, frames, is_placed = [], [], [], list[bool]()
    try:
        document = json.loads(text)
        for markup in document["markups"]:
            system = settled(path, SYSTEMS[markup.get("coordinateSystem", "LPS").lower()], space)
            unit = markup.get("coordinateUnits", "mm")
            size = millimeters_in(unit if isinstance(unit, str) else unit[0])
            own = [point for point in markup.get("controlPoints", ()) if _is_placed(point)]
            is_placed += map(_is_placed, markup.get("controlPoints", ()))
            placed += own
            frames += [(markup, _middle(markup))] if own and "center" in markup else []
            factors += [signs(system, 3) * size] * len(own)
        points = np.array([point["position"] for point in placed], float) * factors
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: is not a markups file of Slicer") from error
    if not len(points):
        raise InputError(f"{path}: holds no points")

    def write(moved: Array, target: Path) -> None:
        require_kind(path, target)
        for point, position in zip(placed, (moved / factors).round(7).tolist(), strict=True):
            point["position"] = position
        for markup, start in frames:
            _shift_frame(markup, _middle(markup) - start)
            warn(f"{path}: a plane or a box moves with its points, but is not turned or resized")
        target.write_text(json.dumps(document, indent=4, ensure_ascii=False), encoding="utf-8")

    return PointList(points, write, system, np.array(is_placed))


def _is_placed(point: dict[str, Any]) -> bool:
    return bool(point.get("position")) and point.get("positionStatus") not in (
        "missing",
        "undefined",
    )


def _middle(markup: dict[str, Any]) -> Array:
    return np.mean([p["position"] for p in markup["controlPoints"] if _is_placed(p)], axis=0)


def _shift_frame(markup: dict[str, Any], shift: Array) -> None:
    markup["center"] = (markup["center"] + shift).tolist()
    if "baseToNode" in markup:
        markup["baseToNode"][3:12:4] = (markup["baseToNode"][3:12:4] + shift).tolist()
