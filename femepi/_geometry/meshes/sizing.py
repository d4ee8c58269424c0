"""How many nodes a target edge length gives, and whether they fit in memory."""

import math

from femepi._base import checks, memory

ROW_HEIGHT = math.sqrt(3) / 2
_BYTES_PER_NODE = 3000  # for a whole run, not the mesh alone
_DEFAULT_NODES = 5000


def checked_size(size: object, area: float, perimeter: float) -> float:
    """The given size if its mesh fits in memory, or a default that gives a few thousand nodes."""
    if size is None:
        return _rounded(size_for(area, perimeter, _DEFAULT_NODES))
    size = checks.positive(size, "size")
    nodes = min(area / ROW_HEIGHT / size / size + perimeter / size, 1e300)
    if nodes * _BYTES_PER_NODE > memory.TRIFLE:
        fitting = size_for(area, perimeter, max(100, 0.7 * memory.available() / _BYTES_PER_NODE))
        require_nodes(nodes, f"Raise size from {size:g} to {_rounded(fitting):g} or more.")
    return size


def require_nodes(nodes: float, remedy: str) -> None:
    memory.require(nodes * _BYTES_PER_NODE, f"a mesh of about {nodes:.3g} nodes", remedy)


def size_for(area: float, perimeter: float, nodes: float) -> float:
    return max(math.sqrt(area / ROW_HEIGHT / nodes), perimeter / nodes / 4)


def _rounded(size: float) -> float:
    return float(f"{size:.2g}")
