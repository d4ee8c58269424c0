"""Each region's headline figures, and their GeoJSON."""

import json
import os

import numpy as np

from femepi._base.arrays import Floats
from femepi._base.errors import warn
from femepi._files.writing import replacing
from femepi._geometry.meshes.borders import Borders
from femepi._geometry.meshes.terrain import Terrain
from femepi._simulation.records.record import Record, domain_for


def regional_figures(result: Record, zones: np.ndarray) -> dict[str, float]:
    """The figures of the place that these zones make up."""
    figures = {
        "people": sum(level[0, zones].sum() for level in result.baseline.trace.levels.values())
    }
    for key, case in result.cases.items():
        for name, counts in case.trace.counts.items():
            figures[f"{key}_{name.replace(' ', '_')}"] = counts[:, zones].sum()
        if case.trace.infected:
            infected = np.sum(
                [case.trace.levels[n][:, zones].sum(axis=1) for n in case.trace.infected], 0
            )
            figures[f"{key}_peak"] = infected.max()
            figures[f"{key}_peak_time"] = case.times[infected.argmax()]
        for name, level in case.trace.levels.items():
            figures[f"{key}_final_{name}"] = level[-1, zones].sum()
    if "controlled_infections" in figures:
        averted = figures["baseline_infections"] - figures["controlled_infections"]
        figures["infections_averted"] = averted
    return {name: float(value) for name, value in figures.items()}


def write_geojson(result: Record, path: str | os.PathLike[str]) -> None:
    """A feature for each region, or one for a domain that has none."""
    import shapely
    from shapely.geometry import mapping

    domain = domain_for(result, "GeoJSON")
    if domain.projection is None:
        warn(f"the domain is not on a map, so {path} is in km, not longitude and latitude.")
    borders, features = Borders(domain), []
    for name, zones in (domain.sites.membership or {"total": np.ones(1, bool)}).items():
        shape = borders.shape(name if domain.regions else None)
        properties = {"name": name, "area_km2": shape.area, **regional_figures(result, zones)}
        geometry = mapping(shapely.transform(shape, lambda points: _degrees(domain, points)))
        features.append({"type": "Feature", "properties": properties, "geometry": geometry})
    content = {"type": "FeatureCollection", "features": features}
    with replacing(path) as draft:
        draft.write_text(json.dumps(content, ensure_ascii=False, allow_nan=False), encoding="utf-8")


def _degrees(domain: Terrain, points: Floats) -> Floats:
    if (projection := domain.projection) is None:
        return points
    lonlat = projection.to_lonlat(points)
    # A map that crosses the antimeridian stays in one piece.
    lonlat[:, 0] -= 360 * np.round((lonlat[:, 0] - projection.lon) / 360)
    return lonlat.round(8)
