"""The module names under which the first release pickled its states, results and filters."""

import sys
from types import ModuleType, SimpleNamespace

from .models import arrays, functions, values
from .runtime import diagnostics, fusion, results, state


def register() -> None:
    # `GPF.__setstate__` takes what it needs out of a scheme.
    schemes = ModuleType("schemes")
    vars(schemes).update(MomentScheme=SimpleNamespace, PublishedScheme=SimpleNamespace)
    for module in (diagnostics, fusion, results, schemes, state):
        sys.modules[f"{__package__}.filters.{module.__name__.rpartition('.')[2]}"] = module
    vars(values).update(Array=arrays.Array, Map=functions.Map, UserFunction=functions.UserFunction)
