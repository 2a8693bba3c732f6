"""A tape as a function of arrays."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import firedrake as fd
import numpy as np
import pyadjoint
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from firedrake.petsc import PETSc
from pyadjoint.reduced_functional import AbstractReducedFunctional

from femopt.core.problem import Model
from femopt.core.replay.constants import Rewound, WatchfulTape, with_recorded_constants
from femopt.core.replay.integrals import IntegralBlock
from femopt.core.replay.interpolations import InterpolationBlock
from femopt.core.tape import OperatorBlock, primals, record_functional, space_of
from femopt.fem.values import values_of
from femopt.optimize.operators import Functional
from femopt.runtime import parallel
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError, SolverFailure, reason

T = TypeVar("T")


class TapedFunctional(Functional):
    """A `ReducedFunctional`, with one array for each control.

    For Gauss-Newton, femopt's blocks drop their second-order terms. Other blocks keep theirs.
    """

    def __init__(self, reduced: ReducedFunctional) -> None:
        if not isinstance(reduced, AbstractReducedFunctional):
            raise InputError(f"reduced must be a ReducedFunctional, not {type(reduced).__name__}")
        if not isinstance(getattr(reduced, "functional", 0.0), float):
            raise InputError("reduced must give a number, such as assemble or image_misfit does")
        self.reduced = reduced
        self.spaces = [space_of(control.control) for control in reduced.controls]
        self.blocks = reduced.tape.get_blocks() if hasattr(reduced, "tape") else []
        self.recorded: list[Array] | None = None
        if self.blocks and (blocks := with_recorded_constants(reduced.tape)) != list(self.blocks):
            self.reduced = _with_blocks(reduced, blocks)

    @staticmethod
    def of(build: Callable[[], float], controls: Sequence[Any]) -> TapedFunctional:
        """Records `build()` on a tape of its own, and leaves any other tape as it was."""
        earlier = [control.block_variable for control in controls]
        with pyadjoint.stop_annotating(), pyadjoint.set_working_tape(WatchfulTape()) as tape:
            # A function's variable keeps the value that some tape first saw.
            for control in controls:
                control.create_block_variable().save_output()
            variables = [Control(control) for control in controls]
            continue_annotation()
            try:
                functional = TapedFunctional(ReducedFunctional(build(), variables, tape=tape))
            finally:
                pause_annotation()
                for control, variable in zip(controls, earlier, strict=True):
                    control.block_variable = variable
        for variable in (v for block in functional.blocks for v in block.get_dependencies()):
            is_data = variable.creation_timestep < 0 and variable is variable.output.block_variable
            if is_data and isinstance(variable.output, fd.Function):
                variable.output.create_block_variable()
        functional.recorded = [values_of(control) for control in controls]
        return functional

    def value(self, controls: Sequence[Array]) -> float:
        # Recording was a solve, so the first point costs nothing if it is the recorded one.
        recorded, self.recorded = self.recorded, None
        moved = recorded is None or not all(map(np.array_equal, recorded, controls))
        if not parallel.total(int(moved)):
            return float(self.reduced.functional)
        try:
            return float(self.reduced(primals(self.spaces, controls)))
        except fd.ConvergenceError as error:
            raise SolverFailure(f"a solve on the tape failed: {reason(error)}") from error

    def gradient(self) -> list[Array]:
        return _each(self.reduced.derivative())

    def hessian(self, directions: Sequence[Array], full_newton: bool) -> list[Array]:
        # In parallel, the vectors of earlier sweeps are freed only on request.
        PETSc.garbage_cleanup(parallel.world())
        ours = [block for block in self.blocks if isinstance(block, OperatorBlock)]
        try:
            for block in ours:
                block.full_newton = full_newton
            return _each(self._for_hessians.hessian(primals(self.spaces, directions)))
        finally:
            for block in ours:
                block.full_newton = True
            # pyadjoint would keep them until the next action, through the line search.
            if ours:
                self.reduced.tape.reset_tlm_values()
                self.reduced.tape.reset_hessian_values()

    @cached_property
    def _for_hessians(self) -> ReducedFunctional:
        """The same on a twin of the tape, with femopt's blocks for integrals and interpolations."""
        blocks = list(self.reduced.tape.get_blocks()) if self.blocks else []
        replaced = list(map(_for_hessians, blocks))
        return self.reduced if replaced == blocks else _with_blocks(self.reduced, replaced)

    def operators(self, kind: type[T]) -> list[tuple[T, OperatorBlock]]:
        """The functionals of a kind that are on the tape, each with its block."""
        ours = [block for block in self.blocks if isinstance(block, OperatorBlock)]
        found = [(getattr(block.operator, "functional", None), block) for block in ours]
        return [(functional, block) for functional, block in found if isinstance(functional, kind)]


def _for_hessians(block: pyadjoint.Block) -> pyadjoint.Block:
    if isinstance(block, Rewound):
        return block.around(_for_hessians(block.original))
    kinds = (kind for kind in (IntegralBlock, InterpolationBlock) if kind.can_replace(block))
    return next((kind(block) for kind in kinds), block)


def _with_blocks(reduced: ReducedFunctional, blocks: list[pyadjoint.Block]) -> ReducedFunctional:
    twin = copy.copy(reduced)
    twin.tape = pyadjoint.Tape()
    for block in blocks:
        twin.tape.add_block(block)
    return twin


def _each(duals: Sequence[fd.Cofunction] | fd.Cofunction) -> list[Array]:
    return [values_of(dual) for dual in (duals if isinstance(duals, list | tuple) else [duals])]


class TapedModel(Functional):
    """misfit(model(inputs)) on a tape, which is recorded at the first point that it is given.

    The model takes a function of each of its `spaces`, and returns the state.
    """

    def __init__(self, misfit: Functional, model: Model) -> None:
        self.misfit, self.model = misfit, model
        self.taped: Any = None

    def value(self, inputs: Sequence[Array]) -> float:
        if self.taped is None:
            functions = primals(self.model.spaces, inputs)
            self.taped = TapedFunctional.of(
                lambda: record_functional(self.misfit, self.model.solve(*functions)), functions
            )
        return self.taped.value(inputs)

    def gradient(self) -> list[Array]:
        return self.taped.gradient()

    def hessian(self, direction: Sequence[Array], full_newton: bool) -> list[Array]:
        return self.taped.hessian(direction, full_newton)
