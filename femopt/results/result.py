"""What every solve returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from femopt.imaging.image import Image
from femopt.meshing.series import Series

FORMAT_VERSION = 1


@dataclass(eq=False)
class Result:
    """The content of a result folder: each image, table and series is a file of its name.

    `context` is private: inputs that the report shows, or a loaded result's report.
    """

    summary: dict[str, Any]
    images: dict[str, Image] = field(default_factory=dict)
    tables: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    series: dict[str, Series] = field(default_factory=dict)
    context: dict[str, Any] = field(default_factory=dict, repr=False)
