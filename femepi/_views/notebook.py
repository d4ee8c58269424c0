"""How a domain, a result and a fit show themselves in a notebook: a picture and a table."""

import base64
import io
from html import escape

from matplotlib.figure import Figure

from femepi._fitting.record import FitRecord
from femepi._geometry.meshes.quality import described
from femepi._geometry.meshes.terrain import Terrain
from femepi._simulation.records.digits import amount
from femepi._simulation.records.record import Record
from femepi._views.fits.headlines import fit_headlines
from femepi._views.headlines import aligned, headlines
from femepi._views.pictures.fits import fitted_curves
from femepi._views.pictures.mesh import mesh_figure
from femepi._views.pictures.overview import overview
from femepi._views.pictures.style import styled

_MOST_REGIONS = 30


def domain_html(domain: Terrain) -> str:
    found = described(domain)
    people = {"": found.get("population", 0.0), **found.get("region_population", {})}
    areas = {"": domain.area, **domain.region_areas}
    rows = [
        [name or "All", amount(area), amount(people[name]) if "population" in found else ""]
        for name, area in [*areas.items()][: _MOST_REGIONS + 1]
    ]
    if len(domain.regions) > _MOST_REGIONS:
        rows.append([f"and {len(domain.regions) - _MOST_REGIONS:,} more", "", ""])
    return _shown(mesh_figure(domain), "\n".join(aligned([["", "km²", "Residents"], *rows])))


def result_html(result: Record) -> str:
    return _shown(overview(result), headlines(result))


def fit_html(fit: FitRecord) -> str:
    return _shown(fitted_curves(fit), fit_headlines(fit))


def _shown(figure: Figure, table: str) -> str:
    with styled():
        figure.savefig(picture := io.BytesIO(), format="png", dpi=80)
    encoded = base64.b64encode(picture.getvalue()).decode()
    return f'<img src="data:image/png;base64,{encoded}" alt=""><pre>{escape(table)}</pre>'
