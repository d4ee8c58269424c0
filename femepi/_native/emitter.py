"""Writing LLVM IR with Python's operators, for the routines that run at every step.

They need explicit vectors, and some depend on the model. LLVM compiles them in a tenth of the
time that Numba would take. They have the signature described in `jit`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager

from llvmlite import ir

DOUBLE, SINGLE, INT, LONG = ir.DoubleType(), ir.FloatType(), ir.IntType(32), ir.IntType(64)
NAME = "routine"
_INTRINSICS = ("exp", "log", "sin", "cos", "pow", "sqrt", "fabs", "floor")


def _operator(of_floats: str, of_ints: str, *, swap: bool = False) -> Callable[..., "Value"]:
    def apply(self: "Value", other: "Value | float") -> "Value":
        builder, (a, b) = self.code.builder, self.code.alike(self, other)[:: -1 if swap else 1]
        if self.element != DOUBLE:
            return Value(self.code, getattr(builder, of_ints)(a, b))
        return Value(self.code, getattr(builder, of_floats)(a, b, flags=["contract"]))

    return apply


def _comparison(sign: str) -> Callable[..., "Value"]:
    def apply(self: "Value", other: "Value | float") -> "Value":
        builder = self.code.builder
        compare = builder.fcmp_ordered if self.element == DOUBLE else builder.icmp_signed
        return Value(self.code, compare(sign, *self.code.alike(self, other)))

    return apply


class Value:
    """A double, a 64-bit integer or a truth value, or a vector of them. Scalars broadcast."""

    def __init__(self, code: "Emitter", held: ir.Value) -> None:
        self.code, self.held = code, held
        self.lanes: int = getattr(held.type, "count", 0)
        self.element = held.type.element if self.lanes else held.type

    __add__ = __radd__ = _operator("fadd", "add")
    __mul__ = __rmul__ = _operator("fmul", "mul")
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", swap=True)
    __truediv__ = _operator("fdiv", "sdiv")
    __rtruediv__ = _operator("fdiv", "sdiv", swap=True)
    __lt__, __le__, __gt__, __ge__, equals = map(_comparison, ("<", "<=", ">", ">=", "=="))

    def __abs__(self) -> "Value":
        return self.code.function("fabs", self)

    def select(self, yes: "Value | float", no: "Value | float") -> "Value":
        """`yes` where this holds and `no` elsewhere, without a branch."""
        yes, no = (self.code.value(option).spread(self.lanes) for option in (yes, no))
        return Value(self.code, self.code.builder.select(self.held, *self.code.alike(yes, no)))

    def spread(self, lanes: int) -> "Value":
        if self.lanes or not lanes:
            return self
        return self.code.vector([self]).shuffle([0] * lanes)

    def shuffle(self, lanes: Sequence[int], other: "Value | None" = None) -> "Value":
        """These lanes of this vector followed by `other`."""
        mask = ir.Constant(ir.VectorType(INT, len(lanes)), list(lanes))
        shuffled = self.code.builder.shuffle_vector(self.held, (other or self).held, mask)
        return Value(self.code, shuffled)

    def joined(self, other: "Value") -> "Value":
        return self.shuffle(range(2 * self.lanes), other)

    def halves(self) -> tuple["Value", "Value"]:
        middle = self.lanes // 2
        return self.shuffle(range(middle)), self.shuffle(range(middle, self.lanes))

    def lane(self, index: "Value | int") -> "Value":
        found = self.code.builder.extract_element(self.held, self.code.value(index).held)
        return Value(self.code, found)

    def reduced(self, join: Callable[["Value", "Value"], "Value"] = __add__) -> "Value":
        return self.lane(0) if self.lanes == 1 else join(*self.halves()).reduced(join)


class Array:
    """Memory at an address. Narrow types widen as they are read."""

    def __init__(self, code: "Emitter", pointer: ir.Value, element: ir.Type) -> None:
        self.code, self.pointer, self.element = code, pointer, element

    def __getitem__(self, index: "Value | int") -> Value:
        return self.load(index, 0)

    def __setitem__(self, index: "Value | int", value: Value | float) -> None:
        held = self.code.value(value).held
        self.code.builder.store(held, self._at(index, held.type), align=8)

    def load(self, index: "Value | int", lanes: int) -> Value:
        builder = self.code.builder
        narrow = self.element in (SINGLE, INT)
        pointer = self._at(index, _shaped(self.element, lanes))
        held = builder.load(pointer, align=4 if narrow else 8)
        if self.element == SINGLE:
            held = builder.fpext(held, _shaped(DOUBLE, lanes))
        elif self.element == INT:
            held = builder.sext(held, _shaped(LONG, lanes))
        return Value(self.code, held)

    def add(self, index: "Value | int", value: Value) -> None:
        self[index] = self.load(index, value.lanes) + value

    def _at(self, index: "Value | int", kind: ir.Type) -> ir.Value:
        builder = self.code.builder
        place = builder.gep(self.pointer, [self.code.value(index).held])
        return builder.bitcast(place, kind.as_pointer())


class Cell:
    """A variable that a loop or a branch changes."""

    def __init__(self, code: "Emitter", first: Value) -> None:
        self._code = code
        with code.builder.goto_entry_block():
            self._pointer = code.builder.alloca(first.held.type)
        self.value = first

    @property
    def value(self) -> Value:
        return Value(self._code, self._code.builder.load(self._pointer))

    @value.setter
    def value(self, new: Value) -> None:
        self._code.builder.store(new.held, self._pointer)


class Emitter:
    """One routine. `take` and its kin hand out its arguments in order."""

    def __init__(self) -> None:
        kind = ir.FunctionType(LONG, [LONG.as_pointer(), DOUBLE.as_pointer(), LONG])
        routine = ir.Function(ir.Module(), kind, NAME)
        routine.attributes.add("nounwind")
        self.builder = ir.IRBuilder(routine.append_basic_block())
        self.builder.branch(body := routine.append_basic_block())
        self.builder.position_at_end(body)
        args, reals, step = routine.args
        self._args, self._taken = Array(self, args, LONG), 0
        self.reals, self.step = Array(self, reals, DOUBLE), Value(self, step)

    def take(self, count: int) -> list[Value]:
        self._taken += count
        return [self._args[k] for k in range(self._taken - count, self._taken)]

    def arrays(self, count: int, element: ir.Type = DOUBLE) -> list[Array]:
        pointers = [self.builder.inttoptr(a.held, element.as_pointer()) for a in self.take(count)]
        return [Array(self, pointer, element) for pointer in pointers]

    def value(self, given: Value | float) -> Value:
        if isinstance(given, Value):
            return given
        return Value(self, ir.Constant(LONG if isinstance(given, int) else DOUBLE, given))

    def zeros(self, lanes: int) -> Value:
        return Value(self, ir.Constant(ir.VectorType(DOUBLE, lanes), None))

    def vector(self, values: Sequence[Value]) -> Value:
        held = ir.Constant(ir.VectorType(values[0].element, len(values)), ir.Undefined)
        for lane, value in enumerate(values):
            held = self.builder.insert_element(held, value.held, INT(lane))
        return Value(self, held)

    def alike(self, *given: Value | float) -> list[ir.Value]:
        values = [self.value(item) for item in given]
        return [value.spread(max(other.lanes for other in values)).held for value in values]

    def function(self, name: str, *arguments: Value) -> Value:
        """A function of the C library."""
        held = self.alike(*arguments)
        kind, lanes = held[0].type, max(argument.lanes for argument in arguments)
        if name in _INTRINSICS:
            name = f"llvm.{name}.{f'v{lanes}' if lanes else ''}f64"
        elif lanes:
            return self.vector([self.function(name, arguments[0].lane(k)) for k in range(lanes)])
        module = self.builder.module
        if name not in module.globals:
            ir.Function(module, ir.FunctionType(kind, [kind] * len(held)), name)
        return Value(self, self.builder.call(module.globals[name], held))

    @contextmanager
    def loop(self, first: Value | int, last: Value | int, *, stride: int = 1) -> Iterator[Value]:
        """As `range`, for a positive stride."""
        builder, index = self.builder, Cell(self, self.value(first))
        test, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        now = index.value
        builder.cbranch((now < last).held, body, after)
        builder.position_at_end(body)
        yield now
        index.value = now + stride
        builder.branch(test)
        builder.position_at_end(after)

    def when(self, test: Value) -> AbstractContextManager[None]:
        return self.builder.if_then(test.held)

    def finish(self, result: Value | int = 0) -> str:
        self.builder.ret(self.value(result).held)
        return str(self.builder.module)


def _shaped(element: ir.Type, lanes: int) -> ir.Type:
    return ir.VectorType(element, lanes) if lanes else element
