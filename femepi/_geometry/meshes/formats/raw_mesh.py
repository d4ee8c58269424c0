"""A mesh as its file gives it, before any cleaning."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from femepi._base.arrays import Floats, Ints
from femepi._base.errors import InputError
from femepi._geometry.maps.naming import MOST_DISTRICTS
from femepi._geometry.meshes.lines import Line

VOLUME_MESH = "this is a volume mesh. femepi needs a flat mesh of triangles or quadrilaterals."
# The names that `Domain.write` gives to what is not point data.
DISTRICT_ARRAY = "district"
REGION_PREFIX = "region:"
NOTE_ARRAY = "femepi"


@dataclass
class RawMesh:
    """Blocks list the corners of triangles or of quadrilaterals. Cells count through all blocks."""

    points: Floats
    blocks: list[Ints]
    regions: dict[str, Ints] = field(default_factory=dict)
    point_data: dict[str, np.ndarray] = field(default_factory=dict)
    order: Ints | None = None  # the cells' own numbers, where blocks do not follow them
    note: str = ""  # JSON left by `Domain.write`
    lines: dict[str, Line] = field(default_factory=dict)


def numbered_regions(tags: ArrayLike, names: dict[int, str] | None = None) -> dict[str, Ints]:
    """One region for each tag. A lone zero, or any negative tag, stands for no region."""
    tags, names = np.asarray(tags).ravel().astype(np.int64), names or {}
    values = [tag for tag in np.unique(tags).tolist() if tag >= 0]
    if len(values) > MOST_DISTRICTS:
        raise InputError(
            f"the cells carry {len(values):,} different tags, and the limit is {MOST_DISTRICTS:,} "
            "regions. Tag the cells by region."
        )
    if not tags.any() and not names:
        return {}
    return {names.get(tag, str(tag)): np.flatnonzero(tags == tag) for tag in values}


def numbered_lines(
    edges: ArrayLike, tags: ArrayLike, names: dict[int, str] | None = None
) -> dict[str, Line]:
    """One line for each tag above zero. With more tags than a user would give, there is none."""
    tags, names = np.asarray(tags).ravel().astype(np.int64), names or {}
    values = np.unique(tags[tags > 0]).tolist()
    return {
        names.get(tag, str(tag)): Line(np.asarray(edges)[tags == tag].astype(np.int64), tag)
        for tag in (values if len(values) <= MOST_DISTRICTS else [])
    }


def skfem_parts(
    arrays: Mapping[str, np.ndarray], blocks: Sequence[Ints]
) -> tuple[dict[str, Ints], dict[str, Line]]:
    """The subdomains and boundaries that scikit-fem saves as cell arrays."""
    regions: dict[str, Ints] = {}
    lines = {}
    for key, values in arrays.items():
        if key.startswith("skfem:s:"):
            regions[key[8:]] = np.flatnonzero(values)
        elif key.startswith("skfem:b:"):
            # Bit k marks the side from corner k to the next.
            cells = np.vstack([block for block in blocks if len(block)])
            cell, side = np.nonzero(np.reshape(values, (-1, 1)).astype(int) >> np.arange(4) & 1)
            ends = [cells[cell, (side + k) % cells.shape[1]] for k in (0, 1)]
            lines[key[8:]] = Line(np.column_stack(ends))
    return regions, lines


def writable_name(name: str) -> str:
    """A name without the characters that Gmsh or XML cannot hold."""
    return re.sub(r'["\x00-\x1f]', "'", name)
