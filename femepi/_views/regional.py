"""Each region's headline figures, and their GeoJSON."""

import json
import os

import numpy as np

from femepi._base.errors import warn
from femepi._files.writing import replacing
from femepi._geometry.meshes.borders import Borders
from femepi._model.network import network_of
from femepi._simulation.records.record import Record, domain_for


def regional_figures(result: Record, zones: np.ndarray) -> dict[str, float]:
    """The figures of the place that these zones make up."""
    levels, people = result.baseline.trace.levels, network_of(result.study.model).people
    figures = {"people": sum(levels[name][0, zones].sum() for name in people)}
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
    from shapely.geometry import mapping

    from femepi._geometry.maps.antimeridian import in_degrees

    domain = domain_for(result, "GeoJSON")
    if (projection := domain.projection) is None:
        warn(f"the domain is not on a map, so {path} is in km, not longitude and latitude.")
    borders, features = Borders(domain), []
    for name, zones in (domain.sites.membership or {"total": np.ones(1, bool)}).items():
        shape = borders.shape(name if domain.regions else None)
        properties = {"name": name, "area_km2": shape.area, **regional_figures(result, zones)}
        geometry = mapping(shape if projection is None else in_degrees(shape, projection))
        features.append({"type": "Feature", "properties": properties, "geometry": geometry})
    content = {"type": "FeatureCollection", "features": features}
    with replacing(path) as draft:
        draft.write_text(json.dumps(content, ensure_ascii=False, allow_nan=False), encoding="utf-8")
