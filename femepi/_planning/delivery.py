"""Finding the rates at which a table's doses are given, one period after another."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from femepi._base import progress
from femepi._base.arrays import Floats
from femepi._base.errors import InputError, warn
from femepi._fem.grid import Grid
from femepi._fem.system import StepError
from femepi._planning.marching import March
from femepi._planning.plan_table import Orders
from femepi._simulation.controls import Controls, Schedule, by_group
from femepi._simulation.problem import Problem

_PRECISION = 1e-8
_MOST_TRIES = 40
_NEGLIGIBLE = 1e-6  # of a control's doses: too few to go past its max for
_NOTICED = 1e-3  # a shortfall of this share of them, or of a large row, is reported


class Delivery:
    """`problem` has a control with a value for each step and region of each of the `orders`.

    `ceilings` are the study's own `max`. A table may ask for more, and is then followed.
    """

    def __init__(
        self,
        problem: Problem,
        orders: Mapping[str, Orders],
        ceilings: Mapping[str, float | None],
        grid: Grid,
    ) -> None:
        self._engine, layout = problem.engine(problem.controlled, grid)
        self._lower = layout.lower
        self._supplies = [
            _Supply(problem, layout, name, own, ceilings[name]) for name, own in orders.items()
        ]

    def schedules(self) -> dict[str, Schedule]:
        march, supplies = March(self._engine, self._lower), self._supplies
        edges = np.unique(np.concatenate([supply.edges for supply in supplies])).tolist()
        with progress.task("giving the doses", edges[-1]) as advance:
            for first, last in pairwise(edges):
                for supply in supplies:
                    supply.begin(first, last)
                self._settle(march, last)
                advance(last - first)
        return {supply.name: supply.schedule(march.plan, edges) for supply in supplies}

    def report(self) -> None:
        for supply in self._supplies:
            supply.report()

    def _settle(self, march: March, last: int) -> None:
        for left in range(_MOST_TRIES, -1, -1):
            for supply in self._supplies:
                supply.write(march.plan)
            try:
                given = march.attempt(last).integral.sum(axis=0)
            except StepError:
                if not left or not sum(supply.back_off() for supply in self._supplies):
                    raise
                continue
            if not sum(supply.adjust(given) for supply in self._supplies) or not left:
                break
        for supply in self._supplies:
            supply.end()
        march.keep()


class _Supply:
    """One control's rates. Doses go as a power of the rate, which each try estimates again."""

    def __init__(
        self, problem: Problem, layout: Controls, name: str, orders: Orders, ceiling: float | None
    ) -> None:
        self.name, self._orders, self._ceiling = name, orders, ceiling
        self._block, self._times = layout.blocks[name], layout.times
        self._integrand = problem.integrands[problem.doses[name]]
        self._of_zones = self._block.columns.of_zones(layout.space.sites)
        self.edges = layout.grid.nearest(orders.times)
        if (empty := np.diff(self.edges) == 0).any() and (orders.doses[empty] > 0).any():
            raise InputError(
                f"{orders.table.label} has a period too short to tell its start from its stop. "
                "Lengthen it."
            )
        self._usual = ceiling or 1.0
        known = {**problem.at_start(), name: self._usual}
        slopes = [problem.scope.slope(problem.doses[name], y, known) for y in problem.compartments]
        per_head = max(float(np.max(np.nan_to_num(np.abs(slope)))) for slope in slopes)
        self._per_head = per_head
        self._total = float(np.nansum(orders.doses))
        self._given, self._used = np.zeros((2, *orders.doses.shape))
        self._rates = np.zeros(self._block.width)

    def begin(self, first: int, last: int) -> None:
        orders, least = self._orders, self._block.control.min
        self._steps, self._row = slice(first, last), np.searchsorted(self.edges, first, "right") - 1
        if self._row == len(orders.doses):
            self._wanted = np.full(self._block.width, np.nan)
            values = self._wanted
        else:
            period = np.diff(self._times[self.edges[self._row : self._row + 2]])
            share = (self._times[last] - self._times[first]) / period
            self._wanted, values = share * orders.doses[self._row], orders.values[self._row]
        self._sought = self._wanted > 0
        # Beyond this rate a step would empty a compartment.
        step = np.diff(self._times[first : last + 1]).max()
        fastest = self._usual * max(1.0, 1 / (self._per_head * step or 1))
        self._most = np.where(self._wanted > _NEGLIGIBLE * self._total, fastest, self._usual)
        guess = np.minimum(np.where(self._rates > 0, self._rates, 0.1 * self._usual), self._usual)
        fixed = np.where(self._wanted == 0, 0, np.where(np.isnan(values), least, values))
        self._rates = np.where(self._sought, guess, fixed)
        self._earlier: tuple[Floats, Floats] | None = None

    def write(self, plan: Floats) -> None:
        self._block.view(plan)[self._steps] = self._rates

    def adjust(self, by_zone: Floats) -> bool:
        """Take in what the latest rates gave, and say whether they have to change."""
        rates, given = self._rates, by_zone[:, self._integrand] @ self._of_zones
        with np.errstate(all="ignore"):
            power = np.ones(len(rates))
            if self._earlier is not None:
                power = np.log(given / self._earlier[1]) / np.log(rates / self._earlier[0])
                power = np.clip(np.nan_to_num(power, nan=1, posinf=1, neginf=1), 0.02, 4)
            better = np.minimum(rates * (self._wanted / given) ** (1 / power), self._most)
            off = np.abs(given - self._wanted) > _PRECISION * self._wanted
        moving = self._sought & (given > 0) & off & (better > 0) & (better != rates)
        self._earlier, self._rates = (rates, given), np.where(moving, better, rates)
        return bool(moving.any())

    def back_off(self) -> bool:
        """After a step has failed, lower the rates that are past the control's max."""
        high = self._sought & (self._rates > self._usual)
        self._most = np.where(high, np.maximum(self._usual, self._rates / 4), self._most)
        self._rates = np.where(high, self._most, self._rates)
        return bool(high.any())

    def end(self) -> None:
        if self._row < len(self._given) and self._earlier is not None:
            self._used[self._row] = np.maximum(self._used[self._row], self._earlier[0])
            self._given[self._row] += self._earlier[1]

    def schedule(self, plan: Floats, edges: list[int]) -> Schedule:
        edges = sorted({*edges, len(self._times) - 1})
        regions, groups = self._orders.regions, self._orders.groups
        values = by_group(self._block.view(plan)[edges[:-1]], groups)
        return Schedule(times=self._times[edges], values=values, regions=regions, groups=groups)

    def _place(self, cells: Floats) -> str:
        """The table's row for the largest of these."""
        return self._orders.table.place(int(self._orders.rows.flat[cells.argmax()]))

    def report(self) -> None:
        orders = self._orders
        lacking = np.nan_to_num(orders.doses - self._given)
        if lacking.sum() > _NOTICED * self._total > 0:
            warn(
                f"{lacking.sum():,.0f} of the {self._total:,.0f} doses of {self.name} found nobody "
                f"to take them, most of all in {self._place(lacking)}."
            )
        counted = np.where(orders.doses <= _NOTICED * self._total / lacking.size, 0, self._used)
        if self._ceiling is not None and counted.max() > 1.02 * self._ceiling:
            warn(
                f"{self._place(counted)} takes {self.name} to "
                f"{counted.max():.3g}, above its max of {self._ceiling:g}. The table is followed."
            )
