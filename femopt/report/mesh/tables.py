"""The regions and the tagged facets of a mesh, as rows."""

from __future__ import annotations

from typing import Any

import numpy as np

from femopt.meshing.domains.anatomy import Anatomy
from femopt.meshing.mesh import Mesh, volume_unit
from femopt.report.text import as_columns

_MOST_LINES = 20


def region_rows(mesh: Mesh, anatomy: Anatomy) -> list[dict[str, Any]]:
    unit, scale = volume_unit(mesh.dim)
    names, volumes = {tag: name for name, tag in mesh.regions.items()}, mesh.volumes()
    rows = []
    for tag, wanted in zip(anatomy.tags[1:].tolist(), anatomy.volumes[1:], strict=True):
        own = volumes[mesh.tags == tag]
        row = {"region": names.get(tag, f"label {tag}"), "tag": tag, "cells": len(own)}
        row[f"{'volume' if mesh.dim == 3 else 'area'}, {unit}"] = float(own.sum() * scale)
        rows.append(row | {"of the input's": f"{own.sum() / wanted:.1%}" if wanted else ""})
    return rows


def facet_rows(mesh: Mesh) -> list[dict[str, Any]]:
    counts, areas = np.bincount(mesh.facet_tags), np.bincount(mesh.facet_tags, mesh.areas())
    measure, scale = ("area, cm2", 1e-2) if mesh.dim == 3 else ("length, mm", 1.0)
    return [
        {
            "surface": name,
            "tag": tag,
            "facets": int(counts[tag]),
            measure: float(areas[tag] * scale),
            "kind": kind,
        }
        for kind, tags in (("boundary", mesh.boundaries), ("interface", mesh.interfaces))
        for name, tag in tags.items()
    ]


def in_columns(mesh: Mesh, anatomy: Anatomy) -> str:
    """For the terminal, with long tables cut short."""
    parts = []
    for rows in filter(None, (region_rows(mesh, anatomy), facet_rows(mesh))):
        parts.append(as_columns(rows[:_MOST_LINES]))
        if len(rows) > _MOST_LINES:
            parts.append(f"and {len(rows) - _MOST_LINES} more, which the report lists")
    return "\n".join(parts)
