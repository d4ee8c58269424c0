"""A mesh as its file gives it, before any cleaning."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from femepi._base.arrays import Floats, Ints
from femepi._base.errors import InputError
from femepi._geometry.maps.naming import MOST_DISTRICTS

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
    point_data: dict[str, Any] = field(default_factory=dict)
    order: Ints | None = None  # the cells' own numbers, where blocks do not follow them
    note: str = ""  # JSON left by `Domain.write`


def numbered_regions(tags: Any, names: dict[int, str] | None = None) -> dict[str, Ints]:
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


def writable_name(name: str) -> str:
    """A name without the characters that Gmsh or XML cannot hold."""
    return re.sub(r'["\x00-\x1f]', "'", name)
