"""Text to SymPy, through a whitelist over Python's syntax tree. Nothing is executed."""

import ast
import math
import re
import warnings
from collections.abc import Callable
from functools import lru_cache, reduce
from itertools import pairwise

import sympy

from femepi._base import checks
from femepi._base.errors import InputError
from femepi._base.names import shown, suggest
from femepi._model.functions import AtMost, Below, Pick, Remainder, Whole, larger, smaller
from femepi._model.operators import OPERATORS

MAX_LENGTH = 4000
MAX_DEPTH = 30
_MAX_POWER_DEPTH = 4  # towers of whole powers make SymPy build enormous integers

NAME = re.compile(r"[^\W\d]\w*")
KEYWORDS = frozenset({"if", "else", "and", "or", "not"})
_TOKEN = re.compile(rf"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|({NAME.pattern})")
_TYPOGRAPHY = str.maketrans({"^": "**", "−": "-", "×": "*", "·": "*", "\n": " ", "\r": " "})
_SMOOTH = ("exp", "log", "sqrt", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh")
_FUNCTIONS = (*_SMOOTH, "abs", "min", "max", "floor", "mod", *OPERATORS)
_COMPARISONS: dict[type, Callable[[sympy.Expr, sympy.Expr], sympy.Expr]] = {
    ast.Lt: Below,
    ast.LtE: AtMost,
    ast.Gt: lambda a, b: Below(b, a),
    ast.GtE: lambda a, b: AtMost(b, a),
}
_ALLOWED = "Use numbers, names, + - * / **, < and >, 'a if test else b' and " + ", ".join(
    _FUNCTIONS
)


def parse(value: object, key: str) -> sympy.Expr:
    """The expression that `value`, a number or text, spells. `key` names it in errors."""
    if checks.is_number(value):
        return _literal(checks.number(value, key))
    if not isinstance(value, str):
        raise InputError(f"{key} must be a number or an expression in quotes, not {shown(value)}.")
    try:
        return _parse_text(value)
    except InputError as error:
        raise InputError(f"{key}: cannot read {shown(value)}: {error}") from None


@lru_cache(maxsize=16384)
def symbols_in(expression: sympy.Expr) -> frozenset[sympy.Symbol]:
    return frozenset(expression.free_symbols)


@lru_cache(maxsize=16384)
def parts_in(expression: sympy.Expr, *kinds: type) -> frozenset[sympy.Expr]:
    """SymPy's `atoms`, remembered."""
    return frozenset(expression.atoms(*kinds))


def names_in(expression: sympy.Expr) -> set[str]:
    return set(_names_in(expression))


@lru_cache(maxsize=16384)
def _names_in(expression: sympy.Expr) -> frozenset[str]:
    return frozenset(symbol.name for symbol in symbols_in(expression))


@lru_cache(maxsize=4096)
def _literal(value: float) -> sympy.Expr:
    if isinstance(value, complex) or not math.isfinite(value):
        raise ArithmeticError
    whole = value == int(value) and abs(value) < 1e9
    return sympy.Integer(int(value)) if whole else sympy.Float(value)


@lru_cache(maxsize=4096)
def _parse_text(text: str) -> sympy.Expr:
    if len(text) > MAX_LENGTH:
        raise InputError(f"it is over {MAX_LENGTH} characters. Move parts of it into parameters.")
    if "#" in text:
        raise InputError("'#' cannot stand inside an expression. Put the comment after the quotes.")
    names: dict[str, str] = {}

    # Aliases free every word for the user, Python's keyword `lambda` among them.
    def alias(token: re.Match[str]) -> str:
        if token[1] is None or token[1] in KEYWORDS:
            return token[0]
        names[key := f"n{len(names)}"] = token[1]
        return f" {key} "

    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(_TOKEN.sub(alias, text.translate(_TYPOGRAPHY)).strip(), mode="eval")
    except (SyntaxError, ValueError):
        raise InputError("check its brackets, and write * between factors.") from None
    except (RecursionError, MemoryError):
        raise _too_deep() from None
    try:
        expression = _Builder(names).build(tree.body, 0, 0)
        if expression.has(sympy.zoo, sympy.nan, sympy.oo, -sympy.oo, sympy.I):
            raise ArithmeticError
        for constant in expression.atoms(sympy.Number):
            _literal(float(constant))
    except InputError:
        raise
    except (ArithmeticError, ValueError, TypeError):
        raise InputError("part of it is not a finite real number.") from None
    return expression


def _too_deep() -> InputError:
    return InputError(
        f"it nests more than {MAX_DEPTH} levels or {_MAX_POWER_DEPTH} powers deep. "
        "Move parts of it into parameters."
    )


class _Builder:
    def __init__(self, names: dict[str, str]) -> None:
        self.names = names

    def build(self, node: ast.expr, depth: int, powers: int) -> sympy.Expr:
        if depth > MAX_DEPTH or powers > _MAX_POWER_DEPTH:
            raise _too_deep()

        def part(child: ast.expr) -> sympy.Expr:
            return self.build(child, depth + 1, powers)

        def test(child: ast.expr) -> sympy.Expr:
            if not isinstance(child, ast.Compare | ast.BoolOp) and not (
                isinstance(child, ast.UnaryOp) and isinstance(child.op, ast.Not)
            ):
                raise InputError("a condition must be a comparison, such as t < 30.")
            return part(child)

        match node:
            case ast.Constant(value=int() | float() as value):
                return _literal(float(value))
            case ast.Name(id=alias) if alias in self.names:
                return sympy.Symbol(self.names[alias])
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
                return part(node.operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.UnaryOp(op=ast.Not()):
                return 1 - test(node.operand)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                terms = _chain(node, ast.Add, ast.Sub)
                return sympy.Add(*(-part(term) if minus else part(term) for term, minus in terms))
            case ast.BinOp(op=ast.Mult() | ast.Div()):
                factors = _chain(node, ast.Mult, ast.Div)
                return sympy.Mul(*(1 / part(f) if under else part(f) for f, under in factors))
            case ast.BinOp(op=ast.Pow()):
                base = self.build(node.left, depth + 1, powers + 1)
                return _power(base, part(node.right))
            case ast.Compare() if all(type(op) in _COMPARISONS for op in node.ops):
                pairs = pairwise(map(part, [node.left, *node.comparators]))
                tests = zip(node.ops, pairs, strict=True)
                return sympy.Mul(*(_COMPARISONS[type(op)](*pair) for op, pair in tests))
            case ast.BoolOp(op=ast.And()):
                return sympy.Mul(*map(test, node.values))
            case ast.BoolOp(op=ast.Or()):
                return Below(0, sympy.Add(*map(test, node.values)))
            case ast.IfExp():
                return Pick(test(node.test), part(node.orelse), part(node.body))
            case ast.Call(func=ast.Name(id=alias), keywords=[]) if alias in self.names:
                return _call(self.names[alias], [part(argument) for argument in node.args])
        raise InputError(f"it holds something that is not arithmetic. {_ALLOWED}.")


def _chain(node: ast.expr, plain: type, inverse: type) -> list[tuple[ast.expr, bool]]:
    """The operands of a + b - c, flat, so that a long sum does not count as nesting."""
    operands = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, (plain, inverse)):
        operands.append((node.right, isinstance(node.op, inverse)))
        node = node.left
    return [(node, False), *reversed(operands)]


def _power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    if base.is_Number and exponent.is_Number:
        return _literal(float(base) ** float(exponent))
    if exponent.is_Number and abs(exponent) > 16:
        exponent = sympy.Float(exponent)
    return base**exponent


def _call(name: str, arguments: list[sympy.Expr]) -> sympy.Expr:
    if name not in _FUNCTIONS:
        raise InputError(
            f"{name!r} is not a function (for a product, write {name}*(...)). "
            + suggest(name, _FUNCTIONS)
        )
    if name in OPERATORS:
        usage = OPERATORS[name].usage
        if len(arguments) != 1 + usage.count(","):
            count = "two arguments" if "," in usage else "one argument"
            raise InputError(f"{name} takes {count}, as in {usage}.")
        return OPERATORS[name](*arguments)
    if name in ("min", "max", "abs"):
        return _extreme(name, arguments)
    if name == "mod":
        return _remainder(arguments)
    if len(arguments) != 1:
        raise InputError(f"{name} takes one argument.")
    if arguments[0].is_Number:
        return _literal(getattr(math, name)(float(arguments[0])))
    shift, rest = arguments[0].as_coeff_Add()
    if name == "exp" and shift.is_Float and abs(shift) > 100:
        # SymPy would take out exp(shift) as a factor, which overflows for a steep logistic.
        return sympy.exp(sympy.Rational(repr(float(shift))) + rest)
    return (Whole if name == "floor" else getattr(sympy, name))(arguments[0])


def _remainder(arguments: list[sympy.Expr]) -> sympy.Expr:
    if len(arguments) != 2:
        raise InputError("mod takes two arguments, as in mod(t, 7).")
    a, b = arguments
    if b.is_Number and float(b) == 0:
        raise ArithmeticError
    if a.is_Number and b.is_Number:
        return _literal(float(a) - float(b) * math.floor(float(a) / float(b)))
    return Remainder(a, b)


def _extreme(name: str, arguments: list[sympy.Expr]) -> sympy.Expr:
    if name == "abs":
        if len(arguments) != 1:
            raise InputError("abs takes one argument.")
        arguments = [arguments[0], -arguments[0]]
    if len(arguments) < 2:
        raise InputError(f"{name} takes two or more arguments.")

    def join(a: sympy.Expr, b: sympy.Expr) -> sympy.Expr:
        # Each level repeats its arguments, so deep nests would grow exponentially.
        joined = smaller(a, b) if name == "min" else larger(a, b)
        if sum(1 for _ in sympy.preorder_traversal(joined)) > 2 * MAX_LENGTH:
            raise InputError("it nests min, max or abs too deeply. Move parts into parameters.")
        return joined

    return reduce(join, arguments)
