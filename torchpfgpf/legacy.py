"""The module names under which earlier releases pickled their states, results and filters."""

import sys
from types import ModuleType, SimpleNamespace

from .models import arrays, functions, values
from .proposals import learned, mixture
from .runtime import diagnostics, fusion, results, state


def register() -> None:
    # `GPF.__setstate__` takes what it needs out of a scheme.
    schemes = ModuleType("schemes")
    vars(schemes).update(MomentScheme=SimpleNamespace, PublishedScheme=SimpleNamespace)
    moved = {"filters": (diagnostics, fusion, results, schemes, state), "flows": (learned, mixture)}
    for folder, modules in moved.items():
        for module in modules:
            sys.modules[f"{__package__}.{folder}.{module.__name__.rpartition('.')[2]}"] = module
    vars(values).update(Array=arrays.Array, Map=functions.Map, UserFunction=functions.UserFunction)
