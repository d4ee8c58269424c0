"""Checks on the coordinates that users give."""

from collections.abc import Sequence

import numpy as np

from femepi._base import checks
from femepi._base.arrays import Floats
from femepi._base.errors import InputError
from femepi._base.names import shown
from femepi._geometry.maps.projection import Projection

LARGEST_COORDINATE = 1e9


def numbers(value: object, key: str, names: Sequence[str]) -> list[float]:
    """A list with one number for each of `names`."""
    items = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(items, list | tuple) or len(items) != len(names):
        raise InputError(f"{key} must be [{', '.join(names)}], not {shown(value)}.")
    found = [checks.number(x, f"{name} in {key}") for x, name in zip(items, names, strict=True)]
    if max(map(abs, found)) > LARGEST_COORDINATE:
        raise InputError(f"{key} is {shown(value)}, which is too large for lengths in km.")
    return found


def pairs(value: object, key: str) -> Floats:
    """One point or many, as a (k, 2) array."""
    try:
        points = np.atleast_2d(np.asarray(value, float))
    except (TypeError, ValueError, OverflowError):
        points = np.zeros(0)
    if points.shape[1:] != (2,) or not (abs(points) <= LARGEST_COORDINATE).all():
        raise InputError(f"{key} must be pairs of finite numbers, not {shown(value)}.")
    return points


def projected(lonlat: Floats, projection: Projection | None) -> Floats:
    if projection is None:
        raise InputError(
            "this domain is not on a map, so it has no towns, longitude or latitude. "
            "Give x and y in km."
        )
    wrong = (abs(lonlat) > (360, 90)).any(axis=1)
    if wrong.any():
        swapped = (abs(lonlat) <= (90, 360)).all()
        raise InputError(
            f"{lonlat[wrong][0].tolist()} is not a longitude and a latitude in degrees. "
            + ("The two seem to be swapped." if swapped else "Convert it, or declare its CRS.")
        )
    # The antipode has no image, and is as far outside as a point can be.
    return np.nan_to_num(projection.to_plane(lonlat), posinf=2e4, neginf=-2e4, nan=2e4)
