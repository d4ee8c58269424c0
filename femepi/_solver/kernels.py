"""Source for a program's three fused kernels: its values, their tangent and their adjoint.

Every name is replaced by a numbered one, so no text of the user's reaches the source.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache

import sympy

from femepi._model.functions import EMPTY, AtMost, Below, Pick
from femepi._model.program import TIME, Program, Statement, varied
from femepi._solver.compiler import Routine, compiled

_OPENING = """\
from math import atan, cos, cosh, exp, log, pow, sin, sinh, tan, tanh

from femepi._solver.native.intrinsics import floats, ints, longs, select


def kernel(args, reals, step):
    nodes, zones, site_start, site_zone = args[0], args[1], ints(args[2]), ints(args[3])
    weights, shares = floats(args[4]), floats(args[5])
    fields, constants = floats(args[6]), floats(args[7])
    plan, columns, offsets = floats(args[8]), ints(args[9]), longs(args[10])
    state = floats(args[11])
"""


@lru_cache(maxsize=256)
def kernel(program: Program, kind: str) -> Routine:
    """The `"values"`, `"tangent"` or `"adjoint"` kernel, compiled on first use."""
    return compiled(getattr(_Writer(program), kind)(), "kernel")


class _Writer:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.width, self.sums = len(program.states), len(program.integrands)
        self._names: dict[sympy.Symbol, str] = {}
        self._lines: list[str] = []
        self._guarded = program.following(program.states)

    def values(self) -> str:
        """Rates at the nodes, and the integral of each integrand over each zone."""
        program, name = self.program, self.name
        return self._source(
            before=[
                "rates, sums = floats(args[12]), floats(args[13])",
                f"for k in range(zones * {self.sums}): sums[k] = 0.0",
            ],
            node=[f"total{k} = 0.0" for k in range(self.width)],
            site=[
                *(f"total{k} += share * {name(s)}" for k, s in enumerate(program.rates)),
                *(
                    f"sums[zone + {k}] += weight * {name(s)}"
                    for k, s in enumerate(program.integrands)
                ),
            ],
            after=[f"rates[at + {k}] = total{k}" for k in range(self.width)],
        )

    def adjoint(self) -> str:
        """Cotangents of the state and the plan, from those of the rates and the sums."""
        program = self.program

        def name(symbol: sympy.Symbol) -> str:
            return self.name(varied(symbol))

        return self._source(
            before=[
                "d_rates, d_sums = floats(args[12]), floats(args[13])",
                "d_state, d_plan = floats(args[14]), floats(args[15])",
            ],
            node=[f"total{k} = 0.0" for k in range(self.width)],
            site=[
                *(f"{name(s)} = share * d_rates[at + {k}]" for k, s in enumerate(program.rates)),
                *(
                    f"{name(s)} = weight * d_sums[zone + {k}]"
                    for k, s in enumerate(program.integrands)
                ),
                *self._assignments(program.adjoint()),
                *(f"total{k} += {name(s)}" for k, s in enumerate(program.states)),
                *(
                    f"if column{k} >= 0: d_plan[offset{k} + column{k}] += {name(s)}"
                    for k, s in enumerate(program.controls)
                ),
            ],
            after=[f"d_state[at + {k}] = total{k}" for k in range(self.width)],
        )

    def tangent(self) -> str:
        """Changes of the rates and sums in several directions at once.

        A direction's seed holds the changes of the free constants, then the stretch of time.
        """
        program, free = self.program, self.program.free

        def name(symbol: sympy.Symbol) -> str:
            return self.name(varied(symbol))

        each = [
            f"here = at + way * nodes * {self.width}",
            f"there, seed = zone + way * zones * {self.sums}, way * {free + 1}",
            f"{name(TIME)} = {self.name(TIME)} * seeds[seed + {free}]",
            *(f"{name(s)} = seeds[seed + {k}]" for k, s in enumerate(program.constants[:free])),
            *(f"{name(s)} = d_state[here + {k}]" for k, s in enumerate(program.states)),
            *self._assignments(program.tangent()),
            *(f"d_rates[here + {k}] += share * {name(s)}" for k, s in enumerate(program.rates)),
            *(
                f"d_sums[there + {k}] += weight * {name(s)}"
                for k, s in enumerate(program.integrands)
            ),
        ]
        return self._source(
            before=[
                "d_state, d_rates, d_sums = floats(args[12]), floats(args[13]), floats(args[14])",
                "ways, seeds = args[15], floats(args[16])",
                f"for k in range(ways * zones * {self.sums}): d_sums[k] = 0.0",
                f"for k in range(ways * nodes * {self.width}): d_rates[k] = 0.0",
            ],
            site=["for way in range(ways):", *_indented(each, 1)],
        )

    def _source(
        self,
        *,
        before: Sequence[str],
        site: Sequence[str],
        node: Sequence[str] = (),
        after: Sequence[str] = (),
    ) -> str:
        """The loops over nodes and their sites, with the program's statements in place."""
        program, name = self.program, self.name
        local = program.following([*program.states, *program.controls, *program.fields])
        fields, controls = len(program.fields), len(program.controls)
        once = [
            f"{name(TIME)} = (step + reals[1]) * reals[0]",
            *(f"{name(s)} = constants[{k}]" for k, s in enumerate(program.constants)),
            *(f"offset{k} = offsets[step * {controls} + {k}]" for k in range(controls)),
            *self._assignments(s for s in program.statements if s[0] not in local),
        ]
        at_node = [
            f"at = node * {self.width}",
            *(f"{name(s)} = state[at + {k}]" for k, s in enumerate(program.states)),
        ]
        at_site = [
            f"weight, share, zone = weights[site], shares[site], site_zone[site] * {self.sums}",
            *(f"{name(s)} = fields[site * {fields} + {k}]" for k, s in enumerate(program.fields)),
        ]
        for k, control in enumerate(program.controls):
            at_site.append(f"column{k} = columns[site * {controls} + {k}]")
            at_site.append(
                f"{name(control)} = plan[offset{k} + column{k}] if column{k} >= 0 else 0.0"
            )
        at_site += self._assignments(s for s in program.statements if s[0] in local)
        lines = [
            *_indented([*once, *before, "for node in range(nodes):"], 1),
            *_indented([*at_node, *node], 2),
            *_indented(["for site in range(site_start[node], site_start[node + 1]):"], 2),
            *_indented([*at_site, *site], 3),
            *_indented(after, 2),
            "    return 0\n",
        ]
        return _OPENING + "\n".join(lines)

    def name(self, symbol: sympy.Symbol) -> str:
        return self._names.setdefault(symbol, f"v{len(self._names)}")

    def _assignments(self, statements: Iterable[Statement]) -> list[str]:
        self._lines = []
        for symbol, value in statements:
            self._lines.append(f"{self.name(symbol)} = {self._code(value)}")
        return self._lines

    def _held(self, code: str) -> str:
        """A name for this value, so that using it twice does not repeat its text."""
        name = self.name(sympy.Dummy())
        self._lines.append(f"{name} = {code}")
        return name

    def _code(self, node: sympy.Expr) -> str:
        if node.is_Symbol:
            return self.name(node)
        if not node.args:
            return f"({float(node)!r})"
        if node.is_Pow:
            return self._power(node)
        parts = [self._code(part) for part in node.args]
        if node.is_Add or node.is_Mul:
            return "(" + (" + " if node.is_Add else " * ").join(parts) + ")"
        if isinstance(node, Pick):
            picks = (f"select({parts[0]} == {k}, {part}, 0.0)" for k, part in enumerate(parts[1:]))
            return "(" + " + ".join(picks) + ")"
        if isinstance(node, Below | AtMost):
            return f"select({parts[0]} {node.sign[0]} {parts[1]}, 1.0, 0.0)"
        return f"{node.func.__name__}({parts[0]})"

    def _power(self, node: sympy.Pow) -> str:
        base, exponent = self._held(self._code(node.base)), node.exp
        guarded = bool(node.base.free_symbols & self._guarded)
        empty = f"abs({base}) <= {EMPTY}"
        if exponent.is_Integer and abs(exponent) <= 16:
            if exponent < 0:
                inverse = f"1.0 / {base}"
                base = self._held(f"select({empty}, 0.0, {inverse})" if guarded else inverse)
            return "(" + " * ".join([base] * abs(int(exponent))) + ")"
        power = self._held(self._code(exponent))
        if not guarded:
            return f"pow({base}, {power})"
        return f"select({empty}, select({power} == 0.0, 1.0, 0.0), pow({base}, {power}))"


def _indented(lines: Iterable[str], levels: int) -> list[str]:
    return ["    " * levels + line for line in lines]
