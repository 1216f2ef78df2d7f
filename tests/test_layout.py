"""Rules for the package as a whole, beyond the floors that import-linter checks."""

import ast
import collections
import graphlib
from pathlib import Path

ROOT = Path(__file__).parents[1]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in (ROOT / "bayesbundle").rglob("*.py")
}


def imports_of(tree):
    """Those within functions and those for type checkers count too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))


def test_no_modules_import_each_other_in_a_circle():
    graph = {name: MODULES.keys() & imports_of(tree) for name, tree in MODULES.items()}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("bayesbundle.inference.plan") < order.index("bayesbundle.inference.fit")


def test_no_two_classes_share_a_name():
    homes = collections.defaultdict(list)
    for name, tree in MODULES.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef):
                homes[node.name].append(name)
    assert homes["Plan"] == ["bayesbundle.inference.plan"]
    assert not {name: where for name, where in homes.items() if len(where) > 1}
