"""Which labels make which region, and which lie beyond which boundary."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral

from femopt.runtime.errors import InputError

Groups = Mapping[str, Iterable[int] | int | str]

_RANGE = re.compile(r"(-?\d+)(?:-(\d+))?")
_LONGEST_RANGE = 1_000_000
# The numbers are those of FreeSurfer's color table. From 1000 on they are parcels of the cortex
# and of the white matter below it.
PRESETS: dict[str, tuple[Groups, Groups]] = {
    "freesurfer": (
        {
            "gray": "3,8-13,17-20,26-28,30,42,47-56,58-60,62,80-82,1000-2999,11100-12199",
            "white": "2,7,16,41,46,77-79,85,192,250-255,3000-5002,13100-14199",
        },
        {"pial": "0,24", "ventricles": "4,5,14,15,31,43,44,63,72"},
    )
}


@dataclass(frozen=True)
class Selection:
    """The labels of each name, in the order of the tags. No label stands under two names.

    The `optional` names come from a preset, and may have no voxel.
    """

    regions: dict[str, tuple[int, ...]]
    boundaries: dict[str, tuple[int, ...]]
    optional: tuple[str, ...] = ()

    @staticmethod
    def of(regions: Groups | None, boundaries: Groups | None, preset: str | None) -> Selection:
        """The given names follow those of the preset, and take their labels from them."""
        given = _checked(regions, "region"), _checked(boundaries, "boundary")
        owners: dict[int, str] = {}
        for kind, groups in zip(("region", "boundary"), given, strict=True):
            for name, labels in groups.items():
                for label in labels:
                    owner = f"the {kind} {name}"
                    if owners.setdefault(label, owner) != owner:
                        raise InputError(f"label {label} is in {owners[label]} and in {owner}")
        if preset is None:
            return Selection(*given)
        if preset not in PRESETS:
            raise InputError(f"`--preset` must be one of {', '.join(PRESETS)}, not {preset!r}")
        usual = [
            {name: tuple(n for n in _labels(text) if n not in owners) for name, text in one.items()}
            for one in PRESETS[preset]
        ]
        optional = [name for a, b in zip(usual, given, strict=True) for name in a if name not in b]
        return Selection(usual[0] | given[0], usual[1] | given[1], tuple(optional))


def _checked(groups: Groups | None, kind: str) -> dict[str, tuple[int, ...]]:
    if groups is None:
        return {}
    if not isinstance(groups, Mapping):
        raise InputError(f"each {kind} needs a name and labels, as in {{'gray': [3, 42]}}")
    checked = {}
    for name, given in groups.items():
        if not (isinstance(name, str) and name.strip() and name.isprintable()):
            raise InputError(f"the name of a {kind} must be one line of text, not {name!r}")
        try:
            checked[name] = _labels(given)
        except (TypeError, ValueError, OverflowError):
            raise InputError(
                f"the {kind} {name} needs whole numbers or ranges, such as 3,42,1000-2999, "
                f"not {given!r}"
            ) from None
    return checked


def _labels(given: Iterable[int] | int | str) -> tuple[int, ...]:
    labels: list[int] = []
    if isinstance(given, str):
        for item in given.replace(",", " ").split():
            match = _RANGE.fullmatch(item)
            span = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
            if not 0 < len(span) <= _LONGEST_RANGE:
                raise ValueError
            labels += span
    else:
        values = [given] if isinstance(given, Integral | int) else list(given)
        labels = [int(value) for value in values]
        if labels != values:
            raise ValueError
    if not labels:
        raise ValueError
    return tuple(dict.fromkeys(labels))
