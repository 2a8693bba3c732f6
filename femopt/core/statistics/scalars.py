"""A number to estimate, with its limits."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Real

from femopt.runtime.errors import InputError


@dataclass(frozen=True)
class ScalarParameter:
    """A control that is one number.

    Parameters
    ----------
    value : float
        The first guess.
    bounds : pair, optional
        (lower, upper), each a number or None.
    positive : bool
        Estimate its logarithm. It then stays above 0, and so do its intervals.

    Examples
    --------
    >>> controls = {"diffusivity": femopt.ScalarParameter(10.0, positive=True)}
    """

    value: float
    _: KW_ONLY
    bounds: tuple[float | None, float | None] | None = None
    positive: bool = False

    def __post_init__(self) -> None:
        if not (isinstance(self.value, Real) and math.isfinite(self.value)):
            raise InputError(f"a parameter's value must be a finite number, not {self.value!r}")
        if self.positive and self.value <= 0:
            raise InputError(f"a positive parameter cannot start at {self.value:g}")
