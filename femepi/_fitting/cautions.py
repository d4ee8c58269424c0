"""What a user should know before trusting a fit, as sentences."""

from collections.abc import Iterator, Sequence

import numpy as np

from femepi._base.arrays import Floats
from femepi._base.names import listed
from femepi._fitting.modelling import Models, unreached
from femepi._fitting.numerics.estimating import Estimate
from femepi._fitting.numerics.information import Information
from femepi._fitting.numerics.losses import Counts
from femepi._fitting.numerics.observations import Data, Observed
from femepi._fitting.numerics.resampling import autocorrelation
from femepi._fitting.predicting import Predictor
from femepi._fitting.spec import Spec
from femepi._model.functions import AtMost, Below, Whole

_MOST_NAMED = 6
_HARDLY = 1e-4  # of what was observed
_FEW_REFITS = 39  # with fewer, the extremes of the sample cover under 95%


def cautions(
    models: Models, best: Estimate, known: Information, jacobian: Floats, asked: int, refits: int
) -> list[str]:
    spec, data, names = models.spec, models.data, np.array([u.name for u in models.unknowns])
    notes = []
    if (lost := unreached(data, best.mean, _HARDLY)).any():
        notes.append(out_of_reach([data.series[k] for k in np.flatnonzero(lost)]))
    notes += _clock(spec, data)
    # Whatever else is wrong then follows from that.
    if not lost.any():
        notes += _unidentified(names, models.own, known, jacobian)
        blocks = refits > 1 and spec.resampling == "block"
        allowed = models.many and refits < 2
        notes += [] if allowed else _misfit(spec, models.own, best, known, blocks=blocks)
    if refits < asked:
        notes.append(
            f"{asked - refits} of {asked} refits did not converge and are left out, so the "
            "intervals may be too narrow."
        )
    if 1 < refits < _FEW_REFITS:
        notes.append(f"{refits} refits are too few for 95% intervals. Use 200 or more.")
    return notes


def out_of_reach(series: Sequence[Observed]) -> str:
    regions = dict.fromkeys(region for one in series for region in one.regions)
    return (
        f"the model cannot reach {listed(regions) or 'the domain'}, where the data have cases: "
        "nobody there starts infected, and no movement brings anyone. Add [travel] or "
        '[commuting], or estimate the first cases with by = "region".'
    )


def _few(names: np.ndarray) -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED + 1 else ""
    return ", ".join(names[: _MOST_NAMED if more else None]) + more


def _clock(spec: Spec, data: Data) -> Iterator[str]:
    if (first := data.times.min()) > 10 * np.ptp(data.times) > 0:
        yield (
            f"the model starts at time 0, and the data only at {first:g}. If the initial values "
            "belong to the first row, count the times from it."
        )
    for one in spec.observations:
        gaps = np.concatenate([np.diff(s.times) for s in data.series if s.source == one.name])
        if one.count == "daily" and len(gaps) and not (gaps % 7).any():
            yield f'{one.key} has rows a week apart. If each covers its week, set count = "weekly".'


def _unidentified(
    names: np.ndarray, predictor: Predictor, known: Information, jacobian: Floats
) -> Iterator[str]:
    scope = predictor.problem.scope
    tests = [t for value in scope.definitions.values() for t in value.atoms(Below, AtMost, Whole)]
    switches = ~jacobian.any(axis=0)
    switches &= np.isin(np.arange(len(names)), predictor.places_of(scope.reach(tests)))
    if (inert := known.inert & ~switches).any():
        yield (
            f"the data cannot identify {_few(names[inert])}: near the estimate, "
            f"{'they have' if inert.sum() > 1 else 'it has'} no effect on the predictions."
        )
    for name in names[switches][:1]:
        yield (
            f"{_few(names[switches])} {'were' if switches.sum() > 1 else 'was'} not moved, as a "
            "switch has no slope. To estimate the time of a change, make it gradual, as in "
            f"a + (b - a)/(1 + exp({name} - t))."
        )
    if (loose := known.unidentified & ~known.inert).any():
        group = names[loose | known.partners[loose].any(axis=0)]
        if len(group) > _MOST_NAMED + 1 and known.partners[loose].any():
            yield (
                f"the data cannot identify {_few(names[loose])}: other unknowns make up for "
                "them. Fix some, tie them with pooled, smooth or prior, or observe more."
            )
        elif known.partners[loose].any():
            yield (
                f"the data cannot identify {_few(names[loose])}: changes in "
                f"{_few(group)} make up for one another. Fix one of them, or observe more."
            )
        else:
            yield (
                f"the data cannot identify {_few(names[loose])}: they allow a wider range "
                "than the bounds do."
            )


def _misfit(
    spec: Spec, predictor: Predictor, best: Estimate, known: Information, *, blocks: bool
) -> Iterator[str]:
    data = predictor.data
    errors = (data.values - best.mean) / best.loss.deviation(best.mean)
    if (
        np.abs(data.values - best.mean).max()
        <= 10 * predictor.tolerance * np.abs(data.values).max()
    ):
        return
    # Where next to nobody is expected, errors are all alike or wild, and say nothing.
    telling = best.mean > 0.5 if isinstance(best.loss, Counts) else np.ones(len(errors), bool)
    errors = errors * telling
    rho = autocorrelation(data, errors)
    if rho > max(0.3, 3 / np.sqrt(len(errors))) and not blocks:
        yield (
            f"successive residuals are correlated ({rho:.2f}), so the intervals are too narrow. "
            'Fit new counts rather than running totals, or bootstrap with fit.resampling = "block".'
        )
    excess = errors @ errors / max(telling.sum() - len(best.point), 1)
    if spec.loss == "poisson" and excess > 1.3 + 4 * np.sqrt(2 / known.freedom):
        yield (
            f"the counts vary {excess:.3g} times as much as Poisson counts would, so the "
            'intervals may be too narrow. Try fit.loss = "negative-binomial".'
        )
