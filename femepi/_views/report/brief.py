"""A plan in plain words: what it saves, who gets doses where and when, and how sure that is."""

from collections.abc import Iterator, Sequence

import numpy as np

from femepi._simulation.cautions import listed
from femepi._simulation.records.optimisation import Optimisation
from femepi._simulation.records.record import Record, digits_of
from femepi._simulation.records.spread import CENTRAL_PLAN, NO_ACTION, PLAN, Spread, costs_of
from femepi._views.assurance import binding
from femepi._views.pictures.doses import MOST_GROUPS
from femepi._views.pictures.style import clipped
from femepi._views.quantities import moment
from femepi._views.savings import best_rule, counted, heading, risk_words
from femepi._views.shares import Shares

_TOKEN = 0.005  # of all doses; a group with fewer has no time worth naming
_ALIKE = 1e-3  # the relative difference below which two figures are a tie
_LONGEST = 2000


def brief(result: Record, shares: Sequence[Shares]) -> dict[str, str]:
    """A short answer under each question that this result can answer."""
    if result.controlled is None:
        return {}
    words = _Words(result)
    answers = {
        "What it saves": words.saving(),
        "Who gets doses": (line for own in shares for line in words.who(own)),
        "Where": (line for own in shares for line in words.where(own)),
        "When": (line for own in shares for line in words.when(own)),
        "What holds it back": words.limits(),
        "How sure this is": words.sureness(),
    }
    texts = {question: " ".join(lines) for question, lines in answers.items()}
    return {question: clipped(text, _LONGEST) for question, text in texts.items() if text}


class _Words:
    def __init__(self, result: Record) -> None:
        self._result, self._digits = result, digits_of(result)
        self._noun = result.study.objective.name

    def _cost(self, value: float) -> str:
        return counted(self._digits(value), self._noun)

    def _against(self, own: float, other: float) -> str:
        """The difference is that of the figures as written, so that a reader's sum agrees."""
        gap = abs(self._digits.rounded(own) - self._digits.rounded(other))
        if gap <= _ALIKE * abs(other):
            return "about the same"
        share = f" ({_percent(gap / other)})" if min(own, other) > 0 else ""
        less = "fewer" if self._noun else "less"
        return f"{self._digits(gap)} {less if own < other else 'more'}{share}"

    def saving(self) -> Iterator[str]:
        result, digits = self._result, self._digits
        before, after = result.baseline.objective, result.objective
        if before or after:
            opening = f"{risk_words(result)}, no" if risk_words(result) else "no"
            yield (
                f"{heading(opening)} action leads to {self._cost(before)}. The plan "
                f"leads to {digits(after)}, which is {self._against(after, before)}."
            )
        if (rule := best_rule(result)) is None or result.comparison is None:
            return
        yield (
            f"The best simple rule with those doses, “{rule.name}”, leads to "
            f"{digits(rule.objective)}{' and breaks a limit' * bool(rule.breaks)}: the plan has "
            f"{self._against(after, rule.objective)}."
        )
        fewest = min(result.comparison.outcomes[1:], key=lambda own: own.infections or 0)
        if (infections := result.case.infections) and (fewest.infections or 0) < 0.99 * infections:
            yield (
                f"The plan does not have the fewest infections: {digits(infections)}, against "
                f"{digits(fewest.infections or 0)} under “{fewest.name}”, which leads to "
                f"{self._cost(fewest.objective)}."
            )

    def who(self, shares: Shares) -> Iterator[str]:
        doses, rates = shares.doses.sum(axis=(1, 2)), shares.per_hundred
        given = f"{self._digits(doses.sum())} {shares.noun}"
        yield f"The plan gives {given}, or {_rate(rates())} per 100 people."
        ranked = sorted(np.flatnonzero(shares.people.sum(axis=1)).tolist(), key=lambda k: -rates(k))
        if len(ranked) > 1:
            named = ranked if len(ranked) <= MOST_GROUPS else [*ranked[:3], ranked[-1]]
            parts = [f"{_rate(rates(k))} for “{shares.groups[k]}”" for k in named]
            yield f"By group, that is {_and(parts, ', and at the least ' * (named != ranked))}."

    def where(self, shares: Shares) -> Iterator[str]:
        if len(shares.regions) < 2:
            return
        rates = {name: _rate(shares.per_hundred(region=name)) for name in shares.regions}
        most, *_, least = rates.values()
        if most == least:
            yield f"Every region gets {most} {shares.noun} per 100 people."
            return
        top, bottom = ([n for n in rates if rates[n] == rate] for rate in (most, least))
        given = shares.doses.sum(axis=(0, 1))
        largest = max(shares.regions, key=lambda name: given[shares.regions[name]].sum())
        yield (
            f"The {shares.noun} per 100 people range from {most} in {listed(top)} to {least} in "
            f"{listed(bottom)}. {largest} gets the largest number, "
            f"{self._digits(given[shares.regions[largest]].sum())}."
        )

    def when(self, shares: Shares) -> Iterator[str]:
        def at(time: float) -> str:
            whole = shares.times[-1] >= 20
            return moment(self._result.study, round(time) if whole else float(f"{time:.2g}"))

        yield f"The {shares.noun} are given from {at(shares.times[0])} to {at(shares.times[-1])}."
        doses = shares.doses.sum(axis=(1, 2))
        served = sorted(
            np.flatnonzero(doses > _TOKEN * doses.sum()).tolist(), key=shares.half_given
        )
        if not 1 < len(served) <= MOST_GROUPS:
            yield f"Half are given by {at(shares.half_given())}."
            return
        parts = [f"by {at(shares.half_given(k))} for “{shares.groups[k]}”" for k in served]
        yield f"Half of a group's doses are given {_and(parts)}."

    def limits(self) -> Iterator[str]:
        if (found := self._result.case.optimisation) is None:
            return
        if bound := [words for words in map(binding, found.constraints) if words]:
            yield f"The plan is held back by {'; and by '.join(bound)}."
        if (fair := found.fairness) is None:
            return
        shares = "limits on what each region or group gets"
        yield (
            f"With no {shares}, the best plan would lead to {self._cost(fair.objective)}, which "
            f"is {self._against(fair.objective, self._result.objective)}: the price of fairness."
            if fair.price
            else f"The {shares} cost nothing."
        )

    def sureness(self) -> Iterator[str]:
        result = self._result
        if result.scenarios is None:
            yield "These figures rest on one set of assumptions. No others were tried."
        else:
            yield from self._in_scenarios(result.scenarios)
        if (found := result.case.optimisation) is not None:
            yield self._starts(found)

    def _in_scenarios(self, spread: Spread) -> Iterator[str]:
        scenarios = spread.unseen or spread.planned
        if PLAN not in scenarios[0].plans:
            return
        count, own = len(scenarios), costs_of(scenarios, PLAN)
        which = "that it was not made for" if spread.unseen else "that it was made for"
        yield (
            f"In {count} scenario{'s' * (count > 1)} {which}, the plan leads to "
            f"{counted(self._span(own), self._noun)}, against "
            f"{self._span(costs_of(scenarios, NO_ACTION))} with no action."
        )
        rules = [name for name in scenarios[0].plans if name not in (NO_ACTION, PLAN, CENTRAL_PLAN)]
        if (rule := best_rule(self._result)) is not None and rule.name in rules:
            rivals = np.min([costs_of(scenarios, name) for name in rules], axis=0)
            yield (
                f"It beats “{rule.name}” in {_among(own < costs_of(scenarios, rule.name))}"
                + f", and every rule in {_among(own < rivals)}" * (len(rules) > 1)
                + "."
            )
        if CENTRAL_PLAN in scenarios[0].plans:
            other = costs_of(scenarios, CENTRAL_PLAN)
            yield (
                "Against a plan made for the central assumptions alone, it has "
                f"{self._against(own.mean(), other.mean())} on average, and "
                f"{self._against(own.max(), other.max())} at worst."
            )
        if (broken := np.array([bool(one.plans[PLAN].breaks) for one in scenarios])).any():
            yield f"It breaks a limit in {_among(broken)}."

    def _span(self, costs: np.ndarray) -> str:
        low, high = self._digits(costs.min()), self._digits(costs.max())
        return low if low == high else f"{low} to {high}"

    def _starts(self, found: Optimisation) -> str:
        reached = [start.objective for start in found.starts if start.objective is not None]
        gain = self._result.baseline.objective - self._result.objective
        if len(reached) < 2 or gain <= 0:
            return "A search from another starting plan might find a better one."
        apart = (max(reached) - min(reached)) / gain
        return (
            f"Searches from {len(reached)} starting plans ended within "
            f"{_percent(max(apart, _ALIKE))} of each other in what they save."
        )


def _percent(share: float) -> str:
    return f"{share:.0%}" if 0.095 <= share < 0.995 or share > 1 else f"{share:.1%}"


def _rate(per_hundred: float) -> str:
    return f"{per_hundred:,.0f}" if per_hundred >= 9.5 else f"{round(per_hundred, 4):.2g}"


def _and(parts: list[str], last: str = "") -> str:
    return ", ".join(parts[:-1]) + (last or " and ") + parts[-1]


def _among(chosen: np.ndarray) -> str:
    return f"all {len(chosen)}" if chosen.all() and len(chosen) > 1 else f"{chosen.sum()} of them"
