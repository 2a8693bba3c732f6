"""Which rates an inversion estimates. They enter as logarithms, so they stay positive."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError

_WIDEST_FACTOR = 30.0


def _all_names(rates: Array) -> tuple[str, ...]:
    return (*("white", "gray", "fiber")[: len(rates) - 1], "growth")


@dataclass(frozen=True, eq=False)
class RateUnknowns:
    """rates = `guess` · exp(`pattern` x), where x has one entry for each of the `names`."""

    names: tuple[str, ...]
    guess: Array
    pattern: Array

    @staticmethod
    def of(names: tuple[str, ...], guess: Array) -> RateUnknowns:
        names = tuple(dict.fromkeys(names))
        if "fiber" in names and "fiber" not in _all_names(guess):
            raise InputError("`--estimate fiber` needs `--dti`")
        pattern = np.zeros((len(guess), len(names)))
        for column, name in enumerate(names):
            pattern[
                slice(0, -1) if name == "diffusion" else _all_names(guess).index(name), column
            ] = 1
            if not guess @ pattern[:, column]:
                raise InputError(f"`--estimate {name}` needs a first guess above 0")
        return RateUnknowns(names, guess, pattern)

    @property
    def all_names(self) -> tuple[str, ...]:
        return _all_names(self.guess)

    @property
    def bounds(self) -> tuple[Array, Array]:
        widest = np.full(len(self.names), np.log(_WIDEST_FACTOR))
        return -widest, widest

    def rates(self, logarithms: Array) -> Array:
        return self.guess * np.exp(self.pattern @ logarithms)

    def jacobian(self, logarithms: Array) -> Array:
        return self.rates(logarithms)[:, None] * self.pattern
