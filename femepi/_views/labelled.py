"""A result's totals as an xarray array."""

from typing import TYPE_CHECKING

import numpy as np

from femepi._base.arrays import Floats
from femepi._base.errors import InputError
from femepi._simulation.records.case import Simulation
from femepi._simulation.setup import Setup

if TYPE_CHECKING:
    import xarray as xr


def to_xarray(study: Setup, case: Simulation) -> "xr.DataArray":
    """People by time, region, group and compartment. Each axis adds up to the whole."""
    try:
        import xarray as xr
    except ImportError:
        raise InputError('to_xarray needs xarray. Run: pip install "femepi[xarray]"') from None

    trace, places = case.trace, _partition(study)
    labels = list(trace.split.labels) if trace.split else []
    own = trace.split.levels if trace.split else {}
    if len(own) < len(trace.levels):
        labels.append(_unused("all", labels))
    totals = np.zeros((len(case.times), len(places), len(labels), len(trace.levels)))
    members = np.transpose([*places.values()])
    for k, (name, level) in enumerate(trace.levels.items()):
        if name in own:
            totals[:, :, : len(own[name]), k] = np.moveaxis(own[name] @ members, 0, -1)
        else:
            totals[:, :, -1, k] = level @ members
    axes = {
        "time": case.times,
        "region": [*places],
        "group": labels,
        "compartment": [*trace.levels],
    }
    coords: dict[str, object] = dict(axes)
    if study.start:
        seconds = np.round(case.times * 86400).astype("timedelta64[s]")
        coords["date"] = ("time", (np.datetime64(study.start) + seconds).astype("datetime64[ns]"))
    return xr.DataArray(totals, coords, list(axes), name="people")


def _partition(study: Setup) -> dict[str, Floats]:
    """Places that do not overlap: the districts or else the regions, and whatever is left."""
    if (domain := study.domain) is None or not domain.regions:
        return {"everywhere": np.ones(1)}
    members, taken, places = domain.sites.membership, np.zeros(domain.sites.zones, bool), {}
    # As in a table by region, the later of two that overlap holds.
    for name in reversed(domain.districts or [*members]):
        places[name], taken = 1.0 * (members[name] & ~taken), taken | members[name]
    rest = {} if taken.all() else {_unused("elsewhere", [*places]): 1.0 * ~taken}
    return dict(reversed(places.items())) | rest


def _unused(label: str, taken: list[str]) -> str:
    return _unused(f"({label})", taken) if label in taken else label
