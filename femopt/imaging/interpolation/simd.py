"""Four numbers at a time, in one vector register, for Numba's kernels.

Numba vectorizes only whole loops, and an interpolation reads from another place in each pass.
"""

from __future__ import annotations

from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from femopt.runtime.arrays import Array

_LANES = 4
_FAST = ("fast",)


@intrinsic
def four(_: Any, flat: Any, start: Any) -> Any:
    """`flat[start : start + 4]` as a tuple. Nothing checks the bounds."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        data = context.make_array(flat)(context, builder, arguments[0]).data
        kind = ir.VectorType(context.get_value_type(flat.dtype), _LANES)
        place = builder.bitcast(builder.gep(data, [arguments[1]]), kind.as_pointer())
        return _as_tuple(builder, builder.load(place, align=flat.dtype.bitwidth // 8))

    return types.UniTuple(flat.dtype, _LANES)(flat, types.intp), emit


@intrinsic
def mixed(_: Any, weights: Any, rows: Any) -> Any:
    """Σ weights[n] rows[n], for a tuple of rows of four."""
    row = rows.dtype

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        total = None
        for n in range(len(rows)):
            weight, entries = (builder.extract_value(argument, n) for argument in arguments)
            weight = context.cast(builder, weight, weights[n], row.dtype)
            factors = _as_vector(builder, [weight] * _LANES), _from_tuple(builder, entries)
            term = builder.fmul(*factors, flags=_FAST)
            total = term if total is None else builder.fadd(total, term, flags=_FAST)
        return _as_tuple(builder, total)

    return row(weights, rows), emit


@intrinsic
def store_four(_: Any, flat: Any, start: Any, values: Any) -> Any:
    """`flat[start : start + 4] = values`. Nothing checks the bounds."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        data = context.make_array(flat)(context, builder, arguments[0]).data
        vector = _from_tuple(builder, arguments[2])
        place = builder.bitcast(builder.gep(data, [arguments[1]]), vector.type.as_pointer())
        builder.store(vector, place, align=flat.dtype.bitwidth // 8)

    return types.none(flat, types.intp, types.UniTuple(flat.dtype, _LANES)), emit


@intrinsic
def trilinear_four(_: Any, flat: Any, corners: Any, fractions: Any) -> Any:
    """Interpolate in a cell of a field with four components, which come last.

    `corners` are the starts of the cell's four edges along the last axis of space. The two ends
    of such an edge are adjacent, and so fill one register of eight.
    """

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        data = context.make_array(flat)(context, builder, arguments[0]).data
        kind = ir.VectorType(context.get_value_type(flat.dtype), 2 * _LANES).as_pointer()
        starts = (builder.extract_value(arguments[1], n) for n in range(4))
        places = (builder.bitcast(builder.gep(data, [start]), kind) for start in starts)
        a, b, c, d = (builder.load(place, align=flat.dtype.bitwidth // 8) for place in places)

        def between(low: Any, high: Any, axis: int) -> Any:
            fraction = _as_vector(
                builder, [builder.extract_value(arguments[2], axis)] * low.type.count
            )
            rise = builder.fmul(fraction, builder.fsub(high, low), flags=_FAST)
            return builder.fadd(low, rise, flags=_FAST)

        both = between(between(a, b, 1), between(c, d, 1), 0)
        lanes = [builder.extract_element(both, ir.IntType(32)(n)) for n in range(2 * _LANES)]
        low, high = _as_vector(builder, lanes[:_LANES]), _as_vector(builder, lanes[_LANES:])
        return _as_tuple(builder, between(low, high, 2))

    corners, fractions = types.UniTuple(types.intp, 4), types.UniTuple(flat.dtype, 3)
    return types.UniTuple(flat.dtype, _LANES)(flat, corners, fractions), emit


def _from_tuple(builder: Any, values: Any) -> Any:
    return _as_vector(builder, [builder.extract_value(values, lane) for lane in range(_LANES)])


def _as_vector(builder: Any, values: list[Any]) -> Any:
    vector = ir.Constant(ir.VectorType(values[0].type, len(values)), ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
    return vector


def _as_tuple(builder: Any, vector: Any) -> Any:
    values = ir.Constant(ir.ArrayType(vector.type.element, _LANES), ir.Undefined)
    for lane in range(_LANES):
        value = builder.extract_element(vector, ir.IntType(32)(lane))
        values = builder.insert_value(values, value, lane)
    return values


@numba.njit(cache=True, fastmath=True, inline="always")
def four_rows(flat: Array, at: int, row: int) -> tuple[Any, Any, Any, Any]:
    return four(flat, at), four(flat, at + row), four(flat, at + 2 * row), four(flat, at + 3 * row)


@numba.njit(cache=True, fastmath=True, inline="always")
def dot_four(a: Any, b: Any) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]
