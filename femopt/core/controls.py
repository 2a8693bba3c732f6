"""The controls of a user's functional as one array."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
from mpi4py import MPI
from pyadjoint.reduced_functional import AbstractReducedFunctional
from ufl import Form

from femopt.core.statistics.metrics import Inverse, inverse_of, inverse_of_penalty, riesz_map
from femopt.core.statistics.scalars import ScalarParameter
from femopt.core.tape import primals, space_of
from femopt.fem.inspection import require_function
from femopt.fem.meshes import node_points
from femopt.fem.values import Space, Taped, is_field, is_nodal, scalars_of, values_of
from femopt.optimize.objective import ControlSpace, Preconditioner
from femopt.optimize.operators import LinearMap, Operator
from femopt.runtime import parallel
from femopt.runtime.arrays import Array
from femopt.runtime.errors import InputError


class Controls:
    """Beside fields, the numbers are the first rank's. Without fields, every rank has them all.

    The optimizer's unknowns are the controls' values, and for a positive parameter its logarithm.
    """

    def __init__(
        self,
        reduced: AbstractReducedFunctional,
        names: Sequence[str] = (),
        given: Sequence[Any] = (),
    ) -> None:
        self.controls, self.names = list(reduced.controls), list(names)
        self.parameters = {
            n: one for n, one in enumerate(given) if isinstance(one, ScalarParameter)
        }
        self.logarithmic = [n for n, one in self.parameters.items() if one.positive]
        for control in self.controls:
            if isinstance(control.control, fd.Constant):
                raise InputError(
                    "Firedrake's own blocks do not follow a Constant; make the control a "
                    'Function(FunctionSpace(mesh, "R", 0))'
                )
            if not isinstance(control.control, pyadjoint.AdjFloat):
                require_function(control.control, "a control")
        self.spaces = [space_of(control.control) for control in self.controls]
        self.replicated = [not is_field(space) for space in self.spaces]
        self.comm, self.distributed = _communicator(reduced, self.spaces), not all(self.replicated)
        self.shapes = [values_of(control.control).shape for control in self.controls]
        has_numbers = self.comm.rank == 0 or not self.distributed
        self.sizes = [
            int(has_numbers) if replicated else int(np.prod(shape))
            for replicated, shape in zip(self.replicated, self.shapes, strict=True)
        ]

    def space(self, bounds: Any) -> ControlSpace:
        """Gradients are measured in each control's `riesz_map`."""
        is_bounded = bounds is not None or any(one.bounds for one in self.parameters.values())
        limits = _bounds(self, bounds) if is_bounded else None
        return ControlSpace(
            _Embedding(self) if self.logarithmic else LinearMap(self.split, self.join),
            self.distributed,
            limits,
            lambda dual: self.each(self.riesz_maps, dual),
            has_metric=True,
            labels=self.labels,
        )

    @cached_property
    def riesz_maps(self) -> list[Inverse]:
        return [riesz_map(control) for control in self.controls]

    def preconditioner(
        self, given: Any, penalty: Form | None = None, priors: Mapping[int, Inverse] | None = None
    ) -> Preconditioner:
        """For each control the given one, or else its prior's, the penalty's or the Riesz map."""
        if isinstance(given, Preconditioner):
            return given
        entries = enumerate(zip(self.one_each(given, "preconditioner"), self.controls, strict=True))
        inverses = [
            (priors or {}).get(n) or inverse_of_penalty(penalty, control)
            if entry is None
            else inverse_of(entry, control, "preconditioner")
            for n, (entry, control) in entries
        ]

        def apply(dual: Array) -> Array:
            return self.each([a or b for a, b in zip(inverses, self.riesz_maps, strict=True)], dual)

        if self.distributed:
            return Preconditioner(apply)
        return Preconditioner(apply, lambda: np.diag(1 / apply(np.ones(len(inverses)))))

    def each(self, maps: Sequence[Inverse], joined: Array) -> Array:
        pairs = zip(maps, self.split(joined), strict=True)
        return self.join([apply(part) for apply, part in pairs])

    def title(self, index: int) -> str:
        return self.names[index] if self.names else f"control {index + 1}"

    def unit(self, index: int) -> Array:
        """The direction in which one control's unknowns change by 1."""
        return self.join([np.full(shape, float(n == index)) for n, shape in enumerate(self.shapes)])

    def current(self) -> Array:
        return self.unknowns([values_of(control.tape_value()) for control in self.controls])

    def unknowns(self, values: Sequence[Array]) -> Array:
        with np.errstate(divide="ignore"):
            return self.join(
                [np.log(v.clip(0)) if n in self.logarithmic else v for n, v in enumerate(values)]
            )

    def values(self, unknowns: Array) -> list[Array]:
        with np.errstate(over="ignore"):
            return [
                np.exp(v) if n in self.logarithmic else v
                for n, v in enumerate(self.split(unknowns))
            ]

    def derivatives(self, unknowns: Array) -> Array:
        """The derivative of each value in its unknown."""
        values = enumerate(self.values(unknowns))
        return self.join([v if n in self.logarithmic else np.ones_like(v) for n, v in values])

    def join(self, arrays: Sequence[Array]) -> Array:
        pairs = zip(arrays, self.sizes, strict=True)
        return np.concatenate([np.ravel(array)[:size] for array, size in pairs])

    def split(self, joined: Array) -> list[Array]:
        parts = np.split(joined, np.cumsum(self.sizes)[:-1])
        return [
            parallel.total(part.sum(keepdims=True))
            if replicated and self.distributed
            else part.reshape(shape)
            for part, replicated, shape in zip(parts, self.replicated, self.shapes, strict=True)
        ]

    def functions(self, joined: Array) -> list[Taped]:
        return primals(self.spaces, self.values(joined))

    def one_each(self, given: Any, name: str) -> list[Any]:
        """An argument that is a list with an entry for each control, or the only one's entry."""
        if given is None:
            return [None] * len(self.controls)
        if isinstance(given, Mapping):
            for key in set(given).difference(self.names):
                raise InputError(f"{name} names {key!r}, which is not the name of a control")
            return [given.get(key) for key in self.names]
        entries = list(given) if isinstance(given, list | tuple) else [given]
        if len(entries) != len(self.controls):
            raise InputError(
                f"{name} needs one entry for each of the {len(self.controls)} controls"
            )
        return entries

    def spread(self, index: int, value: Taped, name: str) -> Array:
        """A number, or a function of that control's space, as its array."""
        space = space_of(value)
        if is_field(space):
            if space != self.spaces[index]:
                raise InputError(f"{name} must be a number or a function of its control's space")
            return values_of(value)
        try:
            return np.full(self.shapes[index], values_of(value).item())
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be a number or a function, not {value!r}") from error

    def directions(self, given: Any) -> tuple[Array, Array]:
        """Two for a Taylor test. Those that are not given are random, and as large as a control."""
        random = np.random.default_rng(parallel.rank())

        def like(values: Array, replicated: bool) -> Array:
            size = max(map(abs, parallel.extremes(values))) or 1.0
            drawn = size * random.uniform(0.2, 1, values.shape)
            return parallel.on_root(lambda: drawn) if replicated else drawn

        along, other = (
            list(map(like, self.split(self.current()), self.replicated)) for _ in range(2)
        )
        for index, entry in enumerate(self.one_each(given, "direction")):
            if entry is not None:
                along[index] = self.spread(index, entry, "direction")
        return self.join(along), self.join(other)

    def labels(self) -> Array:
        """A number for each unknown, by which a checkpoint finds it on any number of ranks."""
        labels = []
        for index, (space, replicated) in enumerate(zip(self.spaces, self.replicated, strict=True)):
            one = _hashed(np.zeros((1, 1)), index, 0) if replicated else node_labels(space, index)
            labels.append(one)
        return self.join(labels)


class _Embedding(Operator):
    """From the unknowns to the controls' values, where some are logarithms."""

    def __init__(self, controls: Controls) -> None:
        self.controls = controls
        marks = [
            np.full(shape, n in controls.logarithmic) for n, shape in enumerate(controls.shapes)
        ]
        self.is_logarithm = controls.join(marks)

    def evaluate(self, inputs: Array) -> list[Array]:
        self.derivatives = self.controls.derivatives(inputs)
        return self.controls.values(inputs)

    def tangent(self, direction: Array) -> list[Array]:
        return self.controls.split(self.derivatives * direction)

    def adjoint(self, weights: list[Array]) -> Array:
        return self.derivatives * self.controls.join(weights)

    def second_order(self, weights: list[Array], direction: Array) -> Array:
        return self.is_logarithm * direction * self.adjoint(weights)


def node_labels(space: Space, index: int) -> Array:
    """A number for each unknown of the control with this index, alike on any number of ranks."""
    return np.concatenate([_hashed(_places(part), index, n) for n, part in enumerate(space)])


def _places(space: Space) -> Array:
    """A row of integers for each unknown: where its node and its cell are, and its component."""
    if not is_nodal(space):
        # These unknowns turn with their cells, so they can only resume on as many ranks.
        count = values_of(fd.Function(space)).size
        return np.column_stack(
            np.broadcast_arrays(np.arange(count), parallel.rank(), parallel.size())
        )
    points, domain = node_points(space), space.mesh()
    if space.finat_element.is_dg():
        with pyadjoint.stop_annotating():
            centers = fd.Function(fd.VectorFunctionSpace(domain, "DG", 0))
            centers.interpolate(fd.SpatialCoordinate(domain))
            at_nodes = fd.Function(fd.VectorFunctionSpace(domain, scalars_of(space).ufl_element()))
            points = np.column_stack(
                [points, values_of(at_nodes.interpolate(centers)).reshape(points.shape)]
            )
    extent = max(map(abs, parallel.extremes(values_of(domain.coordinates))))
    # An odd offset, so that round coordinates do not lie where rounding could tip them.
    places = np.floor(np.column_stack([points]) / extent * 2**24 + np.sqrt(0.1))
    components = np.tile(np.arange(space.block_size), len(places))
    return np.column_stack([np.repeat(places, space.block_size, axis=0), components])


def _hashed(rows: Array, *prefix: int) -> Array:
    """Fowler, Noll and Vo's mixing, a word at a time."""
    mixed = np.full(len(rows), 0xCBF29CE484222325, np.uint64)
    for column in (*(np.full(len(rows), n) for n in prefix), *rows.T):
        mixed = (mixed ^ column.astype(np.int64).view(np.uint64)) * np.uint64(0x100000001B3)
        mixed ^= mixed >> np.uint64(29)
    return mixed.view(np.int64)


def _bounds(controls: Controls, given: Any) -> tuple[Array, Array]:
    is_pair = isinstance(given, list | tuple) and len(given) == 2
    if len(controls.controls) == 1 and is_pair:
        given = [given]
    lower, upper = [], []
    for index, pair in enumerate(controls.one_each(given, "bounds")):
        if (own := index in controls.parameters and controls.parameters[index].bounds) and pair:
            raise InputError(f"{controls.title(index)} has bounds in two places; give them once")
        pair = own or pair
        if pair is not None and not (isinstance(pair, list | tuple) and len(pair) == 2):
            raise InputError("bounds must be a pair (lower, upper) for each control, or None")
        low, high = pair or (None, None)
        lower.append(controls.spread(index, -np.inf if low is None else low, "a bound"))
        upper.append(controls.spread(index, np.inf if high is None else high, "a bound"))
    joined = controls.unknowns(lower), controls.unknowns(upper)
    if parallel.total(int(not (joined[0] <= joined[1]).all())):
        raise InputError("a lower bound lies above its upper bound")
    return joined


def _communicator(reduced: AbstractReducedFunctional, spaces: Sequence[Space | None]) -> Any:
    """That of the controls' mesh. If all are plain numbers, that of a mesh on the tape."""
    blocks = reduced.tape.get_blocks() if hasattr(reduced, "tape") else []
    taped = [space_of(v.output) for block in blocks for v in block.get_outputs()]
    comms = [space.comm for space in spaces if space is not None]
    if any(MPI.Comm.Compare(comm, comms[0]) > MPI.CONGRUENT for comm in comms):
        raise InputError("the controls' meshes must have one communicator")
    return [*comms, *(space.comm for space in taped if space is not None), parallel.world()][0]
