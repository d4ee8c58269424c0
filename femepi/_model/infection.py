"""Reading from the flows who is infected, and whom a control reaches."""

from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache

import sympy

from femepi._model.flows import Flow


def infer_infected(
    flows: Sequence[Flow], compartments: Sequence[str], definitions: Mapping[str, sympy.Expr]
) -> tuple[str, ...]:
    """The infectious compartments, and those that people pass through on the way to them.

    A flow is a contact if its rate grows with a compartment other than its source. Denominators
    and the population size N do not count.
    """
    contacts = {}
    for flow in flows:
        drivers = _numerator_names(flow.rate, definitions) & set(compartments) - {flow.source}
        if flow.source and flow.target and drivers:
            contacts[flow] = drivers
    moves = [(f.source, f.target) for f in flows if f not in contacts and f.source and f.target]
    entered = reachable({flow.target for flow in contacts if flow.target}, moves)
    infectious = set().union(*contacts.values()) & entered
    leading = reachable(infectious, [(target, source) for source, target in moves])
    return tuple(name for name in compartments if name in entered & leading)


def doses(flows: Sequence[Flow], control: str) -> sympy.Expr:
    """The rate at which `control` moves people: its part of each flow that it only adds to."""
    return sympy.Add(*(_added_by(flow.rate, sympy.Symbol(control)) for flow in flows))


@lru_cache(maxsize=4096)
def _added_by(rate: sympy.Expr, control: sympy.Symbol) -> sympy.Expr:
    if not rate.has(control):
        return sympy.S.Zero
    if rate.subs(control, 0) == 0:
        return rate
    slope = rate.diff(control)
    adds = all(term.as_coeff_Mul()[0] >= 0 for term in slope.atoms(sympy.Mul))
    return control * slope if adds and not slope.has(control) else sympy.S.Zero


def _numerator_names(rate: sympy.Expr, definitions: Mapping[str, sympy.Expr]) -> set[str]:
    found: set[str] = set()
    pending = [rate]
    while pending:
        node = pending.pop()
        if node.is_Symbol and node.name not in found and node.name != "N":
            found.add(node.name)
            pending.append(definitions.get(node.name, sympy.S.Zero))
        elif not (node.is_Pow and node.exp.is_negative):
            pending.extend(node.args)
    return found


def reachable(starts: Collection[str], moves: Sequence[tuple[str, str]]) -> set[str]:
    found = set(starts)
    while more := {target for source, target in moves if source in found} - found:
        found |= more
    return found
