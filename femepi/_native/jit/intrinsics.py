"""Pointers, calls by address, atomic access and vectors of four doubles, which Numba lacks."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

SIGNATURE = types.int64(types.CPointer(types.int64), types.CPointer(types.float64), types.int64)

_INDEX = ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), 4)
# Smaller entries become zero: their products would turn denormal, and a hundred times slower.
_NEGLIGIBLE = 1e-100


class _QuadType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="quad")


@register_model(_QuadType)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_QUAD = _QuadType()


def _pointer_to(kind: Any) -> Any:
    @intrinsic
    def pointer(typing: Any, address: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.inttoptr(args[0], context.get_value_type(signature.return_type))

        return types.CPointer(kind)(types.int64), emit

    return pointer


floats = _pointer_to(types.float64)
singles = _pointer_to(types.float32)
ints = _pointer_to(types.int32)
longs = _pointer_to(types.int64)


@intrinsic
def call(typing: Any, routine: Any, args: Any, reals: Any, step: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(64), [value.type for value in values[1:]])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), values[1:])

    return types.int64(types.int64, *SIGNATURE.args), emit


@intrinsic
def seen(typing: Any, pointer: Any, index: Any) -> Any:
    """`pointer[index]`, with all that the thread which changed it wrote before."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = builder.gep(args[0], [args[1]])
        return builder.load_atomic(place, "acquire", 8, typ=ir.IntType(64))

    return types.int64(pointer, types.int64), emit


@intrinsic
def advance(typing: Any, pointer: Any, index: Any, amount: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("add", builder.gep(args[0], [args[1]]), args[2], "acq_rel")

    return types.int64(pointer, types.int64, types.int64), emit


@intrinsic
def swap(typing: Any, pointer: Any, index: Any, old: Any, new: Any) -> Any:
    """Replace `old` by `new`, unless another thread has changed it first."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = builder.gep(args[0], [args[1]])
        return builder.extract_value(builder.cmpxchg(place, *args[2:], "acq_rel", "acquire"), 1)

    return types.boolean(pointer, types.int64, types.int64, types.int64), emit


def _row(builder: Any, pointer: Any, row: Any) -> Any:
    first = builder.gep(pointer, [builder.mul(row, row.type(4))])
    return builder.bitcast(first, _VECTOR.as_pointer())


def _pack(builder: Any, values: Any) -> Any:
    vector = ir.Constant(_VECTOR, ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, _INDEX(lane))
    return vector


@intrinsic
def load(typing: Any, pointer: Any, row: Any) -> Any:
    """Row `row` of an array with four columns."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_row(builder, *args), align=8, typ=_VECTOR)

    return _QUAD(pointer, types.int64), emit


@intrinsic
def store(typing: Any, pointer: Any, row: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _row(builder, *args[:2]), align=8)
        return context.get_dummy_value()

    return types.none(pointer, types.int64, _QUAD), emit


@intrinsic
def quad(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _pack(builder, args)

    return _QUAD(*[types.float64] * 4), emit


@intrinsic
def madd(typing: Any, total: Any, factor: Any, vector: Any) -> Any:
    """`total + factor * vector`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.v4f64")
        return builder.call(fused, [_pack(builder, [args[1]] * 4), args[2], args[0]])

    return _QUAD(_QUAD, types.float64, _QUAD), emit


@intrinsic
def flush(typing: Any, vector: Any) -> Any:
    """Zero in place of negligible values. NaN stays, so that it is noticed."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        absolute = cgutils.get_or_insert_function(builder.module, kind, "llvm.fabs.v4f64")
        size = builder.call(absolute, args)
        small = builder.fcmp_ordered("<", size, ir.Constant(_VECTOR, [_NEGLIGIBLE] * 4))
        return builder.select(small, ir.Constant(_VECTOR, [0.0] * 4), args[0])

    return _QUAD(_QUAD), emit
