"""Which rates an inversion estimates. They enter as logarithms, so they stay positive."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError
from femopt.tumor.options import SENSITIVITIES

WIDEST_FACTOR, GREATEST_STRENGTH = 30.0, 4.0
_CAPACITIES = 0.25, 2.0
# The prior's standard deviation of a sensitivity's logarithm, which few scans may leave open.
SENSITIVITY_DEVIATION = 1.5


@dataclass(frozen=True, eq=False)
class RateUnknowns:
    """rates = `guess` · exp(`pattern` x), where x has one entry for each of the `names`.

    The rates are the tissues' diffusions, the growth, and a larger model's further ones.
    """

    names: tuple[str, ...]
    all_names: tuple[str, ...]
    guess: Array
    pattern: Array
    least_ratio: float | None = None

    @staticmethod
    def of(
        names: Sequence[str], guess: Array, further: Mapping[str, float] | None = None
    ) -> RateUnknowns:
        """`guess` ends with the growth. Names of further rates that are not given are left out."""
        further, tissues = further or {}, ("white", "gray", "fiber")[: len(guess) - 1]
        all_names, guess = (*tissues, "growth", *further), np.append(guess, [*further.values()])
        if "fiber" in names and "fiber" not in tissues:
            raise InputError("`--estimate fiber` needs `--dti`")
        names = tuple(name for name in dict.fromkeys(names) if name in ("diffusion", *all_names))
        pattern = np.zeros((len(guess), len(names)))
        for column, name in enumerate(names):
            pattern[:, column] = np.isin(all_names, tissues if name == "diffusion" else name)
            if not guess @ pattern[:, column]:
                raise InputError(f"`--estimate {name}` needs a first guess above 0")
        return RateUnknowns(names, all_names, guess, pattern)

    def with_front_of(self, least: float) -> RateUnknowns:
        """With sqrt(k/ρ) kept above a length. The unknowns of k and ρ then set k/ρ and kρ."""
        if not {"diffusion", "growth"} <= {*self.names}:
            return self
        pattern, columns = self.pattern.copy(), [*map(self.names.index, ("diffusion", "growth"))]
        pattern[:, columns] = pattern[:, columns] @ [[0.5, 1], [-0.5, 1]]
        guess = self.named(self.guess)
        return replace(
            self, pattern=pattern, least_ratio=least**2 * guess["growth"] / guess["white"]
        )

    @property
    def bounds(self) -> tuple[Array, Array]:
        lower, upper = np.outer([-1, 1], np.full(len(self.names), np.log(WIDEST_FACTOR)))
        if "strength" in self.names:
            guess = self.named(self.guess)["strength"]
            upper[self.names.index("strength")] = np.log(GREATEST_STRENGTH / guess)
        if self.least_ratio:
            n = self.names.index("diffusion")
            lower[n] = np.log(self.least_ratio)
            upper[n] += max(lower[n], 0)
        if "capacity" in self.names:
            n, guess = self.names.index("capacity"), self.named(self.guess)["capacity"]
            lower[n], upper[n] = np.log(_CAPACITIES[0]), np.log(_CAPACITIES[1] / guess)
        return lower, upper

    @property
    def penalized(self) -> Array:
        return np.isin(self.names, [*SENSITIVITIES.values()]) / SENSITIVITY_DEVIATION**2

    def factor_of_ratio(self) -> Array:
        """The row that gives the logarithm of the factor on k_W/ρ."""
        return self.pattern[0] - self.pattern[self.all_names.index("growth")]

    def named(self, rates: Array) -> dict[str, float]:
        return dict(zip(self.all_names, rates.tolist(), strict=True))

    def rates(self, logarithms: Array) -> Array:
        return self.guess * np.exp(self.pattern @ logarithms)
