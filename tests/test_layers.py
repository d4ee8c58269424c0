"""Imports run one way, down the layers."""

import ast
from pathlib import Path

import femepi

LAYERS = [
    {"_base"},
    {"_model", "_geometry"},
    {"_solver"},
    {"_control", "_inference"},
    {"_study", "_results"},
    {"_experiments", "_reporting"},
    {"_command"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}
# A result offers its report and exports as methods, which import them when called.
UPWARD = {("_results/result.py", "_reporting")}


def test_no_layer_imports_a_higher_one():
    root, found = Path(femepi.__file__).parent, set()
    for path in root.glob("_*/**/*.py"):
        own = path.relative_to(root)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("femepi."):
                other = node.module.split(".")[1]
                apart = {own.parts[0], other} == {"_model", "_geometry"}
                if apart or HEIGHT[other] > HEIGHT[own.parts[0]]:
                    found.add((own.as_posix(), other))
    assert found == UPWARD
