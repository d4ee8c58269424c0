"""Reading from the flows who is infected, and whom a control reaches."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property, lru_cache

import sympy

from femepi._model.drivers import drives
from femepi._model.flows import Flow

Move = tuple[str, str]


class Transmission:
    """The routes of infection, as the form of the flows shows them.

    A *contact* is a flow between compartments that another one drives. Infection passes from a
    driver to the flow's target, and along every other flow from its source. The infected are the
    compartments on a *loop* of these routes that holds a contact.
    """

    def __init__(
        self,
        flows: Sequence[Flow],
        compartments: Sequence[str],
        definitions: Mapping[str, sympy.Expr],
    ) -> None:
        self._names = compartments
        self._drives = drives([flow for flow in flows if flow.target], compartments, definitions)
        self._sinks = [flow for flow in flows if not flow.target]
        self._links = [(f.source, f.target) for f in flows if f.source and f.target]
        driven = [flow for flow, drive in self._drives.items() if flow.source and drive.drivers]
        routes = self._links + self._driving(self._drives)
        touched = reachable({flow.target for flow in driven if flow.target}, routes)
        # A driver that no contact can change, such as a number of beds, is only a coefficient.
        self._contacts = [flow for flow in driven if self._drives[flow].drivers & touched]
        self._pure = [flow for flow in self._contacts if self._drives[flow].vanishes]
        self._moves = _ends(self._drives.keys() - set(self._pure))

    @cached_property
    def populations(self) -> list[tuple[str, ...]]:
        """The sets of compartments that no flow joins: hosts, vectors, reservoirs and counters."""
        return _components(self._names, self._links + [(b, a) for a, b in self._links])

    @cached_property
    def infected(self) -> tuple[str, ...]:
        """The loops, and the first stage in each host that is infected but passes nothing on."""
        looped = set().union(*self._loops) or self._invaders()
        dead_ends = {name for part in self.populations if looped.isdisjoint(part) for name in part}
        spilled = {flow.target for flow in self._exposures(looped) if flow.target in dead_ends}
        return tuple(name for name in self._names if name in looped or name in spilled)

    @cached_property
    def reservoirs(self) -> set[str]:
        """Infected compartments that are shed into, and that nobody enters by a contact."""
        entered = {flow.target for flow in self._contacts}
        unentered = (part for part in self.populations if entered.isdisjoint(part))
        return set().union(*unentered) & set(self.infected)

    def unsourced(self, infected: Collection[str]) -> list[Flow]:
        """The flows from nowhere that the infected drive, less those that continue one out."""
        leaving = {f.rate for f in self._sinks if f.source in infected}
        flows = (f for f in self._drives if not f.source and f.target in infected)
        return [f for f in flows if self._drives[f].drivers & {*infected} and f.rate not in leaving]

    def completed(self, infected: Collection[str]) -> tuple[str, ...]:
        """These compartments, and any others that their infection passes through."""
        looped = set().union(*(loop for loop in self._loops if not loop.isdisjoint(infected)))
        looped -= {flow.source for flow in self._contacts if flow.target in infected}
        return (*infected, *(n for n in self._names if n in looped and n not in infected))

    def doubtful(self) -> list[Flow]:
        """The contacts that may or may not infect, for all that the flows say."""
        looped = set().union(*self._loops)
        exposures = [flow for flow in self._exposures(looped) if flow.source not in looped]
        at_risk = {flow.source for flow in exposures if flow.target in looped}
        found = [f for f in exposures if f in self._pure and f.target not in looped | at_risk]
        # Beside a disease, what spreads and never ends, or leaves people open to the disease, may
        # be a habit such as vaccination.
        ending = [
            loop for loop in self._loops if any(a in loop and b not in loop for a, b in self._links)
        ]
        for loop in self._loops if len(self._loops) > 1 else ():
            spreading = set().union(*(self._drives[f].drivers for f in self._contacts)) & loop
            exposed = any(f.source in spreading and f.target not in loop for f in self._contacts)
            fed = any(a in looped - loop and b in loop for a, b in self._links)
            if exposed or (ending and loop not in ending and not fed):
                found += [flow for flow in exposures if flow.target in loop]
        return found

    def _invaders(self) -> set[str]:
        """In a model of the infected alone, such as Fisher's, those who multiply and then end."""
        births = {flow: drive for flow, drive in self._drives.items() if not flow.source}
        if self._contacts or not all(drive.vanishes for drive in births.values()):
            return set()
        routes = self._driving(births)
        parts = map(set, _components(self._names, self._links + routes))
        loops = [part for part in parts if any({a, b} <= part for a, b in routes)]
        ends = [*((flow.source, None) for flow in self._sinks), *self._links]
        if len(loops) != 1 or not any(a in loops[0] and b not in loops[0] for a, b in ends):
            return set()
        return loops[0]

    def _exposures(self, infected: set[str]) -> list[Flow]:
        return [flow for flow in self._contacts if self._drives[flow].drivers & infected]

    def _driving(self, flows: Iterable[Flow]) -> list[Move]:
        return [(name, f.target) for f in flows if f.target for name in self._drives[f].drivers]

    @cached_property
    def _loops(self) -> list[set[str]]:
        shed = [flow for flow in self._drives if not flow.source]
        routes = self._moves + self._driving([*self._contacts, *shed])
        naive = self._naive()
        entries = []
        for part in map(set, _components(self._names, [r for r in routes if r[0] not in naive])):
            exposures = self._exposures(part - naive)
            if sources := {f.source for f in exposures if f.target in part} - part:
                entries.append((part, sources))
        # What only the infected enter, as in recovery that the recovered hasten, is no infection.
        looped = set().union(*(part for part, _ in entries))
        return [part for part, sources in entries if sources - looped]

    def _naive(self) -> set[str]:
        """Those never infected. Births into them, and imported cases from them, close no loop."""
        targets: dict[str, set[str]] = {}
        for source, target in _ends(self._contacts):
            targets.setdefault(source, set()).add(target)
        later = {source: reachable(entered, self._moves) for source, entered in targets.items()}
        born = {flow.target for flow in self._drives if not flow.source}
        caught = {flow.target for flow in self._pure}
        suspect = set().union(*targets.values(), *(self._drives[f].drivers for f in self._contacts))
        healthy = [(a, b) for a, b in self._moves if b not in suspect]

        def precedence(name: str) -> tuple[bool, bool, int]:
            second = any(name in after for source, after in later.items() if source != name)
            return second, name not in born, self._names.index(name)

        naive: set[str] = set()
        past: set[str] = set()
        for name in sorted(targets.keys() - caught, key=precedence):
            if name not in past:
                naive.add(name)
                past |= later[name]
        # Of those reached without infection, keep the ones that contacts still find susceptible.
        return naive | (reachable(naive, healthy) & targets.keys())


def _ends(flows: Iterable[Flow]) -> list[Move]:
    return [(flow.source, flow.target) for flow in flows if flow.source and flow.target]


def _components(names: Sequence[str], moves: Sequence[Move]) -> list[tuple[str, ...]]:
    """The sets within which each name can be reached from every other."""
    back, found, seen = [(b, a) for a, b in moves], [], set[str]()
    for name in names:
        if name not in seen:
            part = reachable([name], moves) & reachable([name], back)
            found.append(tuple(other for other in names if other in part))
            seen |= part
    return found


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


def reachable(starts: Collection[str], moves: Sequence[Move]) -> set[str]:
    onward: dict[str, list[str]] = {}
    for source, target in moves:
        onward.setdefault(source, []).append(target)
    found, pending = set(starts), list(starts)
    while pending:
        more = set(onward.get(pending.pop(), ())) - found
        found |= more
        pending += more
    return found
