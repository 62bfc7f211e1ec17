"""Imports point one way."""

import ast
import graphlib
from pathlib import Path

PACKAGE = Path(__file__).parent.parent / "binno_jax"
LAYERS = [
    {"matrices"},
    {"problem", "prox", "couplings", "theory"},
    {"solvers", "methods"},
    {"factorization", "baselines", "checks", "metrics"},
    {"selection", "filling"},
    {"sklearn", "estimators", "video", "plot", "io", "datasets"},
    {"cli", "experiments", "__main__", "__init__"},
]


def layer(name):
    """Private helpers are below everything; a name re-exported at the top is above."""
    found = [index for index, names in enumerate(LAYERS) if name in names]
    return found[0] if found else -1 if name.startswith("_") else len(LAYERS) - 1


def imported(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_no_module_imports_from_a_higher_layer():
    upward = [
        (str(path.relative_to(PACKAGE)), ".".join(parts))
        for path in PACKAGE.rglob("*.py")
        for parts in imported(path)
        if parts[0] == "binno_jax"
        and layer([*parts, "__init__"][1]) > layer(Path(path.relative_to(PACKAGE).parts[0]).stem)
    ]
    assert upward == []


def test_no_file_is_marked_private_inside_a_package():
    """All that the API page does not list is private, so only the top level marks it."""
    assert [path.name for path in PACKAGE.glob("*/**/_[!_]*.py")] == []


def test_no_parts_of_the_factorization_import_each_other():
    needs = {}
    for path in PACKAGE.glob("factorization/**/*.py"):
        part = Path(path.relative_to(PACKAGE).parts[1]).stem
        others = {p[2] for p in imported(path) if p[:2] == ["binno_jax", "factorization"]}
        needs.setdefault(part, set()).update(others - {part})
    assert len([*graphlib.TopologicalSorter(needs).static_order()]) == len(needs) > 10


def test_no_modules_of_a_factorization_import_each_other():
    paths = [*PACKAGE.glob("factorization/**/*.py"), *PACKAGE.glob("matrices/*.py")]
    names = {
        path: ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts) for path in paths
    }
    needs = {
        name: {".".join(p[:end]) for p in imported(path) for end in (-1, None)} & {*names.values()}
        for path, name in names.items()
    }
    assert len([*graphlib.TopologicalSorter(needs).static_order()]) == len(paths)
