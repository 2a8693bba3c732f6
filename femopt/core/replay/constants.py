"""Replaying Firedrake's blocks with the values that their Constants had when they were recorded.

Those blocks read a Constant's latest value, so a time that was stepped forward would stand still.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from ufl.algorithms import extract_type

from femopt.fem.values import filled, values_of
from femopt.runtime.arrays import Array

Values = list[tuple[fd.Constant, Array]]


def constants_in(block: pyadjoint.Block) -> list[fd.Constant]:
    parts = getattr(block, "__dict__", {}).values()
    forms = [part for part in parts if isinstance(part, ufl.BaseForm | ufl.core.expr.Expr)]
    return list({id(c): c for form in forms for c in extract_type(form, fd.Constant)}.values())


class WatchfulTape(pyadjoint.Tape):
    """It notes the `values` of each block's Constants."""

    def __init__(self) -> None:
        super().__init__()
        self.values: list[Values] = []

    def add_block(self, block: pyadjoint.Block) -> int:
        self.values.append([(constant, values_of(constant)) for constant in constants_in(block)])
        return super().add_block(block)


def with_recorded_constants(tape: pyadjoint.Tape) -> list[pyadjoint.Block]:
    """The tape's blocks. On a user's tape, only the values that were assigned on it are known."""
    blocks = tape.get_blocks()
    values = tape.values if isinstance(tape, WatchfulTape) else _assigned(blocks)
    # A Constant that stays as it is may be changed by the user later, as a weight may.
    changed = [[(c, v) for c, v in one if not np.array_equal(v, values_of(c))] for one in values]
    return [Rewound(b, own) if own else b for b, own in zip(blocks, changed, strict=True)]


def may_have_changed(blocks: Sequence[pyadjoint.Block]) -> bool:
    """Whether they have Constants, of which none is assigned to on the tape."""
    assigned = {id(variable.output) for block in blocks for variable in block.get_outputs()}
    used = {id(constant) for block in blocks for constant in constants_in(block)}
    return bool(used) and used.isdisjoint(assigned)


def _assigned(blocks: Sequence[pyadjoint.Block]) -> list[Values]:
    known: dict[int, Array] = {}
    values = []
    for block in blocks:
        values.append(
            [(c, known[id(c)]) for c in constants_in(block) if id(c) in known] if known else []
        )
        for target, source in zip(block.get_outputs(), block.get_dependencies(), strict=False):
            if isinstance(target.output, fd.Constant):
                given = source.saved_output
                known[id(target.output)] = np.ravel(
                    given if isinstance(given, np.ndarray) else values_of(given)
                )
    return values


@contextmanager
def restored_afterward(constants: Sequence[fd.Constant]) -> Iterator[None]:
    earlier = [values_of(constant) for constant in constants]
    try:
        yield
    finally:
        for constant, values in zip(constants, earlier, strict=True):
            filled(constant, values)


class Rewound(pyadjoint.Block):
    """It shares the original's variables, and sets the Constants for each of its sweeps."""

    def __init__(self, original: pyadjoint.Block, values: Values) -> None:
        super().__init__()
        self.original, self.values = original, values
        self.get_dependencies().extend(original.get_dependencies())
        self.get_outputs().extend(original.get_outputs())

    def around(self, other: pyadjoint.Block) -> Rewound:
        return Rewound(other, self.values)

    def reset(self) -> None:
        self.original.reset()

    def reset_adjoint_state(self) -> None:
        self.original.reset_adjoint_state()

    def recompute(self, markings: bool = False) -> None:
        self._run("recompute", markings)

    def evaluate_adj(self, markings: bool = False) -> None:
        self._run("evaluate_adj", markings)

    def evaluate_tlm(self, markings: bool = False) -> None:
        self._run("evaluate_tlm", markings)

    def evaluate_hessian(self, markings: bool = False) -> None:
        self._run("evaluate_hessian", markings)

    def _run(self, sweep: str, markings: bool) -> None:
        with restored_afterward([constant for constant, _ in self.values]):
            for constant, values in self.values:
                filled(constant, values)
            getattr(self.original, sweep)(markings)
