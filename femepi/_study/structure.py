"""What the form of a study's expressions says: what is affine, and when rates jump."""

from collections.abc import Iterable

import numpy as np
import sympy

from femepi._model.functions import AtMost, Below, Pick
from femepi._model.parse import names_in
from femepi._study.problem import Problem


def is_affine(node: sympy.Expr, moved: set[str]) -> bool:
    varying = [part for part in node.args if names_in(part) & moved]
    linear = node.is_Add or (node.is_Mul and len(varying) == 1)
    linear |= isinstance(node, Pick) and node.args[0] not in varying
    return not varying or (linear and all(is_affine(part, moved) for part in varying))


def jump_times(problem: Problem, observed: Iterable[sympy.Expr]) -> list[float]:
    """The time of each comparison with t: 0 where it is not one fixed, known time."""
    scope, times = problem.scope, []
    unsettled = {*problem.compartments, *problem.controls, *problem.free}
    for value in (*scope.definitions.values(), *observed):
        for test in value.atoms(Below, AtMost):
            gap = test.args[0] - test.args[1]
            if "t" not in (used := scope.reach([gap])):
                continue
            times.append(0.0)
            if not used & unsettled and is_affine(gap, scope.following(["t"])):
                first, second = (scope.evaluate(gap, {"t": t}) for t in (0.0, 1.0))
                if np.ndim(first) == 0 and first != second:
                    times[-1] = float(first / (first - second))
    return times
