"""Groups in the written equations, which are stated once and hold in each."""

from collections.abc import Sequence

import numpy as np
import sympy

from femepi._base.arrays import Bools, Floats
from femepi._fem.maps import Mixing
from femepi._model.groups import INDEX
from femepi._simulation.declarations import Control
from femepi._simulation.groups.values import SHARE
from femepi._simulation.problem import Problem
from femepi._views.equations.markup import Markup, fill, joined, number, sentence, words
from femepi._views.equations.notation import Notation, Role, listed

_LARGEST_MATRIX = 6


class GroupNotation:
    """Gives `write` the labels of the data by group."""

    def __init__(self, problem: Problem, write: Notation) -> None:
        self._problem, self._groups, self._write = problem, problem.groups, write
        self._said: list[Markup] = []
        used = problem.start.reach([*problem.rates, *problem.integrands])
        for key, value in problem.scope.data.items() if self._groups else ():
            if (label := self._label(key, value, key in used)) is not None:
                write.add(label, Role.PARAMETER, sympy.Symbol(key))

    def summed(self, terms: Sequence[Markup], labels: object = None) -> list[Markup]:
        """After a sign that adds up these groups, or all."""
        if not self._groups:
            return list(terms)
        over = self._among(self._groups.mask(labels)) if labels else words(self._groups.key)
        first, *rest = terms
        if rest and not first.text.startswith("int_"):
            first, rest[-1] = fill("(#1", r"\Big(#1", first), fill("#1)", r"#1\Big)", rest[-1])
        return [fill("sum_{#1} #2", r"\sum_{#1} #2", over, first), *rest]

    def weight(self, labels: object) -> sympy.Expr:
        """1 in these groups, as a factor of a multiplier."""
        if labels is None:
            return sympy.S.One
        return self._write.add(self._indicator(self._groups.mask(labels)), Role.MULTIPLIER)

    def reach(self, name: Markup, control: Control) -> Markup:
        template = "#1 has a value for each group" if control.by else "#1 has one value for all"
        if control.groups is None:
            return sentence(f"{template}.", name)
        reached = self._among(self._groups.mask(control.groups))
        return sentence(f"{template} of #2, and is zero in the others.", name, reached)

    def remarks(self) -> list[Markup]:
        if not (groups := self._groups):
            return []
        template = (
            f"Each equation holds in each of the {groups.count} groups of #1, #2, and a list in "
            "brackets has a value for each."
        )
        said = [sentence(template, words(groups.key), listed([*map(words, groups.labels)]))]
        if common := self._problem.common:
            names = joined(", ", ", ", map(self._write, common))
            said.append(sentence("What is not people, #1, is the same in all of them.", names))
        return said + self._said

    def _label(self, key: str, value: object, used: bool) -> Markup | None:
        write = self._write
        if key == INDEX.name:
            return words(self._groups.key)
        if key == SHARE.name:
            label = write(write.new("w pi omega", Role.PARAMETER))
            self._said += [sentence("#1 is the group's share of the residents.", label)] * used
            return label
        if key.startswith("matrix "):
            assert isinstance(value, Mixing)
            return _matrix(value.matrix, key)
        if key.startswith("route to "):
            target = words(key.removeprefix("route to "))
            label = fill("to_#1", r"\mathrm{to}_{#1}", target)
            where = "the next" if key[9:] not in self._groups.labels else "#2"
            self._said.append(
                sentence(f"The matrix #1 leads each group to {where}.", label, target)
            )
            return label
        if not isinstance(value, np.ndarray):
            return None
        if key.startswith("in ") and value.ndim == 2:
            return self._indicator(value[:, 0] > 0)
        if not key.endswith(" by group"):
            return None
        if value.shape[1] == 1:
            return listed([number(entry) for entry in value[:, 0]])
        return fill("#1(x, y)", "#1(x, y)", words(f"[{key}]"))

    def _among(self, chosen: Bools) -> Markup:
        labels = [words(a) for a, own in zip(self._groups.labels, chosen, strict=True) if own]
        return joined(", ", ", ", labels) if len(labels) <= 4 else listed(labels)

    def _indicator(self, chosen: Bools) -> Markup:
        if len(chosen) > 3 and chosen.sum() == len(chosen) - 1:
            return fill("1_{not #1}", r"\mathbf{1}_{\text{not } #1}", self._among(~chosen))
        return fill("1_{#1}", r"\mathbf{1}_{#1}", self._among(chosen))


def _matrix(entries: Floats, key: str) -> Markup:
    if len(entries) > _LARGEST_MATRIX:
        name = key.removeprefix("matrix ").removeprefix("parameters.")
        return words(f"[{len(entries)} by {len(entries)} matrix of {name}]")
    rows = [joined(", ", " & ", (number(float(f"{v:.5g}")) for v in row)) for row in entries]
    return fill("[[#1]]", r"\begin{pmatrix} #1 \end{pmatrix}", joined("], [", r" \\ ", rows))
