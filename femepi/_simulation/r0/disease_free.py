"""Reading from the flows where people would be if nobody had been infected."""

from collections.abc import Collection, Sequence

from femepi._model.flows import Flow
from femepi._model.infection import reachable


def origins(flows: Sequence[Flow], infected: Collection[str]) -> dict[str, list[str]]:
    """For each compartment that only infection fills, the nearest susceptible ones upstream.

    The list is empty for a compartment that holds no people, such as a pathogen in water.
    """
    moves = [(f.source, f.target) for f in flows if f.source and f.target]
    healthy = [(a, b) for a, b in moves if a not in infected and b not in infected]
    susceptible = {a for a, b in moves if a not in infected and b in infected}
    after = reachable(infected, moves)
    born = {f.target for f in flows if f.target and not f.source and f.target not in infected}

    def second_hand(name: str) -> bool:
        """Whether these people, like the treated, are open to infection for a second time."""
        back, freely = reachable([name], moves), reachable([name], healthy)
        return any(
            name in reachable([other], moves) and (other not in back or other in freely)
            for other in susceptible - {name}
        )

    first = {name for name in susceptible if not second_hand(name)} or susceptible
    kept = reachable(first | born | ({a for a, _ in moves} - after), healthy)
    upstream = [(b, a) for a, b in moves]
    found = {}
    for name in sorted(after - kept):
        seen = {name}
        while not seen & kept and (more := {b for a, b in upstream if a in seen} - seen):
            seen |= more
        found[name] = sorted(seen & kept)
    return found
