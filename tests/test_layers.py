"""The layout of docs/architecture.md. Late and type-only imports count like any other."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import femepi

# A room may import those before it. Rooms in one set may not import each other.
LAYERS = [
    {"_base"},
    {"_files"},
    {"_model", "_geometry"},
    {"_native"},
    {"_fem"},
    {"_simulation"},
    {"_planning"},
    {"_fitting"},
    {"_storage"},
    {"_views"},
    {"_public"},
    {"_experiments"},
    {"_command"},
    {"__init__", "__main__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}
GEOMETRY = ["maps", "meshes", "people"]
ROOT = Path(femepi.__file__).parent
TREES = {
    path.relative_to(ROOT).with_suffix("").parts: ast.parse(path.read_text(encoding="utf-8"))
    for path in ROOT.rglob("*.py")
}


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            assert not any(alias.name.split(".")[0] == "femepi" for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            package, *parts = node.module.split(".")
            for alias in node.names if package == "femepi" else ():
                options = [(*parts, alias.name), tuple(parts), (*parts, "__init__")]
                yield next(module for module in options if module in TREES)


IMPORTS = {module: set(imported(tree)) for module, tree in TREES.items()}
PAIRS = [(module, other) for module, others in IMPORTS.items() for other in others]


def test_no_files_import_each_other_in_a_circle():
    assert len(list(TopologicalSorter(IMPORTS).static_order())) == len(TREES)


def test_rooms_import_only_those_below():
    assert not [(a, b) for a, b in PAIRS if a[0] != b[0] and HEIGHT[b[0]] >= HEIGHT[a[0]]]


def test_maps_know_no_meshes_and_meshes_no_people():
    def height(module):
        return GEOMETRY.index(module[1]) if module[1] in GEOMETRY else len(GEOMETRY)

    inside = [(a, b) for a, b in PAIRS if a[0] == b[0] == "_geometry"]
    assert not [(a, b) for a, b in inside if height(b) > height(a)]


def test_folders_are_small():
    sizes = Counter(module[:-1] for module in TREES)
    assert not {folder: size for folder, size in sizes.items() if size > 18}


def test_objects_seldom_reach_into_each_other():
    uses = [
        f"{'/'.join(module)}.py:{node.lineno} {node.attr}"
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[:2] != "__"
        if getattr(node.value, "id", None) not in ("self", "cls")
    ]
    assert len(uses) <= 60, uses


def test_any_stands_only_in_a_few_named_aliases():
    """They are for unchecked input, libraries without types, and what only SymPy tells apart."""
    aliases = set()
    for module, tree in TREES.items():
        for statement in tree.body:
            if any(getattr(node, "id", None) == "Any" for node in ast.walk(statement)):
                assert isinstance(statement, ast.Assign), (module, statement.lineno)
                aliases.add(statement.targets[0].id)
    assert aliases <= {
        "Unchecked",
        "Floats",
        "Ints",
        "Law",
        "Option",
        "Returned",
        "Datum",
        "Number",
    }
