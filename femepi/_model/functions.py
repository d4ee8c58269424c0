"""The piecewise functions of the expression language, with their derivatives.

SymPy's own `Max` and `Piecewise` try to prove things about their arguments, which is slow and
rearranges what the user wrote.
"""

import sympy
from sympy.printing.printer import Printer

from femepi._base.arrays import Floats

Value = Floats | float  # an array is (sites,), (groups, 1) or (groups, sites)

# Below this a compartment counts as empty, so that S*I/N is 0 where nobody lives.
EMPTY = 1e-70


class _Comparison(sympy.Function):
    """1 where it holds and 0 elsewhere."""

    sign = ("", "")

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        return sympy.S.Zero

    def _sympystr(self, printer: Printer) -> str:
        left, right = map(printer._print, self.args)
        return f"({left} {self.sign[0]} {right})"

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        left, right = map(printer._print, self.args)
        return rf"\mathbf{{1}}_{{{left} {self.sign[1]} {right}}}"


class Below(_Comparison):
    sign = ("<", "<")


class AtMost(_Comparison):
    sign = ("<=", r"\le")


class Pick(sympy.Function):
    """`Pick(k, a, b, ...)` is the option at position k: a condition, or a value by region."""

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        slopes = [option.diff(symbol) for option in self.args[1:]]
        return slopes[0] if len(set(slopes)) == 1 else Pick(self.args[0], *slopes)


class Whole(sympy.Function):
    """`floor(a)`."""

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        return sympy.S.Zero

    def _sympystr(self, printer: Printer) -> str:
        return f"floor({printer._print(self.args[0])})"


class Remainder(sympy.Function):
    """`mod(a, b)`, which is a - b*floor(a/b) and so has the sign of b."""

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        a, b = self.args
        return a.diff(symbol) - b.diff(symbol) * Whole(a / b)

    def _sympystr(self, printer: Printer) -> str:
        return f"mod({', '.join(map(printer._print, self.args))})"


def larger(a: sympy.Expr, b: sympy.Expr) -> sympy.Expr:
    return Pick(Below(a, b), a, b)


def smaller(a: sympy.Expr, b: sympy.Expr) -> sympy.Expr:
    return Pick(Below(b, a), a, b)
