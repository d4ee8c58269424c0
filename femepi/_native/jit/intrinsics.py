"""Pointers, calls by address, atomic access and vectors of four doubles, which Numba lacks."""

from collections.abc import Callable, Sequence
from functools import wraps

from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core import cgutils
from numba.core.typing import Signature
from numba.extending import intrinsic, models, register_model

_LONG, _DOUBLE = types.int64, types.float64
_LONGS, _DOUBLES = types.CPointer(_LONG), types.CPointer(_DOUBLE)
SIGNATURE = _LONG(_LONGS, _DOUBLES, _LONG)

_INDEX = ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), 4)
# Smaller entries become zero: their products would turn denormal, and a hundred times slower.
_NEGLIGIBLE = 1e-100


class _QuadType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="quad")


@register_model(_QuadType)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: types.Type) -> None:
        super().__init__(manager, kind, _VECTOR)


_QUAD = _QuadType()


def _emitted(signature: Signature) -> Callable[[Callable], Callable]:
    """Numba code calls the function without its builder, and gets the instructions in place."""

    def define(emit: Callable) -> Callable:
        @wraps(emit)
        def typed(*given: object) -> tuple[Signature, Callable]:
            return signature, lambda context, builder, _, args: emit(builder, *args)

        return intrinsic(typed)

    return define


def _pointer_to(kind: types.Type, element: ir.Type) -> Callable:
    @_emitted(types.CPointer(kind)(_LONG))
    def pointer(builder: IRBuilder, address: Value) -> Value:
        return builder.inttoptr(address, element.as_pointer())

    return pointer


floats = _pointer_to(_DOUBLE, ir.DoubleType())
singles = _pointer_to(types.float32, ir.FloatType())
ints = _pointer_to(types.int32, ir.IntType(32))
longs = _pointer_to(_LONG, ir.IntType(64))


@_emitted(_LONG(_LONG, *SIGNATURE.args))
def call(builder: IRBuilder, routine: Value, args: Value, reals: Value, step: Value) -> Value:
    kind = ir.FunctionType(ir.IntType(64), [args.type, reals.type, step.type])
    return builder.call(builder.inttoptr(routine, kind.as_pointer()), [args, reals, step])


@_emitted(_LONG(_LONGS, _LONG))
def seen(builder: IRBuilder, pointer: Value, index: Value) -> Value:
    """`pointer[index]`, with all that the thread which changed it wrote before."""
    return builder.load_atomic(builder.gep(pointer, [index]), "acquire", 8, typ=ir.IntType(64))


@_emitted(_LONG(_LONGS, _LONG, _LONG))
def advance(builder: IRBuilder, pointer: Value, index: Value, amount: Value) -> Value:
    return builder.atomic_rmw("add", builder.gep(pointer, [index]), amount, "acq_rel")


@_emitted(types.boolean(_LONGS, _LONG, _LONG, _LONG))
def swap(builder: IRBuilder, pointer: Value, index: Value, old: Value, new: Value) -> Value:
    """Replace `old` by `new`, unless another thread has changed it first."""
    place = builder.gep(pointer, [index])
    return builder.extract_value(builder.cmpxchg(place, old, new, "acq_rel", "acquire"), 1)


def _row(builder: IRBuilder, pointer: Value, row: Value) -> Value:
    first = builder.gep(pointer, [builder.mul(row, row.type(4))])
    return builder.bitcast(first, _VECTOR.as_pointer())


def _pack(builder: IRBuilder, values: Sequence[Value]) -> Value:
    vector = ir.Constant(_VECTOR, ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, _INDEX(lane))
    return vector


@_emitted(_QUAD(_DOUBLES, _LONG))
def load(builder: IRBuilder, pointer: Value, row: Value) -> Value:
    """Row `row` of an array with four columns."""
    return builder.load(_row(builder, pointer, row), align=8, typ=_VECTOR)


@_emitted(types.none(_DOUBLES, _LONG, _QUAD))
def store(builder: IRBuilder, pointer: Value, row: Value, value: Value) -> None:
    builder.store(value, _row(builder, pointer, row), align=8)


@_emitted(_QUAD(*[_DOUBLE] * 4))
def quad(builder: IRBuilder, a: Value, b: Value, c: Value, d: Value) -> Value:
    return _pack(builder, [a, b, c, d])


@_emitted(_QUAD(_QUAD, _DOUBLE, _QUAD))
def madd(builder: IRBuilder, total: Value, factor: Value, vector: Value) -> Value:
    """`total + factor * vector`."""
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    fused = cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.v4f64")
    return builder.call(fused, [_pack(builder, [factor] * 4), vector, total])


@_emitted(_QUAD(_QUAD))
def flush(builder: IRBuilder, vector: Value) -> Value:
    """Zero in place of negligible values. NaN stays, so that it is noticed."""
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    absolute = cgutils.get_or_insert_function(builder.module, kind, "llvm.fabs.v4f64")
    size = builder.call(absolute, [vector])
    small = builder.fcmp_ordered("<", size, ir.Constant(_VECTOR, [_NEGLIGIBLE] * 4))
    return builder.select(small, ir.Constant(_VECTOR, [0.0] * 4), vector)
