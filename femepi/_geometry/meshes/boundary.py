"""The part of a domain's boundary that a border's `where` names."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np

from femepi._base.arrays import Ints
from femepi._base.errors import InputError, warn
from femepi._base.names import fold, match, shown, suggest
from femepi._geometry.meshes.lines import among, outer_edges
from femepi._geometry.meshes.terrain import Terrain

# The axis across each side, and whether the side is at its low or its high end.
_SIDES = {"west": (0, 0), "east": (0, 1), "south": (1, 0), "north": (1, 1)}
_STRAIGHT = 1e-7  # of the domain's extent


def border_edges(domain: Terrain, where: str | int | Sequence[str | int] | None) -> Ints:
    """Boundary edges as pairs of nodes, each once and running with the domain on its left.

    A name is a mesh's line, or else a region, or else a rectangle's side; an exact spelling comes
    before any other. None stands for the whole boundary, with that of holes and islands.
    """
    boundary = _Boundary(domain)
    if where is None:
        return boundary.edges
    names = where if isinstance(where, list | tuple) else [where]
    if not names:
        raise InputError("where is an empty list. Name a part of the border, or leave it out.")
    return boundary.edges[np.unique(np.concatenate([boundary.part(name) for name in names]))]


class _Boundary:
    """Its parts are indices into `edges`."""

    def __init__(self, domain: Terrain) -> None:
        self.domain = domain
        self.edges, self.cells = outer_edges(domain.cells)
        self.sides = self._sides()

    def part(self, name: object) -> Ints:
        if isinstance(name, bool) or not isinstance(name, str | Integral):
            raise InputError(f"where must be a name, or a list of names, not {shown(name)}.")
        domain, text = self.domain, str(name)
        lines = {str(line.number): key for key, line in domain.lines.items() if line.number}
        lines |= {key: key for key in domain.lines}
        known = [*lines, *domain.regions, *domain.aliases, *self.sides]
        alike = [other for other in known if fold(other) == fold(text) != ""]
        if text not in known and not alike:
            if fold(text) in _SIDES:
                raise InputError(
                    f"the domain is not a rectangle, and has no side {shown(text)}. Name a region "
                    "that reaches that part of the border; [regions] can add one."
                )
            raise InputError(
                f"no side, region or line is called {shown(text)}. {suggest(text, known)}"
            )
        if text not in known:
            text = match(text, dict.fromkeys(alike), "border")
        if text in lines:
            found = among(self.edges, domain.lines[lines[text]].edges)
        elif text in domain.regions or text in domain.aliases:
            found = np.flatnonzero(np.isin(self.cells, domain.regions[domain.region(text)]))
            if text in self.sides and not np.array_equal(found, self.sides[text]):
                warn(
                    f"the border {shown(text)} is all that the region of that name has of the "
                    "boundary. To mean the rectangle's side, rename the region."
                )
        else:
            found = self.sides[text]
        if not len(found):
            raise InputError(
                f"{shown(text)} lies inside the domain, and has no part of its boundary. "
                "Name a side, region or line that has."
            )
        return found

    def _sides(self) -> dict[str, Ints]:
        """None, unless the outer boundary is a rectangle along the axes."""
        ends = self.domain.points[self.edges]
        bounds = np.array([ends.min(axis=(0, 1)), ends.max(axis=(0, 1))])
        extent = bounds[1] - bounds[0]
        sides: dict[str, Ints] = {}
        for name, (axis, end) in _SIDES.items():
            off = abs(ends[:, :, axis] - bounds[end, axis]).max(axis=1)
            sides[name] = np.flatnonzero(off <= _STRAIGHT * extent[axis])
            length = abs(np.diff(ends[sides[name], :, 1 - axis])).sum()
            if length < (1 - 10 * _STRAIGHT) * extent[1 - axis]:
                return {}
        return sides
