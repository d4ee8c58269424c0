"""The models that a fit runs: the study's own, and a coarser one that lends it curvature."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
import scipy
from scipy import sparse

from femepi._base.arrays import Bools, Floats
from femepi._base.errors import InputError, SolverError, collected_warnings
from femepi._fitting.numerics.observations import Data
from femepi._fitting.numerics.posterior import ROUGH, Linearised
from femepi._fitting.numerics.priors import Coordinates
from femepi._fitting.predicting import Predictor
from femepi._fitting.spec import Spec
from femepi._fitting.tabled import beyond_the_plan, tabulated
from femepi._fitting.unknowns import Unknown, box_of
from femepi._simulation.controls import zones_in
from femepi._simulation.problem import problem_of
from femepi._simulation.setup import Setup

_MOST_TANGENTS = 100  # unknowns on a mesh; with more, the adjoint is the cheaper
_MOST_ON_ONE_NODE = 500
_COARSE_NODES = 400
_WORTH_COARSE = 3e5  # nodes times unknowns
_UNLIKE = 0.1  # the share by which a coarse mesh's predictions may differ
_NOBODY = 1e-9  # of what was observed


class Models:
    """`many` says that gradients come from the adjoint, and not from a tangent for each unknown."""

    def __init__(
        self,
        study: Setup,
        spec: Spec,
        unknowns: Sequence[Unknown],
        data: Data,
        resolution: Floats | float,
        *,
        coarser: Setup | None = None,
    ) -> None:
        self.study, self.spec, self.unknowns, self.data = study, spec, unknowns, data
        self._resolution, self._coarser = resolution, coarser
        most = _MOST_TANGENTS if study.domain else _MOST_ON_ONE_NODE
        self.priors = any(one.block.has_prior for one in unknowns)
        self.many = self.priors or len(unknowns) > most or any(u.block.listed for u in unknowns)
        self.own = self._predictor(study)

    def of(self, unknowns: Sequence[Unknown], data: Data) -> "Models":
        """On the same meshes, with the finest resolution for every row."""
        resolution = float(np.min(self._resolution))
        return Models(self.study, self.spec, unknowns, data, resolution, coarser=self._remeshed)

    @cached_property
    def coarse(self) -> Predictor:
        """The study's own, where no coarser mesh pays or can hold the study."""
        if self._remeshed is not self.study:
            with suppress(InputError, SolverError), collected_warnings():
                (found := self._predictor(self._remeshed)).prepare()
                return found
        return self.own

    def linearised(self, coordinates: Coordinates, at: Floats) -> Linearised:
        """The study's own predictions, with slopes from the coarse mesh if that is like enough."""
        point, lender = coordinates.point(at), self.coarse
        mean = self.own.predict(point, steps := self.own.enough_steps(point))
        if self.study.domain is not None:
            steps = lender.enough_steps(point, slack=ROUGH)
            if np.abs(lender.predict(point, steps) - mean).sum() > _UNLIKE * np.abs(mean).sum():
                lender, steps = self.own, self.own.enough_steps(point, slack=ROUGH)
        return Linearised(mean, Linearised.of(lender, coordinates, at, steps).about(mean))

    def departures(
        self, coordinates: Coordinates, at: Floats, mean: Floats, sd: Floats
    ) -> Callable[[Floats], Floats]:
        """How far the predictions move from `mean`, those `at`, in units of `sd`.

        They come from the rough model. Large ones move by factors, as they do in a forecast.
        """
        steps = self.coarse.enough_steps(coordinates.point(at), slack=ROUGH)
        first = self.coarse.predict(coordinates.point(at), steps)
        size, scale = np.maximum(mean, sd), np.maximum(mean, sd) / np.maximum(first, sd)

        def moved(other: Floats) -> Floats:
            try:
                change = scale * (self.coarse.predict(coordinates.point(other), steps) - first)
            except SolverError:
                return np.full(len(mean), np.nan)
            grown = size * np.log1p(np.maximum(change / size, -0.999))
            return np.where(mean >= 0, grown, change) / sd

        return moved

    def cut_off(self) -> Bools:
        """The series with cases on land that holds no infected, and that nothing leads to."""
        found, domain = np.zeros(len(self.data.series), bool), self.study.domain
        problem = self.own.problem
        if domain is None or not problem.network.carriers:
            return found
        ends = (domain.cells.ravel(), domain.cells[:, [1, 2, 0]].ravel())
        links = sparse.coo_array((np.ones(len(ends[0])), ends), (len(domain.points),) * 2)
        count, land = scipy.sparse.csgraph.connected_components(links, directed=False)
        if count == 1:
            return found
        # An unknown that starts at zero may be what brings the epidemic there.
        box, start = box_of(self.unknowns), np.array([one.start for one in self.unknowns])
        point = np.where(start == 0, np.minimum(1e-4 * box.span(start), box.upper), start)
        try:
            state = problem.at_sites(problem.initial_state(self.own.changes(point)))
            sites = problem.space.sites
            ill = np.atleast_2d(sum(state[name] for name in problem.network.carriers)).sum(axis=0)
            land = land[problem.space.order[sites.node]]
            seeded = (np.bincount(land, ill * sites.weight) > _NOBODY)[land]
            for k, one in enumerate(self.data.series):
                found[k] = not seeded[zones_in(problem.space, one.regions)[sites.zone]].any()
            if found.any():
                mean = self.own.predict(point, self.own.enough_steps(point, slack=ROUGH))
                found &= unreached(self.data, mean, _NOBODY)
        except (InputError, SolverError):
            found[:] = False
        return found

    def _predictor(self, study: Setup) -> Predictor:
        observed = {one.name: one.expression for one in self.spec.observations}
        if not self.many:
            return Predictor(study, self.unknowns, self.data, observed, self._resolution)
        barred = beyond_the_plan(problem_of(self.study), observed)
        study, tables = tabulated(study, self.unknowns, barred)
        return Predictor(study, self.unknowns, self.data, observed, self._resolution, tables)

    @cached_property
    def _remeshed(self) -> Setup:
        domain = self.study.domain
        if self._coarser or domain is None or not self.many:
            return self._coarser or self.study
        nodes, wanted = len(domain.points), max(_COARSE_NODES, 10 * domain.sites.zones)
        if nodes > 4 * wanted and nodes * len(self.unknowns) > _WORTH_COARSE:
            with suppress(InputError), collected_warnings():
                found = domain.remeshed(domain.size * math.sqrt(nodes / wanted))
                alike = found is not None and found.regions.keys() == domain.regions.keys()
                if found is not None and alike and 2 * len(found.points) < nodes:
                    return self.study.replace(domain=found)
        return self.study


def unreached(data: Data, mean: Floats, share: float) -> Bools:
    """The series by region whose predictions stay below this share of their largest value."""
    return np.array(
        [
            bool(one.regions) and np.abs(mean[part] - one.offset).max() < share * cases
            for one, part in zip(data.series, data.parts, strict=True)
            for cases in [one.values.max() - one.offset]
        ]
    )
