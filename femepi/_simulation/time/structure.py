"""What the form of a study's expressions says."""

import sympy

from femepi._model.functions import Pick
from femepi._model.parse import names_in


def is_affine(node: sympy.Expr, moved: set[str]) -> bool:
    varying = [part for part in node.args if names_in(part) & moved]
    linear = node.is_Add or (node.is_Mul and len(varying) == 1)
    linear |= isinstance(node, Pick) and node.args[0] not in varying
    return not varying or (linear and all(is_affine(part, moved) for part in varying))
