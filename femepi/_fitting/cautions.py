"""What a user should know before trusting a fit, as sentences."""

from collections.abc import Iterator, Sequence

import numpy as np

from femepi._base.arrays import Floats
from femepi._fitting.numerics.estimating import Estimate
from femepi._fitting.numerics.information import Information
from femepi._fitting.numerics.losses import Counts
from femepi._fitting.numerics.observations import Data
from femepi._fitting.numerics.resampling import autocorrelation
from femepi._fitting.predicting import Predictor
from femepi._fitting.spec import Spec
from femepi._fitting.unknowns import Unknown
from femepi._model.functions import AtMost, Below, Whole

_FEW_REFITS = 39  # with fewer, the extremes of the sample cover under 95%


def cautions(
    spec: Spec,
    unknowns: Sequence[Unknown],
    predictor: Predictor,
    best: Estimate,
    known: Information,
    jacobian: Floats,
    asked: int,
    refits: int,
) -> list[str]:
    names = np.array([unknown.name for unknown in unknowns])
    notes = [*_clock(spec, predictor.data), *_unidentified(names, predictor, known, jacobian)]
    notes += _misfit(spec, predictor, best, known, blocks=refits > 1 and spec.resampling == "block")
    if refits < asked:
        notes.append(
            f"{asked - refits} of {asked} refits did not converge and are left out, so the "
            "intervals may be too narrow."
        )
    if 1 < refits < _FEW_REFITS:
        notes.append(f"{refits} refits are too few for 95% intervals. Use 200 or more.")
    return notes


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
    switches = np.isin(predictor.names, [*scope.reach(tests)]) & ~jacobian.any(axis=0)
    if (inert := known.inert & ~switches).any():
        yield (
            f"the data cannot identify {', '.join(names[inert])}: near the estimate, "
            f"{'they have' if inert.sum() > 1 else 'it has'} no effect on the predictions."
        )
    for name in names[switches]:
        yield (
            f"{name} was not moved, as a switch has no slope. To estimate the time of a change, "
            f"make it gradual, as in a + (b - a)/(1 + exp({name} - t))."
        )
    if (loose := known.unidentified & ~known.inert).any():
        group = names[loose | known.partners[loose].any(axis=0)]
        if known.partners[loose].any():
            yield (
                f"the data cannot identify {', '.join(names[loose])}: changes in "
                f"{', '.join(group)} make up for one another. Fix one of them, or observe more."
            )
        else:
            yield (
                f"the data cannot identify {', '.join(names[loose])}: they allow a wider range "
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
