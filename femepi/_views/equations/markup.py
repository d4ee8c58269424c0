"""Mathematics held as plain text and as LaTeX side by side, and users' words made safe in both."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_LETTERS = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
_GREEK = dict(zip(_LETTERS, _GREEK_NAMES.split(), strict=True))
_STEM = re.compile(rf"({'|'.join(_GREEK.values())}|[A-Za-z])(?:_([^\W_]\w*)|([0-9]+|[A-Za-z]))?")
# These are set in math mode, where TeX, MathJax and KaTeX all read them alike.
_SPECIAL = {
    **{char: "\\" + char for char in "_%#&${}"},
    **{char: "{" + char + "}" for char in "<>|"},
    **{char: "{\\" + name + "}" for char, name in _GREEK.items()},
    "\\": r"{\backslash}",
    "~": r"{\sim}",
    "^": r"{\wedge}",
}
_PIECES = re.compile("([" + re.escape("".join(_SPECIAL)) + "])")


@dataclass(frozen=True)
class Markup:
    text: str
    latex: str


def fill(text: str, latex: str, *parts: Markup) -> Markup:
    """Both templates, with the parts in place of #1, #2 and so on."""
    return Markup(
        re.sub(r"#(\d)", lambda found: parts[int(found[1]) - 1].text, text),
        re.sub(r"#(\d)", lambda found: parts[int(found[1]) - 1].latex, latex),
    )


def joined(text: str, latex: str, parts: Iterable[Markup]) -> Markup:
    parts = list(parts)
    return Markup(text.join(part.text for part in parts), latex.join(part.latex for part in parts))


def bracketed(part: Markup) -> Markup:
    return fill("(#1)", r"\left(#1\right)", part)


def words(text: str) -> Markup:
    """Any text, for use within mathematics."""
    text = "".join(char if char.isprintable() else " " for char in text)
    pieces = filter(None, _PIECES.split(text))
    return Markup(text, "".join(_SPECIAL.get(piece) or rf"\text{{{piece}}}" for piece in pieces))


def sentence(template: str, *parts: Markup) -> Markup:
    """Our own prose, with mathematics in place of #1, #2 and so on."""
    return fill(template, re.sub(r"#\d", r"$\g<0>$", template), *parts)


def number(value: float) -> Markup:
    digits, _, power = f"{value:.12g}".partition("e")
    if not power and abs(value) >= 1e5 and len(digits.strip("-0")) <= 2:
        digits, _, power = f"{value:.1e}".replace(".0", "").partition("e")
    if not power:
        return Markup(digits, digits)
    factor = "" if digits == "1" else rf"{digits} \times "
    return Markup(f"{digits}e{int(power)}", f"{factor}10^{{{int(power)}}}")


def typeset(name: str) -> str:
    """A name as a paper would set it: `beta1` with a Greek letter, `Iw` with a subscript."""
    found = _STEM.fullmatch(_GREEK.get(name[0], name[0]) + name[1:])
    if not found:
        return literal(name)
    stem, index = found[1], found[2] or found[3]
    stem = stem if len(stem) == 1 else "\\" + stem
    if not index:
        return stem
    return f"{stem}_{{{index if index.isascii() and index.isdigit() else typeset(index)}}}"


def literal(name: str) -> str:
    """A name exactly as it is spelled."""
    if name.isascii():
        return r"\mathrm{" + name.replace("_", r"\_") + "}"
    return "{" + words(name).latex + "}"


def character_fallbacks(latex: str) -> list[str]:
    """Preamble lines that let pdfLaTeX set the characters for which it has no font."""
    lines = []
    for char in sorted(set(latex)):
        base = unicodedata.normalize("NFKD", char)[0]
        latin = base.isascii() and base.isalnum()
        if char.isascii() or char in "ßæÆøØœŒłŁ’" or (latin and char < "\u017f"):
            continue
        shown = base if latin else f"[U+{ord(char):04X}]"
        lines.append(rf"\DeclareUnicodeCharacter{{{ord(char):04X}}}{{{shown}}}")
    return lines
