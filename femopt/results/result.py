"""What every solve returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from femopt.imaging.image import Image
from femopt.meshing.series import Series
from femopt.runtime.display import Displayed, shortened

FORMAT_VERSION = 1


@dataclass(eq=False, repr=False)
class Result(Displayed):
    """What a solve returns, and the content of a result folder.

    Attributes
    ----------
    summary : dict
        The content of `summary.json`.
    images : dict of Image
        Each is a file of its name.
    tables : dict of lists
        Each is a list of rows, and a CSV file of its name.
    series : dict
        Each has a `mesh`, `times`, and `fields` on the mesh's vertices.
    controls : list
        For an `InverseProblem`, a function or a number for each control.
    estimates : dict
        The same by name, if the controls have names.

    Examples
    --------
    >>> result.summary["quality"], result.images["warp"]
    """

    summary: dict[str, Any]
    images: dict[str, Image] = field(default_factory=dict)
    tables: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    series: dict[str, Series] = field(default_factory=dict)
    # Private: inputs that the report shows, or a loaded result's report.
    context: dict[str, Any] = field(default_factory=dict, repr=False)
    controls: list[Any] = field(default_factory=list)
    # Private: the communicator of the controls' mesh.
    comm: Any = field(default=None, repr=False)

    @property
    def estimates(self) -> dict[str, Any]:
        pairs = zip(self.summary.get("controls", ()), self.controls, strict=False)
        return {entry["control"]: control for entry, control in pairs if "control" in entry}

    def __repr__(self) -> str:
        numbers = (f"{k} = {v:.4g}" for k, v in self.estimates.items() if isinstance(v, float))
        groups: dict[str, Any] = {
            "images": self.images,
            "tables": self.tables,
            "series": self.series,
        }
        parts = [self.summary.get("verdict"), shortened(numbers)]
        parts += [f"{kind} {shortened(names)}" for kind, names in groups.items() if names]
        return f"<Result of {self.summary.get('command')}: {'; '.join(filter(None, parts))}>"
