"""An entry of `fit.estimate` as a block of unknowns, by period, region and group."""

import datetime
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from femepi._base import checks
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError
from femepi._fem.space import space_of
from femepi._model.groups import Groups
from femepi._simulation.controls import zones_in
from femepi._simulation.setup import Setup

Address = tuple[str, ...]  # the parts of a study file's dotted key
MOST_UNKNOWNS = 5000
PRIORS = ("period", "smooth", "pooled", "prior")


class Cell(NamedTuple):
    """The address of one number in a `{ times, regions, groups, values }` listing.

    An axis that the listing lacks is empty. `origin` is the date from which `time` counts.
    """

    table: str
    name: str
    values: str
    region: str
    group: str
    time: str
    origin: str

    @classmethod
    def of(cls, address: Address) -> "Cell | None":
        return cls(*address) if len(address) == len(cls._fields) else None

    def time_in(self, study: Setup) -> float:
        """A study that starts on another date keeps each period's dates."""
        if not (self.origin and study.start):
            return float(self.time)
        return float(self.time) + (datetime.date.fromisoformat(self.origin) - study.start).days


@dataclass(frozen=True, eq=False)
class Block:
    """Its unknowns go period by period, within that region by region, and then group by group."""

    name: str
    times: tuple[float, ...] = ()
    regions: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()
    smooth: float | None = None
    pooled: float | None = None
    prior: tuple[float, float] | None = None

    @classmethod
    def of(cls, name: str, options: Mapping[str, Unchecked], study: Setup, end: float) -> "Block":
        """With the periods that begin before `end`."""
        regions, groups = _members(options, study)
        smooth, pooled, period = (
            checks.positive(options[key], key) if key in options else None
            for key in ("smooth", "pooled", "period")
        )
        if smooth and not period:
            raise InputError("smooth ties each period to the next. Add one, as in period = 7.")
        if pooled and "by" not in options:
            raise InputError('pooled ties regions or groups together. Add by = "region".')
        count = max(1, math.ceil(min(end / period - 1e-9, 1e9))) if period else 0
        if max(count, 1) * max(len(regions), 1) * max(len(groups), 1) > MOST_UNKNOWNS:
            raise too_many()
        prior = None
        if "prior" in options:
            given = checks.table(options["prior"], "prior", ("mean", "sd"))
            mean = checks.number(given.get("mean"), "prior.mean")
            prior = (mean, checks.positive(given.get("sd"), "prior.sd"))
        times = tuple(round(k * period, 10) for k in range(count)) if period else ()
        return cls(name, times, regions, groups, smooth, pooled, prior)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.times) or 1, len(self.regions) or 1, len(self.groups) or 1

    @property
    def listed(self) -> bool:
        """Whether a study holds it as a listing, and not as a number or a table by region."""
        return bool(self.times or self.groups)

    @property
    def has_prior(self) -> bool:
        return bool(self.times or self.pooled or self.prior)

    def cells(self, stem: Address, origin: datetime.date | None) -> list[Cell]:
        times = [f"{time:.15g}" for time in self.times]
        return [
            Cell(*stem, "values", region, group, time, str(origin or ""))  # type: ignore[call-arg]
            for time, region, group in product(
                times or [""], self.regions or [""], self.groups or [""]
            )
        ]

    def label(self, cell: Cell) -> str:
        """Such as beta.Lombardia.2020-03-02."""
        when = cell.time
        if cell.origin and self.times and not any(time % 1 for time in self.times):
            when = str(datetime.date.fromisoformat(cell.origin) + datetime.timedelta(float(when)))
        return ".".join(filter(None, (self.name, cell.region, cell.group, when)))


def too_many() -> InputError:
    return InputError(
        f"a fit may have {MOST_UNKNOWNS:,} unknowns. Estimate fewer, or lengthen their period."
    )


def listing(cells: Mapping[Cell, float], study: Setup, held: Unchecked) -> dict[str, Unchecked]:
    """These numbers as a value of `study`, in place of `held`."""
    times = {cell.time: cell.time_in(study) for cell in cells if cell.time}
    regions, groups = (
        list(dict.fromkeys(filter(None, own)))
        for own in ([cell.region for cell in cells], [cell.group for cell in cells])
    )
    axes: dict[str, Sequence[object]] = {
        "times": list(times.values()),
        "regions": regions,
        "groups": groups,
    }
    axes = {name: axis for name, axis in axes.items() if axis}
    values = np.reshape(list(cells.values()), [len(axis) for axis in axes.values()])
    found = {**axes, "values": values.tolist()}
    if regions and not covers(study, regions):
        rest = held.get("default") if isinstance(held, Mapping) else held
        if not checks.is_number(rest):
            raise InputError(
                f"part of the domain is in no region, and keeps its {next(iter(cells)).name}. "
                "Give that as a number."
            )
        found["default"] = rest
    return found


def covers(study: Setup, regions: Sequence[str]) -> bool:
    return bool(zones_in(space_of(study.domain), list(regions)).all())


def _members(
    options: Mapping[str, Unchecked], study: Setup
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    groups, domain = Groups.of(study.groups), study.domain
    by = checks.texts(options.get("by", ()), "by")
    if "by" in options and not by:
        raise InputError('by is empty. Set by = "region", or leave it out.')
    for word in by:
        checks.choice(word, "by", ["region", *filter(None, [groups.key])])
    regions: tuple[str, ...] = ()
    if "region" in by:
        if domain is None:
            raise InputError("a well-mixed study has no regions and no diffusion. Add a domain.")
        if not (regions := tuple(domain.districts or domain.regions)):
            raise InputError("by needs a domain with regions, and a name without one. Remove it.")
    return regions, groups.labels if groups.key in by else ()
