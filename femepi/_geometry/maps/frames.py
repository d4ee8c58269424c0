"""From a source's own coordinates to a plane in km."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import shapely

from femepi._base import checks
from femepi._base.arrays import Floats
from femepi._base.errors import InputError, warn
from femepi._base.names import shown
from femepi._geometry.maps.coordinates import LARGEST_COORDINATE
from femepi._geometry.maps.coverage import Shapes
from femepi._geometry.maps.projection import Projection

if TYPE_CHECKING:
    import pyproj

_KM_IN = {"km": 1.0, "m": 1e-3, "mi": 1.609344, "ft": 3.048e-4}
UNITS = (*_KM_IN, "degrees")
_EARTH_RADIUS = 6371.0
_STRAIGHT_ENOUGH = 20.0  # km: a longer edge is a visible curve in another projection


@dataclass(frozen=True)
class Frame:
    """A source's coordinates: on the globe through `crs`, or else plain lengths of `km` each."""

    crs: "pyproj.CRS | None" = None
    km: float = 1.0

    @classmethod
    def declared(cls, crs: object, units: str | None) -> "Frame | None":
        if units is not None and crs is not None:
            raise InputError("give crs or units, not both: a CRS has its own units.")
        if units is not None and checks.choice(units, "units", UNITS) != "degrees":
            return cls(km=_KM_IN[units])
        if units is None and crs is None:
            return None
        import pyproj

        try:
            system = pyproj.CRS.from_user_input("EPSG:4326" if crs is None else crs)
        except pyproj.exceptions.CRSError:
            raise InputError(
                f'unknown CRS {shown(crs)}. Set crs to a code like "EPSG:4326".'
            ) from None
        unit = system.axis_info[0].unit_conversion_factor if system.axis_info else 1.0
        if system.is_geographic or system.is_projected:
            return cls(system, unit * (_EARTH_RADIUS if system.is_geographic else 1e-3))
        return cls(km=unit * 1e-3)

    def projection_for(self, points: Floats, weights: Floats | None = None) -> Projection | None:
        """An equal-area projection about the middle of these points, found on the sphere."""
        if not (abs(points) <= LARGEST_COORDINATE).all():
            raise InputError("some coordinates are not finite numbers of a plausible size.")
        if self.crs is None:
            return None
        lon, lat = np.radians(_lonlat(self.crs, points)).T
        rays = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        x, y, z = middle = np.average(rays, axis=0, weights=weights)
        sines = np.linalg.norm(np.cross(rays, middle), axis=1)
        farthest = np.degrees(np.arctan2(sines, rays @ middle).max())
        if farthest > 170 or np.linalg.norm(middle) < 1e-6:
            raise InputError("the map spans the globe, and cannot lie in one plane. Cut it down.")
        if farthest > 60:
            warn(
                f"parts of the map lie {farthest:.0f}° from its middle. Their areas are right, but "
                "distances there are distorted by more than 15%."
            )
        centre = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).round(2)
        return Projection(*centre.tolist())

    def to_plane(self, points: Floats, projection: Projection | None) -> Floats:
        self._require_match(projection)
        if self.crs is None or projection is None:
            return points * self.km
        return projection.to_plane(_lonlat(self.crs, points))

    def from_plane(self, points: Floats, projection: Projection | None) -> Floats:
        import pyproj

        self._require_match(projection)
        if projection is None:
            return points / self.km
        transformer = pyproj.Transformer.from_crs("EPSG:4326", self.crs, always_xy=True)
        return np.column_stack(transformer.transform(*projection.to_lonlat(points).T))

    def _require_match(self, projection: Projection | None) -> None:
        if (self.crs is None) != (projection is None):
            raise InputError(
                "of this file and the domain, one is on the globe and the other is not. "
                "Set crs for both, or units for both."
            )

    def shapes_in_plane(self, shapes: Shapes, projection: Projection | None) -> Shapes:
        if self.crs is not None and projection is not None:
            points = shapely.get_coordinates(shapes)
            polar = abs(_lonlat(self.crs, points)[:, 1]).max() > 89
            if self.crs.is_geographic:
                shapes = shapely.transform(shapes, lambda xy: unwrapped(xy, projection.lon))
            span = np.ptp(shapely.get_coordinates(shapes)[:, 0]) * self.km
            # Round a pole some edge jumps a whole turn, and must not be filled in.
            if not (self.crs.is_geographic and (polar or span > 5 * _EARTH_RADIUS)):
                shapes = shapely.segmentize(shapes, max(_STRAIGHT_ENOUGH, span / 5000) / self.km)
        # Rounding to a nanometre removes the near-zeros on which intersections overflow.
        return shapely.transform(shapes, lambda xy: self.to_plane(xy, projection).round(12) + 0.0)


def _lonlat(crs: "pyproj.CRS", points: Floats) -> Floats:
    import pyproj

    if crs.is_geographic and not fits_degrees(points):
        x, y = points[(abs(points) > (360.001, 90.001)).any(axis=1)][0]
        hint = 'Set crs, such as "EPSG:32629", or units.'
        if fits_degrees(points[:, ::-1]):
            hint = "Longitude and latitude seem to be swapped: longitude comes first."
        raise InputError(f"({x:g}, {y:g}) is not a longitude and a latitude. {hint}")
    if crs.is_projected and fits_degrees(points) and len(points) > 2:
        warn(f"the CRS is {crs.name}, but the coordinates look like degrees. Check crs.")
    try:
        transformer = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
        found = np.column_stack(transformer.transform(points[:, 0], points[:, 1]))
    except pyproj.exceptions.ProjError:
        found = np.full((1, 2), np.inf)
    if not np.isfinite(found).all():
        raise InputError(f"the coordinates do not fit the CRS {crs.name}. Check crs.")
    return np.column_stack([found[:, 0], np.clip(found[:, 1], -90, 90)])


def defined_crs(crs: object) -> object:
    """A source's CRS, or None for the stand-ins that a GeoPackage without one carries."""
    return None if re.search(r'"Undefined (Cartesian |geographic )?SRS"', str(crs), re.I) else crs


def fits_degrees(points: Floats) -> bool:
    return bool((abs(points) <= (360.001, 90.001)).all())


def unwrapped(lonlat: Floats, centre: float) -> Floats:
    """Longitudes within half a turn of the centre, so that the antimeridian is no seam."""
    turns = np.round((lonlat[:, 0] - centre) / 360)
    return np.column_stack([lonlat[:, 0] - 360 * turns, lonlat[:, 1]])
