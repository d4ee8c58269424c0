"""Between longitude and latitude and the plane, in km, that a domain lies in."""

from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from femepi._base.arrays import Floats

if TYPE_CHECKING:
    import pyproj


@dataclass(frozen=True)
class Projection:
    """Lambert's azimuthal equal-area projection of the WGS84 ellipsoid about a centre."""

    lon: float
    lat: float

    @property
    def definition(self) -> str:
        return f"+proj=laea +lon_0={self.lon} +lat_0={self.lat} +datum=WGS84 +units=km"

    def to_plane(self, lonlat: Floats) -> Floats:
        return np.column_stack(_compiled(self.definition)(lonlat[:, 0], lonlat[:, 1]))

    def to_lonlat(self, points: Floats) -> Floats:
        return np.column_stack(_compiled(self.definition)(points[:, 0], points[:, 1], inverse=True))


@lru_cache(maxsize=16)
def _compiled(definition: str) -> "pyproj.Proj":
    import pyproj

    return pyproj.Proj(definition)
