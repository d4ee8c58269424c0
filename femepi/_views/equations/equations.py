"""A study's equations, as text and as LaTeX for a paper."""

from dataclasses import dataclass

from femepi._base.names import match
from femepi._simulation.problem import Problem
from femepi._views.equations.conditions import Conditions
from femepi._views.equations.controls import Characterisation
from femepi._views.equations.markup import character_fallbacks
from femepi._views.equations.sections import Section
from femepi._views.equations.statement import Statement

_PREAMBLE = (
    r"\documentclass{article}",
    r"\usepackage[T1]{fontenc}",
    r"\usepackage[margin=2cm]{geometry}",
    r"\usepackage{amsmath}",
    r"\allowdisplaybreaks",
)


@dataclass(frozen=True, repr=False)
class Equations:
    """What `Study.equations` returns. Print it for text; a notebook shows it typeset.

    Attributes:
        sections: Each has a `title`, `remarks`, and `equations` with their `text` and `latex`.
            `equations["Adjoint system"]` picks one by its title.
    """

    sections: tuple[Section, ...]

    def latex(self, *, document: bool = False) -> str:
        """LaTeX to paste into a paper that loads amsmath, or else a whole `document`."""
        paragraphs = []
        for section in self.sections:
            paragraphs.append(rf"\subsection*{{{section.title}}}")
            paragraphs += section._paragraphs(r"\begin{align*}", r"\end{align*}")
        body = "\n".join(paragraphs)
        if not document:
            return body
        fallbacks = character_fallbacks(body)
        only_pdftex = [r"\ifdefined\pdftexversion", *fallbacks, r"\fi"] if fallbacks else []
        return "\n".join([*_PREAMBLE, *only_pdftex, r"\begin{document}", body, r"\end{document}"])

    def __getitem__(self, title: str) -> Section:
        titled = {section.title: section for section in self.sections}
        return titled[match(title, titled, "section")]

    def __str__(self) -> str:
        return "\n\n".join(map(str, self.sections))

    __repr__ = __str__

    def _repr_markdown_(self) -> str:
        paragraphs = []
        for section in self.sections:
            paragraphs.append(f"**{section.title}**")
            paragraphs += section._paragraphs("$$\n\\begin{aligned}", "\\end{aligned}\n$$")
        return "\n\n".join(paragraphs)


def equations_of(problem: Problem) -> Equations:
    stated = Statement(problem)
    sections = [*stated.states(), *stated.objective()]
    if stated.running != 0 or stated.final != 0 or stated.duration != 0:
        conditions = Conditions(stated)
        controls = Characterisation(conditions).section()
        sections += [conditions.adjoint(), controls, conditions.end_time()]
    sections.append(stated.parameters())
    return Equations(tuple(section for section in sections if section.equations))
