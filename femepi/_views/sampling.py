"""A result's fields at points and towns."""

from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from femepi._base import checks
from femepi._base.arrays import Floats
from femepi._base.errors import InputError
from femepi._base.names import shown
from femepi._geometry.meshes.borders import Borders
from femepi._geometry.meshes.sampling import containing_cells, sampling_matrix
from femepi._geometry.meshes.terrain import Terrain, span_of
from femepi._simulation.records.case import Simulation, at_time, named
from femepi._simulation.records.record import Record, domain_for

_OFFSHORE = 10.0  # km by which a coast on any mesh may miss a town
Place = str | tuple[float, ...]


def sample(
    result: Record, case: Simulation, name: str, at: object, lonlat: bool, time: float | None
) -> "pd.DataFrame | pd.Series":
    domain = domain_for(result, "sampling")
    if name == "infected" and name not in case.trace.fields and case.trace.infected:
        parts = [case.trace.fields[key] for key in case.trace.infected]
    else:
        parts = [named(case.trace.all_fields, name)]
    labels, places = _labelled(at)
    matrix = _interpolation(domain, places, lonlat)
    values = np.array([sum(matrix @ part[k] for part in parts) for k in range(len(parts[0]))])
    columns = pd.Index(labels, name="place", tupleize_cols=False)
    if time is not None:
        return pd.Series(at_time(case, values, time), columns, name=name)
    return pd.DataFrame(values, pd.Index(case.frame_times, name="time"), columns)


def _labelled(at: object) -> tuple[list[Hashable], list[Place]]:
    if isinstance(at, Mapping):
        return list(at), [_place(place) for place in at.values()]
    if isinstance(at, pd.DataFrame):
        return list(at.index), [_place(row) for row in at.to_numpy()]
    given = list(at) if isinstance(at, Iterable) and not isinstance(at, str) else [at]
    if len(given) == 2 and all(map(checks.is_number, given)):
        given = [given]
    places = [_place(place) for place in given]
    return [p if isinstance(p, str) else f"({p[0]:.9g}, {p[1]:.9g})" for p in places], places


def _place(place: object) -> Place:
    if isinstance(place, str):
        return place
    if not isinstance(place, Iterable) or len(pair := list(place)) != 2:
        raise InputError(f"a place is a town's name or a pair of numbers, not {shown(place)}.")
    return tuple(checks.number(value, "each coordinate") for value in pair)


def _interpolation(domain: Terrain, places: list[Place], lonlat: bool) -> csr_array:
    if not places:
        raise InputError("there is no place to sample. Give a town, a point or a list of them.")
    mapped = [lonlat or isinstance(place, str) for place in places]
    points = np.array([domain.locate(p) if m else p for p, m in zip(places, mapped, strict=True)])
    cells = containing_cells(domain.points, domain.cells, points)
    if len(outside := np.flatnonzero(cells < 0)):
        rim = Borders(domain).lines()
        for k in outside:
            nearest = _nearest_on(rim, points[k])
            distance = np.hypot(*(nearest - points[k]))
            if not mapped[k] or distance > max(domain.size, _OFFSHORE):
                degrees = not mapped[k] and domain.projection is not None
                raise InputError(
                    f"{shown(places[k])} is {distance:.3g} km outside the domain. {span_of(domain)}"
                    + " For longitude and latitude, pass lonlat=True." * degrees
                )
            points[k] = nearest
        cells[outside] = containing_cells(domain.points, domain.cells, points[outside])
    return sampling_matrix(domain.points, domain.cells[cells], points)


def _nearest_on(lines: Floats, point: Floats) -> Floats:
    start, along = lines[:, 0], lines[:, 1] - lines[:, 0]
    part = np.clip(((point - start) * along).sum(axis=1) / (along**2).sum(axis=1), 0, 1)
    feet = start + part[:, None] * along
    return feet[((feet - point) ** 2).sum(axis=1).argmin()]
