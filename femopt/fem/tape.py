"""Whole operators as single pyadjoint blocks, and a tape as a function of arrays."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import firedrake as fd
import numpy as np
import pyadjoint
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from firedrake.petsc import PETSc

from femopt.runtime.arrays import Array
from femopt.runtime.errors import SolverFailure
from femopt.fem.algebra import filled


class Operator(Protocol):
    """A map between lists of arrays. Each method works at the point of those above it."""

    def evaluate(self, inputs: Sequence[Array]) -> list[Array]: ...

    def adjoint(self, weights: Sequence[Array]) -> list[Array]: ...

    def tangent(self, directions: Sequence[Array]) -> list[Array]: ...

    def second_adjoint(self, weights: Sequence[Array], exact: bool) -> list[Array]:
        """The adjoint's derivative along the tangent; without `exact`, as Gauss-Newton has it."""


def record(operator: Operator, inputs: Sequence[Any], spaces: Sequence[Any]) -> list[Any]:
    """Apply an operator to functions, as one block of the tape. A space of None gives a number."""
    with pyadjoint.stop_annotating():
        arrays = operator.evaluate([_array(function) for function in inputs])
        outputs = [_primal(space, array) for space, array in zip(spaces, arrays, strict=True)]
    if pyadjoint.annotate_tape():
        block = OperatorBlock(operator, [f.function_space() for f in inputs], spaces)
        for function in inputs:
            block.add_dependency(function)
        pyadjoint.get_working_tape().add_block(block)
        for output in outputs:
            block.add_output(output.create_block_variable())
    return outputs


class OperatorBlock(pyadjoint.Block):
    """Converts between pyadjoint's values and an `Operator`'s arrays."""

    def __init__(
        self, operator: Operator, input_spaces: Sequence[Any], output_spaces: Sequence[Any]
    ) -> None:
        super().__init__()
        self.operator, self.input_spaces, self.output_spaces = operator, input_spaces, output_spaces
        self.exact = True

    def prepare_recompute_component(self, inputs: list[Any], _: Any) -> list[Array]:
        return self.operator.evaluate([_array(value) for value in inputs])

    def prepare_evaluate_tlm(self, _: Any, directions: list[Any], __: Any) -> list[Array]:
        return self.operator.tangent(_arrays(directions, self.input_spaces))

    def prepare_evaluate_adj(self, _: Any, weights: list[Any], __: Any) -> list[Array]:
        return self.operator.adjoint(_arrays(weights, self.output_spaces))

    def prepare_evaluate_hessian(self, _: Any, weights: list[Any], *__: Any) -> list[Array]:
        return self.operator.second_adjoint(_arrays(weights, self.output_spaces), self.exact)

    def recompute_component(self, *arguments: Any) -> Any:
        *_, index, arrays = arguments
        return _primal(self.output_spaces[index], arrays[index])

    evaluate_tlm_component = recompute_component

    def evaluate_adj_component(self, *arguments: Any) -> Any:
        *_, index, arrays = arguments
        return filled(fd.Cofunction(self.input_spaces[index].dual()), arrays[index])

    def evaluate_hessian_component(self, *arguments: Any) -> Any:
        *_, index, _, arrays = arguments
        return self.evaluate_adj_component(index, arrays)


class TapedFunctional:
    """Records `build()` and offers the resulting `ReducedFunctional` of `controls` on arrays."""

    def __init__(self, build: Callable[[], Any], controls: Sequence[Any]) -> None:
        self.spaces = [control.function_space() for control in controls]
        self.point: list[Array] | None = [_array(control) for control in controls]
        with pyadjoint.set_working_tape() as tape:
            continue_annotation()
            try:
                variables = [Control(control) for control in controls]
                self.reduced = ReducedFunctional(build(), variables, tape=tape)
            finally:
                pause_annotation()
        self.blocks = [block for block in tape.get_blocks() if isinstance(block, OperatorBlock)]

    def value(self, controls: Sequence[Array]) -> float:
        # Recording was a solve, so the first point costs nothing if it is the recorded one.
        recorded, self.point = self.point, None
        moved = recorded is None or not all(map(np.array_equal, recorded, controls))
        if not fd.COMM_WORLD.allreduce(int(moved)):
            return float(self.reduced.functional)
        try:
            return float(self.reduced(self._functions(controls)))
        except SolverFailure:
            return math.inf

    def gradient(self) -> list[Array]:
        return [_array(dual) for dual in self.reduced.derivative()]

    def hessian(self, directions: Sequence[Array], exact: bool) -> list[Array]:
        # In parallel, the vectors of earlier sweeps are freed only on request.
        PETSc.garbage_cleanup()
        for block in self.blocks:
            block.exact = exact
        return [_array(dual) for dual in self.reduced.hessian(self._functions(directions))]

    def _functions(self, arrays: Sequence[Array]) -> list[Any]:
        return [_primal(space, array) for space, array in zip(self.spaces, arrays, strict=True)]


def _array(value: Any) -> Array:
    if hasattr(value, "dat"):
        return value.dat.data_ro.copy()
    return np.array([float(value)])


def _arrays(values: Sequence[Any], spaces: Sequence[Any]) -> list[Array]:
    return [
        _array(value if value is not None else 0.0 if space is None else fd.Function(space))
        for value, space in zip(values, spaces, strict=True)
    ]


def _primal(space: Any, array: Array) -> Any:
    return pyadjoint.AdjFloat(array[0]) if space is None else filled(fd.Function(space), array)
