"""What each of a study's names stands for, and where it may be used."""

from collections.abc import Collection, Iterable, Mapping

import numpy as np
import sympy

from femepi._base.errors import InputError, located
from femepi._base.names import shown
from femepi._model.functions import AtMost, Below, Pick
from femepi._model.network import Network
from femepi._model.parse import names_in
from femepi._model.program import TIME
from femepi._model.scope import Scope
from femepi._simulation.controls import zones_in
from femepi._simulation.declarations import Control, regions_of
from femepi._simulation.groups.values import mixed_names
from femepi._simulation.values import Values

ACTING = "controls on"  # 0 in the baseline, where fixed controls rest at their minimum

Named = dict[str, sympy.Expr]


def definitions_of(
    values: Values, network: Network, timed: Mapping[str, Control], observed: Iterable[object]
) -> tuple[Named, Named]:
    """The parameters, fixed controls and flows; and each fixed control's value where it acts."""
    study, model = values.study, values.study.model
    texts = [*(flow.rate for flow in network.flows), *observed]
    texts += [v for part in (study.objective, *study.constraints) for v in vars(part).values()]
    mixed = mixed_names(texts, model.parameters)
    for flow in network.flows:
        values.expression(flow.rate, f"flow {shown(flow.text)}")
    found = dict.fromkeys(set(model.controls) - set(timed), sympy.S.Zero)
    for name, value in model.parameters.items():
        key = f"parameters.{name}"
        matrix = name in mixed and values.by_group.matrix(value, key, values.expression)
        found[name] = matrix or values.field(value, key)
    fixed = {
        name: values.field(control.fixed, f"controls.{name}.fixed", default=control.min)
        for name, control in timed.items()
        if control.fixed is not None
    }
    found |= {n: _fixed(values, timed[n], value, f"controls.{n}") for n, value in fixed.items()}
    for name in (name for name in timed if name not in fixed):
        with located(f"controls.{name}.where"):
            zones_in(values.space, regions_of(timed[name]))
    return found | network.definitions(), fixed


def _fixed(values: Values, control: Control, value: sympy.Expr, key: str) -> sympy.Expr:
    acting = sympy.Symbol(ACTING)
    if control.start is not None:
        acting *= Below(control.start, TIME)
    if control.stop is not None:
        # Like a planned control, one that stops at the end still counts there.
        acting *= (AtMost if control.stop == values.study.end else Below)(TIME, control.stop)
    inside = values.indicator(regions_of(control), f"{key}.where")
    if not (reached := values.groups.mask(control.groups)).all():
        inside *= values.by_group.array(1.0 * reached, f"in {key}.groups")
    return inside * Pick(acting, control.min, value)


def check_uses(scope: Scope, initial: Named, duration: sympy.Expr, plan: Collection[str]) -> None:
    """Each expression may use only what is known where it is evaluated."""
    planned = {*plan, ACTING}
    roles = [(f"initial.{name}", value, planned) for name, value in initial.items()]
    varying = {name for name, value in scope.data.items() if np.ndim(value)}
    roles.append(("objective.duration", duration, planned | scope.states | varying))
    for key, expression, barred in roles:
        for name in sorted(names_in(expression) & scope.following(barred)):
            raise InputError(
                f"{key} cannot depend on {name if ' ' not in name else 'a region'}, which "
                "varies in a way that it may not. Use numbers and constant parameters."
            )
