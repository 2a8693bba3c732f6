"""A treatment as a list of doses, and the rates that it adds to a model."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from femopt.imaging.image import Image, require_one_space
from femopt.imaging.interpolation.resampling import resample
from femopt.imaging.masks import fraction_on
from femopt.imaging.tissue import Tissue
from femopt.runtime.errors import InputError
from femopt.runtime.progress import note, warn
from femopt.runtime.wording import marked
from femopt.tumor.options import SENSITIVITIES, USUAL_RADIOSENSITIVITY, TumorModel

KINDS = ("radiation", "drug", "resection")
_LEAST_RELATIVE_DOSE = 0.01
# The first guess of a drug's sensitivity lets all its doses together kill this logarithm.
_GUESSED_KILL = 0.5


class Dose(NamedTuple):
    """One row of a treatment. `place` says where it stands, for messages.

    The amount is in Gy, in the drug's own unit, or the fraction of the cells that is removed.
    It is multiplied by the `map`, if there is one.
    """

    day: float
    kind: str
    amount: float
    map: Image | None = None
    place: str = ""

    @property
    def leaves_cavity(self) -> bool:
        return self.kind == "resection" and self.amount == 1


@dataclass(frozen=True, eq=False)
class Treatment:
    """Doses in the order of their days. The state on a day is the one before that day's doses."""

    doses: tuple[Dose, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.doses)

    def __add__(self, later: Treatment) -> Treatment:
        return Treatment(self.doses + later.doses)

    @property
    def kinds(self) -> set[str]:
        return {dose.kind for dose in self.doses if dose.amount}

    @property
    def days_by_kind(self) -> dict[str, float]:
        """The day of the first dose of each kind."""
        return {dose.kind: dose.day for dose in self.doses[::-1] if dose.amount}

    @property
    def maps(self) -> list[Image]:
        return list(dict.fromkeys(dose.map for dose in self.doses if dose.map))

    def between(self, first: float = -math.inf, end: float = math.inf) -> Treatment:
        return Treatment(tuple(dose for dose in self.doses if first <= dose.day < end))

    def since(self, day: float) -> Treatment:
        """With its days counted from this one. Earlier drugs and cavities still act."""
        return Treatment(tuple(dose._replace(day=dose.day - day) for dose in self.doses))

    def require_from(self, day: float, meaning: str) -> None:
        for dose in self.between(end=day).doses:
            raise InputError(f"{dose.place}: day {dose.day:g} is before {meaning}, day {day:g}")

    def with_cavities(self, seen: Sequence[tuple[float, Image]] = ()) -> Treatment:
        """A complete resection without a map gets the first cavity that is `seen` after it."""

        def completed(dose: Dose) -> Dose:
            if dose.map or not dose.leaves_cavity:
                return dose
            for cavity in (cavity for day, cavity in seen if day > dose.day):
                return dose._replace(map=cavity.with_array(cavity.array.astype(np.float32)))
            raise InputError(
                f"{dose.place}: a resection needs a map of its cavity, or as its dose the "
                "fraction below 1 of the cells that it removes"
            )

        return replace(self, doses=tuple(map(completed, self.doses)))

    def require_in(self, tissue: Tissue) -> None:
        brain = tissue.brain
        for image in self.maps:
            require_one_space(image, tissue.white)
            if resample(image, tissue.grid).array[brain].max() < _LEAST_RELATIVE_DOSE:
                place = next(dose.place for dose in self.doses if dose.map is image)
                raise InputError(f"{place}: the map {image.name} misses the brain")

    def require_offered(self, model: TumorModel) -> None:
        model.require_plain("`--treatment`")
        if model.degree != 1 and any(dose.leaves_cavity for dose in self.doses):
            raise InputError("a resection that leaves a cavity needs `--degree 1`")

    def warn_of_late(self, day: float) -> None:
        if late := self.between(day).doses:
            warn(
                f"{late[0].place}: doses from day {late[0].day:g} on have no effect, since the "
                f"last result shows day {day:g} before its doses"
            )

    def emptied(self, image: Image, day: float) -> Image:
        """With 0 in the cavities that there are on a day, whose walls cut through cells."""
        for dose in self.between(end=day).doses:
            if dose.leaves_cavity and dose.map:
                image = image.with_array(image.array * (fraction_on(dose.map, image) <= 0.5))
        return image

    def sensitivities(self, model: TumorModel, estimate: Collection[str] = ()) -> dict[str, float]:
        """Those that its kinds need, as given or as first guesses."""
        for kind, unused in (("radiation", "alpha_beta"), ("drug", "drug_decay")):
            if kind not in self.kinds:
                condition = f"without {kind} in `--treatment`"
                model.warn_of_unused(f"{SENSITIVITIES[kind]} {unused}", condition)
        names = [name for kind, name in SENSITIVITIES.items() if kind in self.kinds]
        return {
            name: self._guess(name, model, name in estimate)
            if getattr(model, name) is None
            else getattr(model, name)
            for name in names
        }

    def _guess(self, name: str, model: TumorModel, is_estimated: bool) -> float:
        if name == "radiosensitivity":
            if not is_estimated:
                note(f"The radiosensitivity is taken as {USUAL_RADIOSENSITIVITY:g} per Gy")
            return USUAL_RADIOSENSITIVITY
        drugs = [dose for dose in self.doses if dose.kind == "drug"]
        if not is_estimated:
            raise InputError(f"{drugs[0].place}: a drug needs its {marked(name)}")
        return _GUESSED_KILL * model.drug_decay / sum(dose.amount for dose in drugs)

    def stored(self) -> tuple[list[dict[str, Any]], dict[str, Image]]:
        """A table that `read_treatment` reads, and the images that it names."""
        names = {image: f"treatment_map{n}" for n, image in enumerate(self.maps, 1)}
        rows = [
            {"day": dose.day, "kind": dose.kind, "dose": dose.amount}
            | ({"map": f"{names[dose.map]}.nii.gz"} if dose.map else {})
            for dose in self.doses
        ]
        return rows, {name: image for image, name in names.items()}

    def content(self) -> dict[str, Any]:
        """What a checkpoint must find unchanged."""
        maps = [None, *self.maps]
        rows = [(d.day, KINDS.index(d.kind), d.amount, maps.index(d.map)) for d in self.doses]
        return {"doses": [np.array(rows, float), *self.maps]} if rows else {}


def treated(growth: Any, model: TumorModel, further: Sequence[str], treatment: Treatment) -> Any:
    """The finite-element model with a capacity and this treatment. Only that imports Firedrake."""
    from femopt.tumor.treatment.growth import TreatedGrowth

    return TreatedGrowth(growth, model, further, treatment)
