"""The reproduction number of a fitted study, over the time that was fitted."""

import math

import numpy as np

from femepi._base.errors import collected_warnings
from femepi._fitting.record import FitRecord
from femepi._simulation.declarations import Objective
from femepi._simulation.problem import problem_of
from femepi._simulation.r0.over_time import Reproduction, reproduction_over_time

_MOST_TIMES = 40
_MOST_REGIONS = 120


def fitted_reproduction(fit: FitRecord) -> Reproduction:
    """In the middle of each period of the rates or, if they have none, at equal intervals."""
    last = max(float(curve.times[-1]) for curve in fit.details.curves)
    starts = np.unique(np.concatenate([[0.0], *(rate.times for rate in fit.details.rates)]))
    edges = np.append(starts[(starts >= 0) & (starts < last)], last)
    times = (edges[1:] + edges[:-1]) / 2 if len(edges) > 2 else np.linspace(0, last, 21)
    times = times[:: -math.ceil(len(times) / _MOST_TIMES)][::-1]
    domain = fit.study.domain
    regions = list(domain.districts or domain.regions) if domain else []
    # The fit has already given the warnings that its study deserves.
    with collected_warnings():
        study = fit.study.replace(objective=Objective(), constraints=(), fitting=None, end=last)
        return reproduction_over_time(
            problem_of(study), times, regions if len(regions) <= _MOST_REGIONS else []
        )
