"""Imports go one way, as docs/architecture.md says."""

import ast
import graphlib
from importlib.util import resolve_name
from pathlib import Path

import torchpfgpf as pf

ROOT = Path(pf.__file__).parent
MATHEMATICS = ["problem", "flows", "proposals", "inference", "policy"]
LAYERS = [
    "errors",
    "files",
    "pickles",
    "tuning",
    "numerics",
    "laws",
    "models",
    *MATHEMATICS,
    "fields",
    "runtime",
]
LAYERS += ["filters", "paths", "metrics", "checking", "data", "plots", "training", "cli"]


def imports():
    """For each module, the package's modules that it imports, anywhere in its text."""
    paths = {
        ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path
        for path in ROOT.rglob("*.py")
    }
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                for alias in node.names:
                    inner = f"{base}.{alias.name}"
                    options = (inner, f"{inner}.__init__", base, f"{base}.__init__")
                    graph[name].add(next(option for option in options if option in paths))
    return graph


def layer(module):
    return module.split(".")[1]


def test_a_layer_imports_only_those_before_it():
    for module, targets in imports().items():
        for target in targets if not layer(module).startswith("__") else ():
            if layer(target) != "__init__":  # The commands print the version.
                assert LAYERS.index(layer(target)) <= LAYERS.index(layer(module)), (module, target)


def test_no_imports_go_in_a_circle():
    graph = imports()
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)
