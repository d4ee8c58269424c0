"""Equations as MathML, which browsers set with no script or download."""

import html
from xml.etree.ElementTree import Element, tostring

from latex2mathml.converter import convert_to_element
from markupsafe import Markup

_BREAKS = ("=", "+", "−")


def mathml(latex: str) -> Markup:
    """One `<math>` for each term, as a browser wraps a line only between them."""
    (row,) = convert_to_element(latex)
    for element in row.iter():
        # The converter leaves entities in the text, and unescapes a user's words with them.
        element.text = element.text and html.unescape(element.text)
    terms: list[Element] = []
    for element in row:
        symbol = element.text if element.tag == "mo" else None
        if not terms or (symbol in _BREAKS and len(terms[-1]) > 1):
            if terms:
                element.set("form", "infix")
            terms.append(Element("math", displaystyle="true"))
        terms[-1].append(element)
    return Markup("<wbr/>".join(tostring(term, "unicode", "html") for term in terms))
