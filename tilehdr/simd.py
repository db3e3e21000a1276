"""Sixteen float32 lanes as one Numba value.

These are LLVM's portable `<16 x float>` operations: one register with AVX-512, two with AVX2, four with NEON or SSE.
Loads and stores take a raw pointer and an offset in floats, and check no bounds.
"""

import operator
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder as Builder
from llvmlite.ir import Value
from numba import extending, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 16
IN_ONE_REGISTER = "+avx512f" in os.environ.get("NUMBA_CPU_FEATURES", get_host_cpu_features())
_FLOAT, _INT = ir.FloatType(), ir.IntType(32)
_VECTOR = ir.VectorType(_FLOAT, LANES)

# Numba's annotations keep the typing context as an argument, which callers never pass.
intrinsic: Any = extending.intrinsic


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="float32x16")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: _Lanes) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_lanes = _Lanes()
_floats = types.CPointer(types.float32)


def aligned_zeros(*shape: int) -> np.ndarray:
    """A float32 array that starts on a cache line: a vector that straddles two costs double."""
    size = int(np.prod(shape))
    spare = np.zeros(size + LANES, np.float32)
    start = -spare.ctypes.data % (4 * LANES) // 4
    return spare[start : start + size].reshape(shape)


def _emit(signature: Any, build: Callable[..., Value]) -> tuple[Any, Callable[..., Value]]:
    return signature, lambda context, builder, _, values: build(builder, *values) or context.get_dummy_value()


def _call(builder: Builder, name: str, result: ir.Type, *values: Value) -> Value:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _shuffle(builder: Builder, first: Value, second: Value, order: Any) -> Value:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, len(order)), list(order)))


def _address(builder: Builder, base: Value, offset: Value, width: int) -> Value:
    return builder.bitcast(builder.gep(base, [offset]), ir.VectorType(_FLOAT, width).as_pointer())


def _runs(builder: Builder, base: Value, offset: Value, starts: Value) -> list[Value]:
    steps = cgutils.unpack_tuple(builder, starts)
    return [_address(builder, base, builder.add(offset, step), LANES // len(steps)) for step in steps]


@intrinsic
def pointer(_: Any, array: Any) -> Any:
    """The start of a contiguous array. Indexing it skips reference counts and the wrap of negative indices.

    A pointer does not keep its array alive, so take it only of a kernel's arguments.
    """

    def build(context: Any, builder: Builder, _: Any, values: Any) -> Value:
        return context.make_array(array)(context, builder, values[0]).data

    return (types.CPointer(array.dtype)(array), build) if array.layout == "C" else None


@intrinsic
def advance(_: Any, base: Any, offset: Any) -> Any:
    """The pointer `offset` elements further on."""
    return _emit(base(base, types.intp), lambda builder, base, offset: builder.gep(base, [offset]))


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """One number in every lane."""

    def build(builder: Builder, value: Value) -> Value:
        first = builder.insert_element(_VECTOR(ir.Undefined), value, _INT(0))
        return _shuffle(builder, first, first, [0] * LANES)

    return _emit(_lanes(types.float32), build)


@intrinsic
def load(_: Any, base: Any, offset: Any) -> Any:
    return _emit(_lanes(_floats, types.intp), lambda b, base, at: b.load(_address(b, base, at, LANES), align=4))


@intrinsic
def store(_: Any, base: Any, offset: Any, value: Any) -> Any:
    def build(builder: Builder, base: Value, offset: Value, value: Value) -> None:
        builder.store(value, _address(builder, base, offset, LANES), align=4)

    return _emit(types.none(_floats, types.intp, _lanes), build)


@intrinsic
def gather(_: Any, base: Any, offset: Any, starts: Any) -> Any:
    """Two runs of eight floats, or four of four, that begin at `offset` plus each of the tuple `starts`."""

    def build(builder: Builder, *at: Value) -> Value:
        parts = [builder.load(run, align=4) for run in _runs(builder, *at)]
        while len(parts) > 1:
            order = range(2 * parts[0].type.count)
            parts = [_shuffle(builder, low, high, order) for low, high in zip(parts[::2], parts[1::2], strict=True)]
        return parts[0]

    return _emit(_lanes(_floats, types.intp, starts), build)


@intrinsic
def scatter_add(_: Any, base: Any, offset: Any, starts: Any, value: Any) -> Any:
    """Add to the floats that `gather` would read."""

    def build(builder: Builder, base: Value, offset: Value, starts: Value, value: Value) -> None:
        runs = _runs(builder, base, offset, starts)
        width = LANES // len(runs)
        for index, run in enumerate(runs):
            part = _shuffle(builder, value, value, range(width * index, width * (index + 1)))
            builder.store(builder.fadd(builder.load(run, align=4), part), run, align=4)

    return _emit(types.none(_floats, types.intp, starts, _lanes), build)


@intrinsic
def fma(_: Any, first: Any, second: Any, addend: Any) -> Any:
    """first · second + addend, fused where the processor can."""
    return _emit(_lanes(_lanes, _lanes, _lanes), lambda b, *values: _call(b, "llvm.fmuladd.v16f32", _VECTOR, *values))


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes, by halves."""

    def build(builder: Builder, value: Value) -> Value:
        for half in (8, 4, 2, 1):
            low, high = (_shuffle(builder, value, value, range(start, start + half)) for start in (0, half))
            value = builder.fadd(low, high)
        return builder.extract_element(value, _INT(0))

    return _emit(types.float32(_lanes), build)


@intrinsic
def pair_sums(_: Any, first: Any, second: Any) -> Any:
    """The sums of adjacent lanes: eight of `first`, then eight of `second`. Four rounds total sixteen vectors."""

    def build(builder: Builder, first: Value, second: Value) -> Value:
        return builder.fadd(*(_shuffle(builder, first, second, range(start, 2 * LANES, 2)) for start in (0, 1)))

    return _emit(_lanes(_lanes, _lanes), build)


@intrinsic
def below(_: Any, first: Any, second: Any) -> Any:
    """A bit for each lane where first < second."""

    def build(builder: Builder, first: Value, second: Value) -> Value:
        bits = builder.bitcast(builder.fcmp_ordered("<", first, second), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return _emit(types.int64(_lanes, _lanes), build)


@intrinsic
def count_bits(_: Any, bits: Any) -> Any:
    return _emit(types.int64(types.int64), lambda builder, bits: builder.ctpop(bits))


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """The position of the lowest bit that is set."""
    return _emit(types.int64(types.int64), lambda builder, bits: builder.cttz(bits, cgutils.true_bit))


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @type_callable(operation)
    def _type(_: Any) -> Any:
        return lambda first, second: _lanes if first == second == _lanes else None

    @lower_builtin(operation, _Lanes, _Lanes)
    def _lower(_: Any, builder: Builder, signature: Any, values: Any) -> Value:
        return getattr(builder, instruction)(*values)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
