"""Imports go one way, as docs/architecture.md says."""

import ast
import graphlib
import inspect
import re
import sys
import traceback
from importlib.util import resolve_name
from pathlib import Path

import torch
from support import gaussian_model

import torchpfgpf as pf

ROOT = Path(pf.__file__).parent
LAYERS = ["errors", "files", "pickles", "tuning", "backend", "numerics", "laws", "models", "sysid"]
LAYERS += ["step", "flows", "proposals", "updates", "localisation", "loop", "parallel"]
LAYERS += [
    "forecasts",
    "filters",
    "paths",
    "metrics",
    "checking",
    "data",
    "plots",
    "training",
    "cli",
]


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
        is_facade = layer(module).startswith("__") or module == "torchpfgpf.models.__init__"
        for target in () if is_facade else targets:
            if layer(target) != "__init__":  # The commands print the version.
                assert LAYERS.index(layer(target)) <= LAYERS.index(layer(module)), (module, target)


def test_no_imports_go_in_a_circle():
    graph = imports()
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


def test_nothing_uses_private_names_of_lightning():
    private = re.compile(r"lightning[\w.]* import .*\b_|(trainer|_loop|strategy)\._")
    assert not [path.name for path in ROOT.rglob("*.py") if private.search(path.read_text())]


def test_only_the_backend_uses_private_names_of_torch():
    private = re.compile(r"\btorch(\.\w+)*(\.| import )_(?!_)|\._(version|base)\b")
    users = {path.parent.name for path in ROOT.rglob("*.py") if private.search(path.read_text())}
    assert users == {"backend"}


def test_the_flow_and_the_weights_are_near_forward():
    depths, forward = {}, inspect.unwrap(pf.Filter.forward).__code__

    def note(frame, event, _):
        if event == "call" and frame.f_code.co_name in ("closed_form_flow", "weigh"):
            callers = [caller.f_code for caller, _ in traceback.walk_stack(frame)]
            depths[frame.f_code.co_name] = callers.index(forward)

    filt = pf.PFGPF(gaussian_model(f=torch.sin, h=lambda x: x + 0.1 * x.sin()))
    sys.setprofile(note)
    try:
        filt([0.3])
    finally:
        sys.setprofile(None)
    assert depths.keys() == {"closed_form_flow", "weigh"} and max(depths.values()) <= 7
